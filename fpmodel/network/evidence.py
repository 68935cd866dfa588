"""Earns the status: residuals from the agents' subgradients, and certificates that there is no solution.

Agent j gives x_j and s_j ∈ ∂F_j(x_j). So for any x̄, the optimum is at least
Σ F_j(x_j) + Σ ⟨s_j, x̄ − x_j⟩ + ⟨Σ s_j, x* − x̄⟩. The gap measures those sums.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from ..driver.candidate import Residuals
from ..driver.certificates import MARGIN
from ..fixedpoint.search import find_fixed_point
from ..linear.arrays import Array, largest, norm
from ..plans.deadline import OutOfTime
from .hosts import Hosts
from .messages import Reply

SMALLEST_SCALE = 1e-4  # below it, rounding in the agents' inner solves would be taken for a disagreement


class Settled(Exception):
    """The solve ends with no solution."""

    def __init__(self, status: str, advice: str):
        super().__init__(advice)
        self.status, self.advice = status, advice


class Round:
    """The agents' replies, row by row."""

    def __init__(self, replies: list[Reply]):
        self.x = np.array([reply.point for reply in replies])
        self.slopes = np.array([reply.slope for reply in replies])
        self.value = sum(reply.value for reply in replies)
        self.magnitude = sum(1 + abs(reply.value) for reply in replies)
        self.inner_dual = max(reply.dual for reply in replies)
        self.inner_gap = sum(reply.gap for reply in replies)


class Finding(NamedTuple):
    point: Array
    value: float
    residuals: Residuals
    lean: float = 1.0  # the error that disagreement causes, over that which unbalanced slopes cause

    @property
    def error(self) -> float:
        return max(self.residuals)


class Referee:
    def __init__(self, hosts: Hosts, metric: Array):
        """`metric` evens out the shared entries, so that one of small scale cannot hide an error."""
        self.hosts, self.scales = hosts, np.sqrt(metric / np.exp(np.log(metric).mean()))
        # "1 +" would pass anything in a model whose numbers are all small, so the largest seen replace it.
        self.reach, self.force = np.zeros(metric.size), SMALLEST_SCALE

    def judge(self, heard: Round, point: Array | None = None) -> Finding:
        """At the mean of the agents' values, unless a point is given."""
        x, slopes = heard.x, heard.slopes
        point = x.mean(axis=0) if point is None else point
        apart, left = x - point, slopes.sum(axis=0)
        self.reach = np.minimum(np.fmax(self.reach, np.abs(x).max(axis=0)), 1.0)
        self.force = min(max(self.force, largest(slopes)), 1.0)
        primal = largest(apart / (max(self.reach.max(), SMALLEST_SCALE) + np.abs(point)))
        dual = max(
            norm(left * scale) / (self.force + norm((slopes * scale).ravel())) for scale in (1.0, self.scales)
        )
        magnitude = 1 + abs(heard.value)
        primal_gap = float(np.abs((slopes * apart).sum(axis=1)).sum()) / magnitude
        # Large slopes that cancel make the dual residual small, and x* need not be as near 0 as x̄ is.
        dual_gap = (
            max(abs(float(left @ point)), norm(left * np.maximum(np.abs(point), self.reach))) / magnitude
        )
        gap = primal_gap + dual_gap + heard.inner_gap / magnitude
        if not math.isfinite(primal + dual + gap + heard.value + heard.inner_dual):
            return Finding(point, heard.value, Residuals(math.inf, math.inf, math.inf))
        lean = (max(primal, primal_gap) + 1e-30) / (max(dual, dual_gap) + 1e-30)
        return Finding(point, heard.value, Residuals(primal, max(dual, heard.inner_dual), gap), lean)

    def inspected(self, finding: Finding, tol: float) -> Finding:
        """The finding, held against every agent's own objective and constraints at the one shared value."""
        point = finding.point.copy()
        for confined in self.hosts.ask_all("confine", finding.point):
            np.copyto(point, confined, where=np.abs(confined - finding.point) > np.abs(point - finding.point))
        inspections = self.hosts.ask_all("inspect", point, tol)
        value = sum(inspection.value for inspection in inspections)
        primal, dual, gap = finding.residuals
        primal = max(primal, *(inspection.violation for inspection in inspections))
        if not math.isfinite(value):
            return Finding(point, finding.value, Residuals(primal, dual, math.inf))
        change = max(abs(value - finding.value) - sum(one.rounding for one in inspections), 0.0)
        return Finding(point, value, Residuals(primal, dual, gap + change / (1 + abs(value))))

    def recedes(self, heard: Round) -> bool:
        """Whether every agent confirms its share of an endless fall along the direction of the iterates."""
        point, prices = heard.x.mean(axis=0), heard.slopes - heard.slopes.mean(axis=0)
        return all(self.hosts.ask("recedes", {k: (point, price) for k, price in enumerate(prices)}))


class Compromise:
    """Looks for a shared value that all allow, by minimising its squared distances to the agents' sets.

    With p_j the nearest point of set j to z_j, every allowed x has ⟨z_j − p_j, x − p_j⟩ ≤ 0. Added up, these
    half-spaces rule out a ball round the compromise; one far larger than the data is the certificate.
    """

    def __init__(self, hosts: Hosts, tol: float, seconds_left: Callable[[], float | None]):
        self.hosts, self.tol, self.seconds_left = hosts, tol, seconds_left
        self.feasible = False
        self._point: Array | None = None

    def search(self, start: Array, limit: int) -> None:
        """Raises Settled if the agents exclude one another, and sets `feasible` if they do not."""
        count, base = self.hosts.count, start if self._point is None else self._point
        # In units of the disagreement, which may be far smaller than the point.
        unit = largest(base - self._nearest([base] * count)[0]) or 1.0

        def step(move: Array) -> Array:
            return (self._nearest([base + unit * move] * count)[0] - base).mean(axis=0) / unit

        self._point = point = base + unit * find_fixed_point(step, np.zeros(base.size), 1e-11, limit).point
        nearest, doubt = self._nearest([point] * count)
        normals = point - nearest
        if largest(normals / (min(largest(nearest), 1.0) + np.abs(point) + SMALLEST_SCALE)) <= self.tol:
            self.feasible = True
            return
        length = norm(normals.ravel())
        size = length + norm(np.abs(normals) @ np.abs(point)) / length  # entries in no conflict do not count
        radius = _excluded_radius(point, nearest, normals, doubt)
        if radius < MARGIN * size:
            # From far away the normals are known to many more digits.
            far = nearest + 1e3 * size / length * (normals - normals.mean(axis=0))
            touched, doubt = self._nearest(list(far))
            radius = max(radius, _excluded_radius(point, touched, far - touched, doubt))
        if radius >= MARGIN * size:
            distances = np.linalg.norm(normals, axis=1)
            apart = [
                self.hosts.labels[k] for k in np.flatnonzero(distances > 1e-4 * distances.max()).tolist()
            ]
            names = ", ".join(apart[:8]) + (f" and {len(apart) - 8} more" if len(apart) > 8 else "")
            raise Settled(
                cp.INFEASIBLE,
                f"No shared value meets the constraints of {names} together. "
                f"The best compromise misses one of them by {distances.max():.3g}.",
            )

    def _nearest(self, points: list[Array]) -> tuple[Array, float]:
        """The projections, and how far inner solves may have misplaced the sum of their half-spaces."""
        seconds = self.seconds_left()
        if seconds == 0:
            raise OutOfTime
        replies = self.hosts.ask("project", {k: (point, seconds) for k, point in enumerate(points)})
        for label, reply in zip(self.hosts.labels, replies, strict=True):
            if reply.status in (cp.INFEASIBLE, cp.INFEASIBLE_INACCURATE):
                raise Settled(reply.status, f"No point meets the constraints of {label} alone.")
        doubt = sum(math.inf if reply.status or reply.dual > 1e-7 else reply.gap for reply in replies)
        return np.array([reply.point for reply in replies]), doubt


def _excluded_radius(point: Array, nearest: Array, normals: Array, doubt: float) -> float:
    excess = float((normals * (point - nearest)).sum()) - 10 * doubt
    return excess / max(norm(normals.sum(axis=0)), 1e-15 * norm(normals.ravel())) if excess > 0 else 0.0
