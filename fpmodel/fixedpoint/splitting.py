"""Douglas–Rachford between a model's ordinary part and the fixed points of its black boxes.

The step is constant between restarts, and each iterate comes with a multiplier: a sum of cuts that hold for
every fixed point. So it stops on the same evidence as an ordinary solve.
"""

from collections.abc import Iterator
from itertools import count
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from ..algorithms.base import Residuals
from ..arrays import Array, joined, largest, norm
from ..operators.oracles import NoProx, ProxOracle
from .cuts import FixedSet
from .resolve import Opaque, Unresolved
from .search import drift_evidence, find_fixed_point
from .watch import Watch

CUTS = "fixed-point-cuts"


class _Pair(NamedTuple):
    """One step from z: a fixed point with a normal there, and the prox that answers it."""

    fixed: Array
    normal: Array
    proxed: Array


class CutSplitting:
    def __init__(self, cost: cp.Expression, constraints: list[cp.Constraint], opaque: list[Opaque]):
        self.targets = [box.expression for box in opaque]
        self.oracle = ProxOracle(cost, constraints, self.targets, "the model's other constraints")
        self._nearest = ProxOracle(
            cp.Constant(0.0), constraints, self.targets, "the model's other constraints"
        )
        self._opaque = opaque
        self._ends = np.cumsum([target.size for target in self.targets])
        self._state, self._step = np.zeros(self._ends[-1]), 1.0
        self.sets: list[FixedSet] = []

    def run(self, watch: Watch) -> str:
        """Iterate to a status. The answer is then `oracle`'s last minimiser."""
        # Cuts are not kept between runs, since a callable may have changed.
        self.sets = [FixedSet(box.operator, box.expression.shape) for box in self._opaque]
        if not watch.settings.warm_start:
            self._state, self._step = np.zeros(self._ends[-1]), 1.0
        try:
            self._require_common_point()
            return self._judge(self._iterate(watch.tol), watch)
        except NoProx as failure:
            if "unbounded" in failure.status:
                raise Unresolved(
                    failure.status, "The objective falls without end in the other variables."
                ) from None
            raise Unresolved(failure.status, str(failure)) from None

    def supports(self) -> list[tuple[cp.Expression, Array, Array]]:
        """For each constrained expression, the last point and normal: a half-space that holds its fixed points."""
        points, normals = (np.split(vector, self._ends[:-1]) for vector in self._pair[:2])
        return list(zip(self.targets, points, normals, strict=True))

    def _parts(self, vector: Array) -> list[tuple[FixedSet, Array]]:
        return list(zip(self.sets, np.split(vector, self._ends[:-1]), strict=True))

    def _require_common_point(self) -> None:
        for fixed in self.sets:
            found = find_fixed_point(fixed.step, np.zeros(fixed.size), 1e-9, 300)
            if not found.converged and (evidence := drift_evidence(fixed.step, found)):
                raise Unresolved(cp.INFEASIBLE, f"{fixed.operator} has no fixed point: {evidence}.")

        def moved(x: Array) -> Array:
            return joined([fixed.step(part) for fixed, part in self._parts(x)])

        # If the sets had a common point, neither map would move a fixed point of their composition.
        limit = 1000 if self._nearest.is_explicit else 60
        found = find_fixed_point(lambda x: self._nearest(moved(x), 1.0), self._state, 1e-11, limit)
        gap = norm(found.point - moved(found.point))
        if gap > max(1e7 * found.residual, 1e-6 * (1 + norm(found.point))):
            advice = (
                f"No fixed point meets the other constraints: the black box moves the nearest by {gap:.3g}."
            )
            raise Unresolved(cp.INFEASIBLE, advice)

    def _iterate(self, tol: float) -> Iterator[_Pair]:
        """Reflected Halpern steps, restarted, with the step rebalanced at each restart."""
        accuracy, anchor, age = 1e-2, self._state, 0
        first = previous = np.inf
        origin: _Pair | None = None
        for total in count(1):
            z = self._state
            fixed = joined([one.project(part, accuracy) for one, part in self._parts(z)])
            proxed = self.oracle(2 * fixed - z, self._step, min(1e-8, 1e-3 * tol))
            self._pair = pair = _Pair(fixed, (z - fixed) / self._step, proxed)
            yield pair
            residual = norm(proxed - fixed)
            accuracy = max(0.1 * residual, 0.1 * tol * (1 + largest(fixed)))
            if age == 0:
                first = residual
            age += 1
            stalled = previous < residual < 0.8 * first or age > max(10, total / 3)
            if age > 1 and (residual < 0.2 * first or stalled):
                plain = z + proxed - fixed
                change = 1.0 if origin is None else self._rebalance(pair, origin)
                anchor = self._state = fixed + change * (plain - fixed)
                self._step, origin, age = change * self._step, pair, 0
            else:
                self._state = (anchor + age * (z + 2 * (proxed - fixed))) / (age + 1)
            previous = residual

    def _rebalance(self, pair: _Pair, origin: _Pair) -> float:
        """The factor that takes the step towards ‖Δx‖/‖Δy‖."""
        primal, dual = norm(pair.fixed - origin.fixed), self._step * norm(pair.normal - origin.normal)
        floor = 1e-12 * (1 + norm(pair.fixed))
        change = float(np.clip(np.sqrt((primal + floor) / (dual + floor)), 0.2, 5))
        return change if not 0.7 < change < 1.4 and 1e-12 < change * self._step < 1e12 else 1.0

    def _judge(self, pairs: Iterator[_Pair], watch: Watch) -> str:
        start, settled = None, 0
        for pair in pairs:
            watch.iterations += 1
            miss = pair.fixed - pair.proxed
            size = 1 + largest(pair.proxed)
            primal, dual = largest(miss) / size, largest(miss) / (self._step * (1 + largest(pair.normal)))
            near = max(primal, dual) <= watch.tol
            if not (near or watch.spent or watch.iterations % 10 == 1):
                continue
            value = self.oracle.value()
            start = value if start is None else start
            gap = (abs(pair.normal @ miss) + abs(pair.proxed @ miss) / self._step) / (1 + abs(value))
            if (near and gap <= watch.tol) or watch.spent:
                distance = max(fixed.distance(part) for fixed, part in self._parts(pair.proxed))
                primal = max(primal, distance / (1 + norm(pair.proxed)))
                gap = max(gap, 0.1 * distance * norm(pair.normal) / (1 + abs(value)))
            settled = settled + 1 if near else 0
            dual += sum(fixed.doubt for fixed in self.sets) / (self._step * (1 + norm(pair.normal)))
            watch.report(value, Residuals(primal, dual, gap))
            if max(primal, dual, gap) <= watch.tol:
                return cp.OPTIMAL
            if primal < 1e-9 and size > 1e12 and value < start - 1e9 * (1 + abs(start)):
                advice = (
                    f"The objective passed {abs(value):.1e} in size at fixed points, and was still improving."
                )
                raise Unresolved(cp.UNBOUNDED_INACCURATE, advice)
            if watch.spent or settled > 300:
                # The iteration has come to rest, but the box's precision leaves the evidence short.
                return cp.OPTIMAL_INACCURATE if settled and max(primal, dual, gap) <= 1e-4 else cp.USER_LIMIT
        raise AssertionError("the iteration has no end")
