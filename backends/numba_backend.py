"""Runs a plan's stencil passes and sequential loops as compiled kernels."""

from typing import Any

from fpmodel.algorithms.splitting.primal_dual import PrimalDual
from fpmodel.form.form import Form
from fpmodel.functions.total_variation import TotalVariation

from .native import kernels_work
from .numpy_backend import NumpyBackend

# Below these sizes NumPy finishes before a kernel has loaded, let alone compiled.
FEWEST_FUSED_ROWS = 10_000
SHORTEST_LONE_LOOP, SHORTEST_REPEATED_LOOP = 20_000, 1000


class NumbaBackend(NumpyBackend):
    def prepare(self, algorithm: Any, form: Form, forced: bool) -> Any | None:
        if not kernels_work():
            return None
        looped = self._compile_loops(form, forced)
        if type(algorithm) is PrimalDual and (forced or algorithm.set.height >= FEWEST_FUSED_ROWS):
            from .fused import FusedPrimalDual, can_fuse

            if can_fuse(algorithm):
                return FusedPrimalDual(algorithm)
        return algorithm if looped else None

    def program_runner(self, wait: bool) -> Any | None:
        from .machine import Machine, is_ready

        return Machine if kernels_work() and is_ready(wait) else None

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
