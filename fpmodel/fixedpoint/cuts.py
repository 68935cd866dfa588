"""Projection onto the fixed points of a black box.

For a firmly nonexpansive F and any z, every fixed point x has ⟨x − F(z), z − F(z)⟩ ≤ 0. So each call gives
a half-space, and the projection onto enough of them is the projection onto Fix(F), with a true normal.
"""

import numpy as np
from scipy.linalg import qr_delete, solve_triangular

from ..linear.arrays import Array, norm
from ..operators.base import Operator, Shape
from ..plans.deadline import keep_time
from .frames import Frame, Framed
from .search import Found, find_fixed_point, firm_step

_POOL_ENTRIES = 8_000_000


class Polyhedron:
    """{x : normals · x ≤ levels}, with unit normals. Projects by Goldfarb and Idnani's dual method."""

    def __init__(self, size: int, capacity: int):
        self._capacity = capacity
        self._rows = np.zeros((self._capacity, size))
        self._levels, self._errors, self._used = np.zeros((3, self._capacity))
        self._count = self._clock = 0
        self._active: list[int] = []
        self._weights = np.zeros(0)
        self._q, self._r = np.zeros((size, 0)), np.zeros((0, 0))  # the active normals are the columns of QR
        self.point = np.zeros(size)

    @property
    def normals(self) -> Array:
        return self._rows[: self._count]

    @property
    def levels(self) -> Array:
        return self._levels[: self._count]

    @property
    def doubt(self) -> float:
        """The length of the error in target − point, as a normal, that rounding in the cuts may cause."""
        return norm(self._weights * self._errors[self._active])

    def weighted(self, amounts: Array) -> float:
        """The sum of one amount a cut, each times that cut's multiplier."""
        return float(self._weights @ amounts[self._active])

    def add(self, normal: Array, level: float, error: float) -> None:
        """When the pool is full, the cut that has been idle longest makes way."""
        self._clock += 1
        self._used[self._active] = self._clock
        slot = self._count if self._count < self._capacity else int(np.argmin(self._used))
        if slot in self._active:
            return
        self._count = max(self._count, slot + 1)
        self._rows[slot], self._levels[slot], self._errors[slot] = normal, level, error
        self._used[slot] = self._clock

    def aim(self, target: Array) -> None:
        """Start projecting a new point, from the cuts that were active for the last."""
        while self._active:
            levels = solve_triangular(self._r, self._levels[self._active], trans="T", check_finite=False)
            excess = target @ self._q - levels
            self._weights = solve_triangular(self._r, excess, check_finite=False)
            if self._weights.min() >= 0:
                self.point = target - self._q @ excess
                return
            self._release(int(np.argmin(self._weights)))
        self.point = target

    def settle(self, slack: float) -> None:
        """Move `point` until it meets every cut to within the slack."""
        for _ in range(2 * self._count):
            keep_time()
            excess = self.normals @ self.point - self.levels
            excess[self._active] = 0
            worst = int(np.argmax(excess))
            if excess[worst] <= slack:
                return
            self._enforce(worst)

    def _enforce(self, cut: int) -> None:
        normal, weight = self._rows[cut], 0.0
        while True:
            inside = normal @ self._q
            outside = normal - self._q @ inside
            again = outside @ self._q
            inside, outside = inside + again, outside - self._q @ again
            length = norm(outside)
            trade = solve_triangular(self._r, inside, check_finite=False) if inside.size else inside
            full = (normal @ self.point - self._levels[cut]) / length**2 if length > 1e-9 else np.inf
            limits = np.divide(self._weights, trade, out=np.full(trade.size, np.inf), where=trade > 1e-12)
            step = min(full, limits.min(initial=np.inf))
            if step == np.inf:  # rounding has made the cuts contradict one another
                self._levels[cut], self._errors[cut] = normal @ self.point, 1.0
                return
            self.point = self.point - step * outside
            self._weights, weight = np.maximum(self._weights - step * trade, 0), weight + step
            if step == full:
                break
            self._release(int(np.argmin(limits)))
        self._q = np.column_stack([self._q, outside / length])
        grown = np.zeros((inside.size + 1, inside.size + 1))
        grown[:-1, :-1], grown[:-1, -1], grown[-1, -1] = self._r, inside, length
        self._r, self._weights = grown, np.append(self._weights, weight)
        self._active.append(cut)

    def _release(self, place: int) -> None:
        del self._active[place]
        self._weights, count = np.delete(self._weights, place), len(self._active)
        if count:
            self._q, self._r = qr_delete(self._q, self._r, place, which="col", check_finite=False)
        self._q, self._r = self._q[:, :count], self._r[:count, :count]


class FixedSet:
    """Fix(T) for a black box, on flat vectors. `noise` is a known relative error in its values."""

    def __init__(self, operator: Operator, shape: Shape, noise: float = 0.0):
        self.operator, self.shape, self.size = operator, shape, int(np.prod(shape))
        self.step = firm_step(operator, shape)
        self._is_firm = operator.alpha <= 0.5
        self.cuts: Polyhedron | None = None  # not needed while the box behaves as a projection
        self.doubt = 0.0
        self._noise = max(noise, self._measured_noise())
        self._faintest = max(1e-11, 100 * self._noise)  # a smaller relative residual has no direction

    def in_frame(self, original: Operator, frame: Frame) -> "FixedSet":
        framed = Framed(original, frame)
        return FixedSet(framed, self.shape, max(self._noise, framed.rounding(self.shape)))

    def _measured_noise(self) -> float:
        """The relative rounding error of the box, from second differences too short to see curvature."""
        errors = []
        for point, change in np.random.default_rng(0).standard_normal((3, 2, self.size)):
            images = [self.step(point + k * 1e-9 * change) for k in (-1, 0, 1)]
            errors.append(norm(images[0] - 2 * images[1] + images[2]) / (2 * (1 + norm(point))))
            # Single precision can swallow so short a step whole.
            single = self.operator.apply(point.reshape(self.shape))
            errors.append(
                3e-8 if (single.astype(np.float32) == single).all() and (single % 2**-10).any() else 0
            )
        return max(2e-16, min(errors[::2]), *errors[1::2])

    def project(self, target: Array, accuracy: float) -> Array:
        """A point p, fixed to about this accuracy, with ⟨x − p, target − p⟩ ≤ 0 for every fixed point x."""
        if self.cuts is None:
            image = self.operator.apply(target.reshape(self.shape)).ravel()
            if self._is_projection(target, image):
                return image
            self.cuts = Polyhedron(self.size, max(20, min(4 * self.size + 100, _POOL_ENTRIES // self.size)))
        cuts = self.cuts
        cuts.aim(target)
        for _ in range(20):
            cuts.settle(0.01 * accuracy)
            if not self._separate(cuts.point, accuracy):
                break
        cuts.settle(0.01 * accuracy)
        self.doubt = cuts.doubt
        return cuts.point

    def distance(self, point: Array) -> float:
        """An upper bound on the distance to the fixed points, which a small residual is not."""
        found = self.search(point, max(1e-13, 5 * self._noise), 500)
        return norm(found.point - point) + (0.0 if found.converged else 1e3 * found.residual)

    def search(self, start: Array, tol: float, limit: int) -> Found:
        """For a fixed point near the start."""
        if not self.operator.quasi:
            return find_fixed_point(self.step, start, tol, limit)
        # A subgradient projection jumps, which defeats extrapolation, and zigzags unless its cuts are kept.
        # These are at full depth, a guess unless it is declared firm, so they serve this search only.
        guide, x = Polyhedron(self.size, min(limit, 2 * self.size + 10)), start
        for steps in range(1, limit + 1):
            move = self.operator.apply(x.reshape(self.shape)).ravel() - x
            if (residual := norm(move)) <= tol * (1 + norm(x)):
                return Found(x, residual, steps, True)
            guide.add(-move / residual, float(-move @ (x - start + move)) / residual, 0.0)
            guide.settle(0.1 * residual)
            x = start + guide.point
        plain = find_fixed_point(self.step, start, tol, limit)
        return plain if plain.residual < residual / 2 else Found(x, residual, limit, False)

    def _is_projection(self, target: Array, image: Array) -> bool:
        size, gap = 1 + norm(image), norm(target - image)
        # With no declaration to rely on, only a cut made right beside the image passes through it.
        share = 0.0 if self._is_firm or not gap else min(1.0, 7 * np.sqrt(self._noise) * size / gap)
        near = image + share * (target - image)
        miss = norm(self.operator.apply(near.reshape(self.shape)).ravel() - image)
        self.doubt = miss / share if share else 0.0
        return miss <= max(1e-10 if self._is_firm else 0.0, 50 * self._noise) * size

    def _separate(self, point: Array, accuracy: float) -> bool:
        """Add cuts that the point violates, unless it is near enough to a fixed point."""
        size, residual = 1 + norm(point), norm(point - self.step(point))
        if residual <= self._faintest * size:
            return False
        found = self.search(point, max(1e-4 * min(residual, accuracy) / size, 1e-14), 100)
        distance = norm(point - found.point)
        if max(distance, residual) <= accuracy:
            return False
        self._cut(point)
        # A cut from a distant point is shallow. One from beside a fixed point touches the set.
        share = max(
            0.1 * accuracy / (distance or accuracy), max(100 * found.residual, 1e-8 * size) / residual
        )
        if distance > 1.5 * residual:
            self._cut(found.point + min(share, 0.5) * (point - found.point))
        return True

    def _cut(self, point: Array) -> None:
        assert self.cuts is not None
        image = self.step(point)
        residual, size = norm(point - image), 1 + norm(point)
        if residual > self._faintest * size:
            normal = (point - image) / residual
            self.cuts.add(normal, float(normal @ image), self._noise * size / residual)
