"""Iiduka's methods with diminishing steps, with one user for each agent."""

import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from ..algorithms.papers.diminishing import PowerLaw, User
from ..algorithms.papers.halpern_incremental import halpern_incremental
from ..algorithms.papers.incremental_subgradient import incremental_subgradient
from ..algorithms.papers.km_incremental import km_incremental
from ..algorithms.papers.parallel_subgradient import parallel_subgradient
from ..errors import ModelError
from ..fixedpoint.options import Options
from ..linear.arrays import Array, largest, norm
from .hosts import Hosts
from .messages import Profile
from .session import Session
from .splitting import natural_steps
from .topology import Average, Mixing

_COMMON = ("alpha", "gamma", "bound", "check_every")
_ITERATIONS: dict[str, Callable[..., Iterator[Array]]] = {
    "halpern-incremental": halpern_incremental,
    "km-incremental": km_incremental,
    "incremental-subgradient": incremental_subgradient,
    "parallel-subgradient": parallel_subgradient,
}
RING_METHODS = dict.fromkeys(_ITERATIONS, _COMMON)
MOST_ROUNDS = 1000


class Ring:
    def __init__(
        self, hosts: Hosts, profiles: list[Profile], mapping: Average, algorithm: str, options: Options
    ):
        self.hosts, self.profiles, self.algorithm, self.options = hosts, profiles, algorithm, options
        self.parallel, self.proximal = algorithm == "parallel-subgradient", "subgradient" not in algorithm
        if self.parallel and isinstance(mapping, Mixing):
            raise ModelError(f"{algorithm} averages over all agents, so it takes no graph.")
        self.order = mapping.ring(hosts.labels)
        for label, objection in zip(hosts.labels, hosts.ask_all("ring_objection"), strict=True):
            if objection:
                raise ModelError(
                    f"The algorithm '{algorithm}' does not fit {label}: {objection}. "
                    "These do: douglas-rachford, fm-hsdm."
                )
        self.steps = natural_steps(profiles)
        self.check_every = options.integer("check_every", 10, 1)
        self._slopes = np.zeros((hosts.count, self.steps.size))  # each user's last move, over its step
        self._schedules()
        for doubt in options.doubts:
            warnings.warn(f"{algorithm} may not converge: {doubt}.", stacklevel=4)

    def _schedules(self) -> None:
        options, count = self.options, self.hosts.count
        reach = self._reach()
        if self.algorithm == "halpern-incremental":
            self.gamma = gamma = options.schedule("gamma", PowerLaw(0.05 * reach, 0.48))
            self.alpha = alpha = options.schedule("alpha", PowerLaw(2e-5 / count, 0.51), most=1.0)
            if isinstance(alpha, PowerLaw) and isinstance(gamma, PowerLaw):
                holds = 0 < gamma.power < alpha.power < 1 - gamma.power
                options.expect(holds, "the powers a of gamma and b of alpha must have 0 < a < b < 1 − a")
        else:
            self.gamma = gamma = options.schedule(
                "gamma", PowerLaw(reach, 1.0, 5.0 * (count if self.parallel else 1))
            )
            self.alpha = alpha = options.schedule("alpha", PowerLaw(0.5, 0.0), most=1.0)
            if isinstance(alpha, PowerLaw):
                options.expect(alpha.power == 0 and alpha.scale < 1, "alpha must stay away from 0 and 1")
            if isinstance(gamma, PowerLaw):
                options.expect(0 < gamma.power <= 1, "gamma must tend to 0 and have an infinite sum")
        self.radius = options.number("bound", 1e9)

    def _reach(self) -> float:
        """A step that goes about as far as the solution is from zero, without overshooting."""
        hosts, zero = self.hosts, np.zeros(self.steps.size)
        size = 1 + max(map(norm, hosts.ask_all("ring_operator", zero)))
        beside = size * np.random.default_rng(0).standard_normal(zero.size) / np.sqrt(zero.size)
        slope = norm(np.ravel(hosts.ask_all("ring_subgradient", beside))) or 1.0
        distance = float(np.mean([norm(x) for x in hosts.ask_all("ring_prox", zero, 30 * size / slope)]))
        reach = max(distance, 0.1 * size) / slope
        steepest = 0.0 if self.proximal else max(hosts.ask_all("ring_lipschitz"))
        return min(reach, 2 / steepest) if steepest else reach

    def describe(self) -> dict[str, list[str]]:
        route = "all agents in each round" if self.parallel else "one agent at a time round the ring"
        chosen = ", ".join(f"{name} = {value}" for name, value in self.options.chosen.items())
        return {
            "T": ["each agent's own: the mean of its constraints' operators"],
            "algorithm": [f"{self.algorithm} (as asked), with diminishing steps, {route}"],
            "step sizes": [chosen, *(f"no guarantee: {doubt}" for doubt in self.options.doubts)],
        }

    def work(self, k: int) -> str:
        return f"{'the prox' if self.proximal else 'a subgradient'} of its objective, then its T"

    def _user(self, k: int) -> User:
        def ask(method: str, *arguments: Any) -> Array:
            return self.hosts.ask(method, {k: arguments})[0]

        origin = np.zeros(0)

        def prox_then_operator(x: Array, step: float) -> Array:
            image = ask("ring_prox", x, step)
            self._slopes[k] = (x - image) / step
            return image

        def subgradient(x: Array) -> Array:
            nonlocal origin
            origin = x
            return ask("ring_subgradient", x)

        def operator(x: Array) -> Array:
            image = ask("ring_operator", x)
            self._slopes[k] = (origin - image) / self._step
            return image

        # The prox and the operator share one trip.
        return User(prox_then_operator, subgradient, np.asarray if self.proximal else operator, self._bound)

    def _bound(self, x: Array) -> Array:
        return x if norm(x) <= self.radius else x * (self.radius / norm(x))

    def run(self, session: Session) -> bool:
        start, users = np.zeros(self.steps.size), [self._user(k) for k in self.order]
        iterate = partial(_ITERATIONS[self.algorithm], alpha=self.alpha, gamma=self.gamma)
        if not self.parallel:
            iterate = partial(iterate, seed=None)
        if self.algorithm == "halpern-incremental":
            iterate = partial(iterate, anchors=[start] * len(users))
        points = iterate(start, users)
        while session.goes_on(MOST_ROUNDS):
            self._step = self.gamma(session.rounds)
            point = next(points)
            session.rounds += 1
            if not largest(point) < 1e100:
                session.reason = "stalled"
            elif session.rounds % self.check_every == 0 or not session.goes_on(MOST_ROUNDS):
                # These methods carry no multipliers. Their moves suggest some, and a prox makes them exact.
                prices = self._slopes - self._slopes.mean(axis=0)
                heard = session.resolve(
                    point + self.steps * prices, self.steps, max(1e-2 * session.tol, 1e-12)
                )
                finding = session.referee.judge(heard, point)
                if session.solved(finding):
                    return True
                session.best = finding
                session.suspect(heard, finding)
        return False
