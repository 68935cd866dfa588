"""Rows and columns that sum up a table, and would pass for part of it."""

import re
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

_WORDS = (
    r"(?:grand[ -]?|sub[ -]?)?total(?:s|e|es|t)?|sum|(?:zwischen|gesamt)?summe|(?:ins)?gesamt|totaal"
    r"|somme|suma|summa|razem|average|avg|mean|итого|всего"
)
_ONLY = re.compile(rf"(?i)(?:{_WORDS}|[合総总小][計计]):?")
_WITHIN = re.compile(rf"(?i)(?<![^\W_])(?:{_WORDS})(?![^\W_])|[合総总小][計计]")
# Every such word has one of these, which are far quicker to look for in a long column.
_STEMS = ("tota", "sum", "gesamt", "somme", "razem", "av", "mean", "ого", "его", "計", "计")
# These name a total only where the numbers agree.
_VAGUE = re.compile(r"(?i)|all\b.*|overall|combined|σ|∑|.*total.*")


class Total(NamedTuple):
    at: int
    name: str
    is_bare: bool  # named by the word alone, unlike "Total fat"
    adds_up: bool


def find_totals(names: Mapping[int, np.ndarray], values: np.ndarray) -> Iterator[Total]:
    """The rows of `values` that are totals, by their names in any of these columns of text."""
    found: dict[int, str] = {}
    for cells in names.values():
        text = "\n".join(cells).lower()
        if any(stem in text for stem in _STEMS) and (
            marked := {name for name in set(cells) if _WITHIN.search(name)}
        ):
            found |= {at: name for at, name in enumerate(cells) if name in marked}
    previous = -1
    for at, name in sorted(found.items())[:1000]:
        # A total follows its group, or the whole table, or it comes first.
        plain = np.ones(len(values), dtype=bool)
        plain[list(found)] = False
        groups = values[previous + 1 : at], values[plain], values[:at]
        adds_up = any(_sums(group, values[at]) for group in groups)
        yield Total(at, name, bool(_ONLY.fullmatch(name)), adds_up)
        previous = at
    last = len(values) - 1
    for cells in names.values() if last > 1 and last not in found else ():
        if _VAGUE.fullmatch(cells[last]) and "" not in cells[:last] and _sums(values[:last], values[last]):
            yield Total(last, cells[last], False, True)
            return


def _sums(group: np.ndarray, total: np.ndarray) -> bool:
    given = ~np.isnan(total)
    if len(group) < 2 or not total[given].any():
        return False
    return np.allclose(np.nansum(group, axis=0)[given], total[given], rtol=1e-3, atol=0)
