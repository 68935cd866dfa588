"""Solves a small model again in one call into machine code, without reading it again."""

import time
from typing import Any

import numpy as np

from ..compiler.record import Recorded, record_solve
from ..driver.candidate import Progress, Residuals
from ..form.form import Form
from ..frontend.publish import Publisher, current_value
from ..linear.arrays import Array
from ..program.language import Unrecordable
from ..program.lowering import lower
from .backend import program_runner
from .base import Settings
from .result import Result, named_values
from .threads import collector_paused

# Beyond these sizes BLAS and the working-set methods are quicker than scalar loops.
MOST_ROWS, MOST_ENTRIES, MOST_FACTOR_WORK = 20_000, 150_000, 4e6
# With an empty cache the loops take about a second to compile, which only a real loop repays.
SOLVES_BEFORE_COMPILING = 8
MOST_STEPS = 5000
MOST_DRIFT = 1e3
_LONGEST_PAUSE = 64
_REPAYING_SOLVES = 10
_LEDGER = {"recorded": 0, "served": 0}


def is_small(form: Form, parameters: list[Any], most_entries: int = MOST_ENTRIES) -> bool:
    maps = [*(term.map for term in form.terms), *filter(None, [form.quadratic])]
    entries = max(sum(part.entries for part in maps), sum(parameter.size for parameter in parameters))
    return form.size + form.offset.size <= MOST_ROWS and entries <= most_entries


class Repeats:
    """Decides when solves go to machine code. It gives only solutions, and leaves the rest to the driver."""

    def __init__(
        self, problem: Any, parameters: list[Any], algorithm: str | None, backend: str | None
    ) -> None:
        self.problem, self.parameters, self.algorithm, self.backend = problem, parameters, algorithm, backend
        self.compiled: _Compiled | None = None
        self.is_possible = True
        self._solves = self._pause = self._next_pause = 0

    def solve(self, settings: Settings) -> Result | None:
        self._solves, self._pause = self._solves + 1, self._pause - 1
        watched = settings.callback or settings.time_limit is not None or settings.max_iter is not None
        if watched or not settings.warm_start or self._pause >= 0 or not self.is_possible:
            return None
        if self.compiled is None and not self._compile():
            return None
        assert self.compiled
        if result := self.compiled.solve(settings.tol):
            self._next_pause = 0
            _LEDGER["served"] += 1
            return result
        self._pause, self._next_pause = (
            self._next_pause // 2,
            min(2 * self._next_pause + 1, 2 * _LONGEST_PAUSE),
        )
        if self.compiled.has_drifted:
            self.compiled = None
        return None

    def _compile(self) -> bool:
        is_a_loop = self._solves > SOLVES_BEFORE_COMPILING or (bool(self.backend) and self._solves > 1)
        # A second solve mostly begins a loop. Once that has proved vain in this process, a loop must show.
        hopeful = self._solves > 1 and _LEDGER["served"] >= _REPAYING_SOLVES * _LEDGER["recorded"]
        if not (is_a_loop or hopeful):
            return False
        runner = program_runner(self.backend, wait=is_a_loop)
        if runner is None or any(current_value(parameter) is None for parameter in self.parameters):
            return False
        _LEDGER["recorded"] += 1
        with collector_paused():
            try:
                recorded = record_solve(self.problem, self.parameters, self.algorithm, MOST_FACTOR_WORK)
                lowered = lower(recorded.program)
            except Unrecordable:
                self.is_possible = False
                return False
            self.compiled = _Compiled(self.problem, self.parameters, recorded, runner(lowered))
        return True


class _Compiled:
    def __init__(self, problem: Any, parameters: list[Any], recorded: Recorded, machine: Any) -> None:
        self.machine, self.stages, self.has_drifted = machine, recorded.stages, False
        inputs, outputs, work = machine.lowered.inputs, machine.lowered.outputs, machine.work
        self.tol = work[inputs["tol"]]
        work[inputs["max_iter"]], work[inputs["warm_start"]] = MOST_STEPS, 1.0
        self.inputs = [(p, work[inputs[f"parameter {k}"]].reshape(p.shape)) for k, p in enumerate(parameters)]
        first = outputs["status"].start
        self.summary, self.outputs = (
            work[first : outputs["drift"].stop],
            work[first : max(s.stop for s in outputs.values())],
        )

        def reading(name: str) -> tuple[slice, tuple[int, ...]]:
            return slice(outputs[name].start - first, outputs[name].stop - first), recorded.program.outputs[
                name
            ].shape

        variables = problem.variables()
        self.variables = [(v.id, *reading(f"variable {k}")) for k, v in enumerate(variables)]
        self.duals = [
            (c.id, *reading(f"dual {k}")) for k, c in enumerate(problem.constraints) if f"dual {k}" in outputs
        ]
        self.names = list(named_values(variables, {v.id: np.zeros(0) for v in variables}))
        self.publisher = Publisher(problem)

    def solve(self, tol: float) -> Result | None:
        began = time.perf_counter()
        for parameter, slot in self.inputs:
            value = current_value(parameter)
            if value is None or value.shape != slot.shape or value.dtype.kind == "c":
                return None
            slot[...] = value
        self.tol[0] = tol
        self.machine.run()
        status, iterations, stage, objective, primal, dual, gap, drift = self.summary.tolist()
        self.has_drifted = drift > MOST_DRIFT and drift != np.inf
        if status or self.has_drifted:
            return None
        found = self.outputs.copy()
        values: dict[int, Array] = {key: found[part].reshape(shape) for key, part, shape in self.variables}
        duals = {
            key: found[part].reshape(shape) if shape else found[part.start] for key, part, shape in self.duals
        }
        steps, seconds = int(iterations), time.perf_counter() - began
        self.publisher.publish(values, duals, objective, steps, seconds)
        named = {name: value.copy() for name, value in zip(self.names, values.values(), strict=True)}
        history, name = (
            [Progress(steps, seconds, objective, primal, dual, gap)],
            self.stages[-1 if stage else 0],
        )
        return Result(
            "optimal",
            objective,
            steps,
            seconds,
            name,
            Residuals(primal, dual, gap),
            history,
            named,
            _by_id=values,
        )
