"""Short names for the user's expressions, for plans and messages."""

import re
from typing import Any

import cvxpy as cp

LONGEST = 70


def short_name(item: Any, longest: int = LONGEST) -> str:
    """An expression or constraint on one line: its label if it has one, with large constants as their shapes."""
    text = getattr(item, "label", None) or _spelled(item)
    text = " ".join(str(text).split())
    return text if len(text) <= longest else text[: longest - 1] + "…"


def _spelled(item: Any) -> str:
    unnamed: list[Any] = []
    try:
        # cvxpy prints a constant's every entry unless the constant has a name.
        unnamed = [c for c in item.constants() if isinstance(c, cp.Constant) and c._name is None]
        for constant in unnamed:
            small = constant.size == 1 and not constant._sparse
            constant._name = (
                f"{constant.value.item():.4g}" if small else f"[{'×'.join(map(str, constant.shape))}]"
            )
        return _tidied(item.name() if isinstance(item, cp.Expression) else str(item))
    except RecursionError:
        return f"a deeply nested {type(item).__name__}"
    finally:
        for constant in unnamed:
            constant._name = None


def _tidied(text: str) -> str:
    text = re.sub(r", None, (False|None)\)", ")", text)
    text = re.sub(r"Promote\(([^(),]*), \([\d, ]*\)\)", r"\1", text)
    text = re.sub(r"quad_over_lin\((.*), 1\)$", r"sum_squares(\1)", text)
    return (
        text.replace("Approx(", "(")
        .replace("+ -", "- ")
        .replace("Pnorm(", "norm(")
        .replace("Power(", "power(")
    )
