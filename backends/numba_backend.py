"""Runs a plan's steps and sequential loops as machine code."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from fpmodel.driver.halpern import Restarted
from fpmodel.form.form import Form
from fpmodel.functions.total_variation import TotalVariation
from fpmodel.linear.implicit import Stencil

from .native import kernels_work
from .numpy_backend import NumpyBackend

if TYPE_CHECKING:
    from .passes import Spare
    from .traces import Trace

# Below these sizes NumPy finishes before a kernel has loaded, let alone compiled.
FEWEST_FUSED_ROWS = 10_000
SHORTEST_LONE_LOOP, SHORTEST_REPEATED_LOOP = 20_000, 1000
# Without a stencil, fusing saves a tenth to a third of a step, so only a long run repays the recording.
STEPS_BEFORE_FUSING = 300


class NumbaBackend(NumpyBackend):
    def prepare(self, algorithm: Any, form: Form, forced: bool) -> Any | None:
        if not kernels_work():
            return None
        looped = self._compile_loops(form, forced)
        return algorithm if self._fuse(algorithm, form, forced) or looped else None

    def program_runner(self, wait: bool) -> Any | None:
        from .machine import Machine, is_ready

        return Machine if kernels_work() and is_ready(wait) else None

    def _fuse(self, algorithm: Any, form: Form, forced: bool) -> bool:
        """Whether the steps are fused from the first."""
        if not isinstance(algorithm, Restarted):
            return False
        is_large = form.offset.size >= FEWEST_FUSED_ROWS
        at_once = (is_large or forced) and any(isinstance(term.map, Stencil) for term in form.terms)
        if at_once or is_large:
            algorithm.kernels = Kernels(0 if at_once else STEPS_BEFORE_FUSING)
        return at_once

    def _compile_loops(self, form: Form, forced: bool) -> bool:
        lone = len(form.terms) == 1 and form.quadratic is None
        shortest = 0 if forced else SHORTEST_LONE_LOOP if lone else SHORTEST_REPEATED_LOOP
        functions: list[Any] = [
            term.function for term in form.terms if isinstance(term.function, TotalVariation)
        ]
        functions = [function for function in functions if function.size >= shortest]
        for function in functions:
            from .loops import compiled_loop

            function.loop = compiled_loop(TotalVariation.loop)
        return bool(functions)


class Kernels:
    """Runs an object's `fusible` methods: the first `patience` calls as they are, and then as Programs.

    Between calls only the numbers and arrays in the object's `parts` may change, or else `forget` is due.
    """

    def __init__(self, patience: int) -> None:
        self.patience = patience
        self.forget()

    def forget(self) -> None:
        self.traces: dict[Callable[..., Any], Trace | None] = {}  # None for those that stay on NumPy
        self._spare: Spare = {}
        self._calls = 0

    def __call__(self, method: Callable[..., Any], owner: Any, args: tuple[Any, ...]) -> Any:
        self._calls += 1
        trace, is_due = self.traces.get(method), method not in self.traces and self._calls > self.patience
        if is_due or (trace and not trace.takes(args)):
            from .traces import traced

            trace = self.traces[method] = traced(method, owner, args, self._spare)
        return trace.run() if trace else method(owner, *args)
