"""Douglas–Rachford between a model's ordinary part and the fixed points of its black boxes.

The step is constant between restarts, and each iterate comes with a multiplier: a sum of cuts that hold for
every fixed point. So it stops on the same evidence as an ordinary solve.
"""

from collections.abc import Iterator
from itertools import count
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from ..driver.candidate import Residuals
from ..frontend.trees import dense
from ..linear.arrays import Array, joined, largest, norm
from ..operators.oracles import NoProx, ProxOracle
from ..plans.deadline import OutOfTime
from .cuts import FixedSet
from .frames import Frame
from .resolution import Opaque, Unresolved
from .search import drift_evidence, find_fixed_point
from .watch import Watch

CUTS = "fixed-point-cuts"
_ROUGH = 1e-4  # the most that an inaccurate answer's residuals may be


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
        self.cost, self._opaque = cost, opaque
        self._ends = np.cumsum([target.size for target in self.targets])
        self.sets: list[FixedSet] = []

    def run(self, watch: Watch) -> str:
        """Iterate to a status. The answer is then `oracle`'s last minimiser."""
        # Cuts are not kept between runs, since a callable may have changed.
        self.sets = [FixedSet(box.operator, box.expression.shape) for box in self._opaque]
        values = [target.value if watch.settings.warm_start else None for target in self.targets]
        known = all(value is not None and np.isfinite(dense(value)).all() for value in values)
        self._state = (
            joined([dense(value).ravel() for value in values]) if known else np.zeros(self._ends[-1])
        )
        self._frame = Frame(np.zeros(self._ends[-1]))
        self._passed: Residuals | None = None  # in a coarser frame
        try:
            force = self._force(self._common_point())
            if watch.spent:
                raise Unresolved(cp.USER_LIMIT, watch.why_stopped())
            self._step = 1 / force
            while isinstance(outcome := self._judge(self._iterate(watch.tol), watch, force), Frame):
                self._move_to(outcome)
                force = 1.0
            return outcome
        except KeyboardInterrupt:
            watch.stopped = "Interrupted."
            if not watch.iterations:
                raise
            return cp.USER_LIMIT
        except OutOfTime:
            if not watch.iterations:
                raise
            return cp.USER_LIMIT
        except NoProx as failure:
            if "unbounded" in failure.status:
                raise Unresolved(
                    failure.status, "The objective falls without end in the other variables."
                ) from None
            raise Unresolved(failure.status, str(failure)) from None

    def supports(self) -> list[tuple[cp.Expression, Array, Array]]:
        """For each constrained expression, a point and a normal whose half-space holds the fixed points."""
        points, normals = (np.split(vector, self._ends[:-1]) for vector in self._support)
        return list(zip(self.targets, points, normals, strict=True))

    def _move_to(self, frame: Frame) -> None:
        point, normal = self._support
        self._frame, self._step = frame, 1.0
        self._state = frame.inner(point) + normal * frame.unit / frame.cost
        self.sets = [
            fixed.in_frame(box.operator, frame._replace(centre=centre))
            for box, (fixed, centre) in zip(self._opaque, self._parts(frame.centre), strict=True)
        ]

    def _parts(self, vector: Array) -> list[tuple[FixedSet, Array]]:
        return list(zip(self.sets, np.split(vector, self._ends[:-1]), strict=True))

    def _force(self, point: Array) -> float:
        """The size of the objective's slope, if under 1, so that small units cannot hide an error."""
        nearby = point + np.random.default_rng(0).standard_normal(point.size)
        slope = largest(self.oracle(nearby, 1.0) - self._nearest(nearby, 1.0))
        return min(10 * slope, 1.0) if slope > (1e-14 if self.oracle.is_explicit else 1e-9) else 1.0

    def _common_point(self) -> Array:
        """Roughly. Raises where there is evidence that there is none."""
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
        return found.point

    def _iterate(self, tol: float) -> Iterator[_Pair]:
        """Reflected Halpern steps, restarted, with the step rebalanced at each restart."""
        accuracy, anchor, age = 1e-2, self._state, 0
        first = previous = np.inf
        origin: _Pair | None = None
        frame = self._frame
        for total in count(1):
            z = self._state
            fixed = joined([one.project(part, accuracy) for one, part in self._parts(z)])
            step = self._step * frame.unit**2 / frame.cost
            proxed = frame.inner(self.oracle(frame.outer(2 * fixed - z), step, min(1e-8, 1e-3 * tol)))
            pair = _Pair(fixed, (z - fixed) / self._step, proxed)
            self._support = frame.outer(fixed), pair.normal * frame.cost / frame.unit
            yield pair
            residual = norm(proxed - fixed)
            # Beside a curved set, a point within ε of it can be √ε from the projection.
            size = 1 + largest(fixed)
            accuracy = max(residual * min(0.1, residual / size), 0.1 * tol * size)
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
        # On a face of the objective Δy dies out first, and the ratio alone would run away.
        longest = (1 + norm(pair.fixed)) / (norm(pair.normal) or 1e-300)
        change = min(change, max(longest / self._step, 0.2))
        return change if not 0.7 < change < 1.4 and 1e-12 < change * self._step < 1e12 else 1.0

    def _is_fixed(self, pair: _Pair) -> bool:
        return all(
            norm(one.step(part) - part) <= 1e-9 * norm(pair.proxed) for one, part in self._parts(pair.proxed)
        )

    def _is_zero(self, pair: _Pair, stuck: bool) -> bool:
        """A solution at the origin has no size of its own to be judged by."""
        size = max(largest(self._frame.outer(point)) for point in (pair.fixed, pair.proxed))
        return size <= (1e-8 if stuck else 1e-12)

    def _judge(self, pairs: Iterator[_Pair], watch: Watch, force: float) -> str | Frame:
        """A status, or a finer frame to go on in."""
        start, best, improved, frame = None, np.inf, watch.iterations, self._frame
        began = watch.iterations
        while True:
            pair = next(pairs)
            watch.iterations, watch.algorithm = watch.iterations + 1, CUTS
            miss, size = pair.fixed - pair.proxed, 1 + largest(pair.proxed)
            primal = largest(miss) / size
            dual = largest(miss) / (self._step * (force + largest(pair.normal))) if primal > 1e-14 else 0.0
            if max(primal, dual) > watch.tol and not watch.spent and watch.iterations % 10 != 1:
                continue
            value = self.oracle.value() / frame.cost
            start = value if start is None else start
            gap = (abs(pair.normal @ miss) + abs(pair.proxed @ miss) / self._step) / (1 + abs(value))
            dual += sum(fixed.doubt for fixed in self.sets) / (self._step * (force + norm(pair.normal)))
            error = max(primal, dual, gap)
            if error < best / 2:
                best, improved = error, watch.iterations
            # Rounding in the box's values, or in the cuts made from them, sets a floor.
            stalled = error <= min(3 * best, _ROUGH) and watch.iterations > 2 * improved - began + 100
            if self._passed and self._is_zero(pair, watch.iterations > improved + 50):
                watch.report(value * frame.cost, self._passed)
                return cp.OPTIMAL
            last, distance = stalled or watch.spent, 0.0
            if error <= watch.tol or last:
                distance = max(fixed.distance(part) for fixed, part in self._parts(pair.proxed))
                primal = max(primal, distance / (1 + norm(pair.proxed)))
                gap = max(gap, 0.1 * distance * norm(pair.normal) / (1 + abs(value)))
            watch.report(value * frame.cost, Residuals(primal, dual, gap))
            passes = max(watch.residuals) <= watch.tol
            finer = (
                frame.refined(pair.proxed, pair.normal, self._step, distance) if primal <= _ROUGH else None
            )
            # An offset can keep the run from ever passing, whereas a small size only makes it pass too soon.
            if finer and (passes or last or finer.centre.any()) and not self._is_zero(pair, False):
                self._passed = watch.residuals if passes else self._passed
                return cp.USER_LIMIT if watch.spent else finer
            if passes:
                return cp.OPTIMAL
            if (
                size > 1e12
                and dual > 1e-3
                and value < start - 1e9 * (1 + abs(start))
                and self._is_fixed(pair)
            ):
                reached = abs(value) * frame.cost
                advice = f"The objective passed {reached:.1e} at fixed points, and was still improving."
                raise Unresolved(cp.UNBOUNDED_INACCURATE, advice)
            if last or watch.stopped:
                close = max(primal, gap) <= _ROUGH and dual <= 10 * _ROUGH
                return cp.OPTIMAL_INACCURATE if close and not watch.stopped_by_user else cp.USER_LIMIT
