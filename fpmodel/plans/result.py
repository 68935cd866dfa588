"""What a solve returns."""

import html
from dataclasses import dataclass, field
from typing import Any

from ..driver.candidate import Progress, Residuals
from ..frontend.naming import short_name
from ..linear.arrays import Array

# Ends the advice where a plan keeps its place, which a command that exits does not.
RESUMES = " Solving again continues from here."


@dataclass(repr=False)
class Result:
    """`status` is one of cvxpy's strings. `variables` maps names to values; with no solution it is empty."""

    status: str
    value: float
    iterations: int
    seconds: float
    algorithm: str  # the one that found this answer
    residuals: Residuals
    history: list[Progress] = field(default_factory=list)
    variables: dict[str, Array] = field(default_factory=dict)
    advice: str = ""
    conflicts: list[Any] = field(default_factory=list)  # constraints that cannot all be met
    _by_id: dict[int, Array] = field(default_factory=dict)  # names need not be unique
    _stages: list[tuple[str, int]] = field(default_factory=list)

    @property
    def stages(self) -> list[tuple[str, int]]:
        """Each algorithm that ran, in turn, with its steps."""
        is_whole = self._stages and sum(steps for _, steps in self._stages) == self.iterations
        return list(self._stages) if is_whole else [(self.algorithm, self.iterations)]

    def plot(self) -> Any:
        """A matplotlib figure of the residuals, check by check."""
        from .plots import convergence

        return convergence({self.algorithm: self.history}, stages=self.stages)

    def _rows(self) -> list[tuple[str, str]]:
        steps = f"{self.iterations:,} iteration{'' if self.iterations == 1 else 's'}"
        rows = [
            ("status", self.status),
            ("value", f"{self.value:.10g}"),
            ("solved by", f"{self.algorithm}, {steps}, {self.seconds:.3g} s"),
        ]
        if len(self.stages) > 1:
            rows.append(("stages", ", then ".join(f"{count:,} of {name}" for name, count in self.stages)))
        if self.variables:
            rows.append(("residuals", ", ".join(f"{k} {v:.1e}" for k, v in self.residuals._asdict().items())))
        if self.conflicts:
            more = f"; and {len(self.conflicts) - 8} more" if len(self.conflicts) > 8 else ""
            names = (item if isinstance(item, str) else short_name(item) for item in self.conflicts[:8])
            rows.append(("in conflict", "; ".join(names) + more))
        return [*rows, ("advice", self.advice)] if self.advice else rows

    def __str__(self) -> str:
        return "\n".join(f"{title:12}{text}" for title, text in self._rows())

    def __repr__(self) -> str:
        return f"Result(status={self.status!r}, value={self.value:.10g}, iterations={self.iterations})"

    def _repr_html_(self) -> str:
        cell = '<{0} style="text-align:left">{1}</{0}>'.format
        rows = (
            f"<tr>{cell('th', title)}{cell('td', html.escape(text))}</tr>" for title, text in self._rows()
        )
        return f"<table>{''.join(rows)}</table>"


def named_values(variables: list[Any], values: dict[int, Array]) -> dict[str, Array]:
    """Values by name; a name that is used again gets a suffix."""
    named: dict[str, Array] = {}
    for variable in variables:
        name, number = variable.name(), 1
        while name in named:
            number += 1
            name = f"{variable.name()}_{number}"
        named[name] = values[variable.id].copy()  # the variable holds the original, and may be edited
    return named
