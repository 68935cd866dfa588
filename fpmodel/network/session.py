"""One solve's limits, history and best point, whichever method runs."""

import math
import time

import cvxpy as cp
import numpy as np

from ..driver.candidate import Progress, Residuals
from ..linear.arrays import Array, largest, norm
from ..plans.base import Settings
from .evidence import Compromise, Finding, Referee, Round, Settled
from .hosts import Hosts
from .messages import Reply

ADVICE = {
    "iterations": "The limit on rounds came first. Raise max_iter or loosen tol.",
    "time": "The time limit came first. Raise time_limit or loosen tol.",
    "interrupted": "Interrupted. This is the best shared value so far.",
    "callback": "The callback stopped the run. This is the best shared value so far.",
    "stalled": "Progress stopped short of the tolerance. Loosen tol, or use units of similar size.",
    "inexact": "An agent's fixed points could be described to a few digits only.",
}


class Session:
    def __init__(self, hosts: Hosts, settings: Settings, metric: Array, sense: float, began: float):
        self.hosts, self.settings, self.tol, self.sense, self.began = (
            hosts,
            settings,
            settings.tol,
            sense,
            began,
        )
        self.referee = Referee(hosts, metric)
        self.compromise = Compromise(hosts, self.tol, self.seconds_left)
        self.rounds, self.reason = 0, ""
        self.history: list[Progress] = []
        self.best = Finding(np.zeros(metric.size), math.nan, Residuals(math.inf, math.inf, math.inf))
        self.target = self.tol  # tightened whenever an inspection finds more than the residuals showed
        self._suspicion, self._far = 30, 0.0

    def seconds_left(self) -> float | None:
        limit = self.settings.time_limit
        return None if limit is None else max(limit - (time.perf_counter() - self.began), 0.0)

    def goes_on(self, default_limit: int) -> bool:
        limit = self.settings.max_iter
        if limit is None and self.settings.time_limit is None:
            limit = default_limit
        if not self.reason and limit is not None and self.rounds >= limit:
            self.reason = "iterations"
        if not self.reason and self.seconds_left() == 0:
            self.reason = "time"
        return not self.reason

    def resolve(self, centres: Array, steps: Array, tol: float) -> Round:
        seconds = self.seconds_left()
        return self._heard(
            self.hosts.ask("resolve", {k: (z, steps, tol, seconds) for k, z in enumerate(centres)})
        )

    def forward(self, centres: Array, steps: Array) -> Round:
        return self._heard(self.hosts.ask("forward", {k: (z, steps) for k, z in enumerate(centres)}))

    def _heard(self, replies: list[Reply]) -> Round:
        troubles = [(reply.status, self.hosts.labels[k]) for k, reply in enumerate(replies) if reply.status]
        for status, label in troubles:
            if "unbounded" not in status:
                raise Settled(status, f"No point meets the constraints of {label} alone.")
        for status, label in troubles:
            advice = f"The objective of {label} improves without end in its private variables."
            self._unbounded(status != cp.UNBOUNDED_INACCURATE, advice)
        return Round(replies)

    def solved(self, finding: Finding) -> bool:
        """Record a round. It is a solution only once the agents have inspected it."""
        passes = False
        if finding.error <= self.target:
            claimed, finding = finding.error, self.referee.inspected(finding, self.tol)
            passes = finding.error <= self.tol
            if not passes:
                self.target = max(claimed * max(self.tol / finding.error, 0.1), min(self.tol, 1e-13))
        if passes or finding.error < self.best.error:
            self.best = finding
        seconds = time.perf_counter() - self.began
        self.history.append(Progress(self.rounds, seconds, self.sense * finding.value, *finding.residuals))
        if self.settings.callback is not None and self.settings.callback(self.history[-1]):
            self.reason = "callback"
        return passes

    def suspect(self, heard: Round, finding: Finding) -> None:
        """Look for a certificate where the iterates behave as they do when there is no solution."""
        size = norm(finding.point)
        if len(self.history) <= 3:
            self._far = max(self._far, 1e5 * (1 + largest(heard.x)))
        elif size > self._far and finding.error > self.tol:
            self._far = 3 * size
            advice = "The objective improves without end. Look for a missing constraint or a wrong sign."
            if self.referee.recedes(heard):
                self._unbounded(True, advice)
            if size > 1e13 and abs(finding.value) > 1e9 * (1 + abs(self.history[0].value)):
                self._unbounded(False, advice)
        if self.rounds < self._suspicion or self.compromise.feasible:
            return
        self._suspicion = 2 * self.rounds
        half = len(self.history) // 2
        earlier, lately = (
            min(p.primal for p in part) for part in (self.history[: half + 1], self.history[half:])
        )
        if lately > max(0.5 * earlier, self.tol):
            self.compromise.search(finding.point, self.rounds)

    def _unbounded(self, proved: bool, advice: str) -> None:
        """A falling ray proves unboundedness only if some point is feasible."""
        if not self.compromise.feasible:
            self.compromise.search(np.zeros(self.best.point.size), 500)
        if not self.compromise.feasible:
            raise Settled("infeasible_or_unbounded", f"{advice} No feasible point was found, though.")
        raise Settled(cp.UNBOUNDED if proved else cp.UNBOUNDED_INACCURATE, advice)
