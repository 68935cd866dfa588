"""What every plan offers."""

import html
import math
import numbers
import os
import sys
from collections.abc import Callable
from typing import Any, NamedTuple

from ..driver.candidate import Progress
from ..errors import ModelError
from ..frontend.refusals import refusing_as_a_solver
from .deadline import time_limited
from .progress import Display
from .result import Result


class Settings(NamedTuple):
    """Vetted options of one solve. `callback` already includes the display that `verbose` asks for."""

    tol: float = 1e-6
    max_iter: int | None = None
    time_limit: float | None = None
    warm_start: bool = True
    verbose: bool = False
    callback: Callable[[Progress], object] | None = None


class Plan:
    """A compiled problem. Print it to read what it does and why."""

    problem: Any
    algorithm: str
    mapping: Any
    applicable: list[str]  # the algorithms that fit this problem

    @refusing_as_a_solver()
    def solve(
        self,
        tol: float = 1e-6,
        max_iter: int | None = None,
        time_limit: float | None = None,
        warm_start: bool = True,
        verbose: bool = False,
        callback: Callable[[Progress], object] | None = None,
    ) -> Result:
        """Solve at the parameters' present values, and fill in the problem's variables and dual values.

        `callback` gets the progress at each check, and stops the run by returning True.
        """
        settings = vetted(Settings(tol, max_iter, time_limit, warm_start, verbose, callback))
        with time_limited(time_limit):
            return self._run_aloud(settings) if verbose else self._run(settings)

    def _run_aloud(self, settings: Settings) -> Result:
        print(self)
        display = Display(sys.stdout)

        def show(progress: Progress) -> object:
            display(progress)
            return settings.callback is not None and settings.callback(progress)

        try:
            result = self._run(settings._replace(callback=show))
        finally:
            display.close()
        print(result)
        return result

    def emit(self, path: str | os.PathLike[str]) -> None:
        """Write a standalone program that solves this problem, with its data beside it."""
        raise NotImplementedError

    def _run(self, settings: Settings) -> Result:
        raise NotImplementedError

    def __str__(self) -> str:
        raise NotImplementedError

    def __repr__(self) -> str:
        return f"<Plan: {self.algorithm} with T = {self.mapping.name}>"

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(str(self))}</pre>"


def vetted(settings: Settings) -> Settings:
    tol, max_iter, time_limit = settings[:3]
    if not (_is_number(tol) and 0 < tol < 1):
        raise ModelError(f"tol must be a number between 0 and 1, not {tol!r}.")
    if max_iter is not None and not (_is_number(max_iter) and 0 <= max_iter < math.inf and max_iter % 1 == 0):
        raise ModelError(f"max_iter must be a whole number that is not negative, not {max_iter!r}.")
    if time_limit is not None and not (_is_number(time_limit) and time_limit >= 0):
        raise ModelError(f"time_limit must be a number of seconds that is not negative, not {time_limit!r}.")
    if settings.callback is not None and not callable(settings.callback):
        raise ModelError(f"callback must be a function of the progress, not {settings.callback!r}.")
    return settings._replace(max_iter=None if max_iter is None else int(max_iter))


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)
