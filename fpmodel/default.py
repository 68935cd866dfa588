"""How `problem.solve` reaches fpmodel: by naming its method, or inside `as_default`."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import cvxpy as cp

from .api import solve
from .compiler.conflicts import conflicts_unread
from .compiler.names import is_form_algorithm, require_known
from .frontend.quasiconvex import BISECTION_OPTIONS
from .frontend.refusals import NotContinuous, NotConvex, NotGeometric, NotQuasiconvex, warn
from .frontend.routing import Call, current_handler, routed_to, solve_by_cvxpy
from .frontend.validate import require_continuous, require_dpp
from .plans.backend import find_backend
from .plans.base import Settings, vetted
from .plans.result import Result


@contextmanager
def as_default(**options: Any) -> Iterator[None]:
    """Send every cvxpy solve in the block, in this thread, to fpmodel, with these options of `solve`.

    The solver that a caller names, and that solver's options, are dropped. Integer and nonconvex models, and
    `requires_grad=True`, go to cvxpy as they were called.
    """
    with routed_to(Default(options)):
        yield


class Default:
    """Answers the solves of one block."""

    def __init__(self, options: dict[str, Any]) -> None:
        _require_valid(options)
        self._options, self._has_warned = options, False

    def __call__(self, problem: Any, call: Call) -> Any:
        self.answer(problem, call)
        return problem.value

    def answer(self, problem: Any, call: Call) -> Result | None:
        """Solve the problem. There is no result if cvxpy did."""
        asked = call.named
        if asked.get("method") == "fpmodel":
            return _uninterrupted(_solve(problem, self._options | _without_method(asked)))
        try:
            if asked.get("requires_grad"):
                reason = "It has requires_grad=True."
            else:
                require_continuous(problem)
                if asked.get("enforce_dpp"):
                    require_dpp(problem, bool(asked.get("gp")))
                return _uninterrupted(_solve(problem, self._options_for(asked)))
        except NotContinuous:
            reason = "It has integer variables."
        except (NotConvex, NotGeometric, NotQuasiconvex) as refusal:
            reason = str(refusal)
        if not self._has_warned:
            self._has_warned = True
            warn(f"fpmodel leaves this solve to cvxpy, and will not warn of others that it leaves. {reason}")
        solve_by_cvxpy(problem, call)
        return None

    def _options_for(self, asked: dict[str, Any]) -> dict[str, Any]:
        """Of the caller's keywords, those that are cvxpy's and not a solver's."""
        names = ["gp", "qcp", "warm_start", "verbose", *(BISECTION_OPTIONS if asked.get("qcp") else ())]
        shown = {"verbose": asked["solver_verbose"]} if "solver_verbose" in asked else {}
        return {name: asked[name] for name in names if name in asked} | shown | self._options


def _require_valid(options: dict[str, Any]) -> None:
    """At once: an error in the middle of another library may be swallowed there."""
    rest = dict(options)
    vetted(Settings(**{name: rest.pop(name) for name in Settings._fields if name in rest}))
    chosen = (rest.pop(name, None) for name in ("algorithm", "mapping", "backend"))
    algorithm, mapping, backend = (None if name == "auto" else name for name in chosen)
    if backend is not None:
        find_backend(backend)
    if not is_form_algorithm(algorithm):
        from .fixedpoint.plan import METHODS

        if algorithm in METHODS:
            return
    require_known(algorithm, mapping, rest, Settings._fields)


def _solve(problem: Any, options: dict[str, Any]) -> Result:
    with nullcontext() if options.get("verbose") else conflicts_unread():
        return solve(problem, **options)


def _uninterrupted(result: Result) -> Result:
    """Ctrl-C must end the library's loop, and not just one of its solves."""
    if result.advice.startswith("Interrupted"):
        raise KeyboardInterrupt
    return result


def _without_method(asked: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in asked.items() if name != "method"}


def _solve_method(problem: Any, *args: Any, **kwargs: Any) -> Any:
    if isinstance(block := current_handler(), Default):
        return block(problem, Call(args, {**kwargs, "method": "fpmodel"}))
    _solve(problem, Call(args, kwargs).named)
    return problem.value


cp.Problem.register_solve("fpmodel", _solve_method)
