"""The options of the papers' methods: reading them, and telling when they leave a theorem's conditions."""

import math
from collections.abc import Iterable
from numbers import Integral, Real
from typing import Any

from ..algorithms.papers.diminishing import PowerLaw, Schedule
from ..errors import ModelError, suggestion
from ..operators.vetting import brief, positive


class Options:
    def __init__(self, algorithm: str, known: Iterable[str], given: dict[str, Any]):
        known = list(known)
        for name in given:
            if name not in known:
                offer = f"Its options are {', '.join(known)}." if known else "It has none."
                raise ModelError(f"{algorithm} has no option '{name}'.{suggestion(name, known)} {offer}")
        self._given = {name: value for name, value in given.items() if value is not None}
        self.chosen: dict[str, str] = {}  # for the printed plan
        self.doubts: list[str] = []

    def get(self, name: str, default: Any = None) -> Any:
        return self._given.get(name, default)

    def number(self, name: str, default: float, most: float = math.inf, zero: bool = False) -> float:
        value = self.get(name, default)
        value = 0.0 if zero and _is_number(value) and value == 0 else positive(value, f"The option {name}")
        if value > most:
            raise ModelError(f"The option {name} must be at most {most:g}, not {value:g}.")
        self.chosen[name] = f"{value:.4g}"
        return value

    def integer(self, name: str, default: int, least: int) -> int:
        value = self.get(name, default)
        if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
            raise ModelError(f"The option {name} must be an integer of at least {least}, not {brief(value)}.")
        return int(value)

    def choice(self, name: str, choices: Iterable[str], default: str | None = None) -> str | None:
        value, spelled = self.get(name, default), {choice.lower(): choice for choice in choices}
        if value is not None and str(value).lower() not in spelled:
            raise ModelError(
                f"The option {name} must be one of {', '.join(spelled.values())}, not {value!r}."
            )
        return None if value is None else spelled[str(value).lower()]

    def schedule(self, name: str, default: PowerLaw, most: float = math.inf, zero: bool = False) -> Schedule:
        """From a constant, a pair (c, p) for c/(n + 1)^p, or a function of n = 0, 1, …"""
        value = self.get(name, default)
        if _is_number(value):
            value = PowerLaw(float(value), 0.0)
        elif isinstance(value, tuple | list) and len(value) == 2 and all(map(_is_number, value)):
            value = PowerLaw(float(value[0]), float(value[1]))
        if not callable(value):
            raise ModelError(
                f"The option {name} takes a number, a pair (c, p) for c/(n + 1)^p, or a function of n; "
                f"not {brief(value)}."
            )

        def checked(n: int) -> float:
            term = value(n)
            if not (_is_number(term) and (0 < term <= most or (zero and term == 0))):
                span = f"{'[' if zero else '('}0, {most:g}{']' if most < math.inf else ')'}"
                raise ModelError(f"The option {name} must stay in {span}, but is {term} at n = {n}.")
            return float(term)

        checked(0)
        if not isinstance(value, PowerLaw):
            self.chosen[name] = "your function, not checked against the theorem"
            return checked
        if not 0 <= value.power <= 10:
            raise ModelError(f"The power of {name} must lie in [0, 10], not {value.power:g}.")
        self.chosen[name] = str(value)
        return value

    def expect(self, holds: bool, condition: str) -> None:
        if not holds:
            self.doubts.append(condition)


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)
