"""Fits the hybrid descent and the incremental methods to a model: assumptions, defaults and conditions."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np

from ..algorithms.papers.accelerated_hsdm import accelerated_hsdm
from ..algorithms.papers.diminishing import Mapping, PowerLaw, Schedule, User
from ..algorithms.papers.halpern_incremental import halpern_incremental
from ..algorithms.papers.hcgm import FORMULAS, Formula, hcgm
from ..algorithms.papers.hsdm import hsdm
from ..algorithms.papers.htcgm import htcgm
from ..algorithms.papers.incremental_subgradient import incremental_subgradient
from ..algorithms.papers.km_incremental import km_incremental
from ..algorithms.papers.parallel_subgradient import parallel_subgradient
from ..errors import ModelError
from ..frontend.trees import summands
from ..linear.arrays import Array, norm
from ..operators.oracles import Cost, ProxOracle
from ..operators.proximal import Projection
from ..operators.vetting import brief, positive
from ..plans.deadline import OutOfTime
from .evidence import Witness
from .options import Options
from .stacking import Stacked

_FORMULA = ("formula", "eta", "kappa")
_HYBRID = {
    "hsdm": ("mu", "alpha"),
    "hcgm": ("mu", "alpha", "delta", "bound", *_FORMULA),
    "htcgm": ("mu", "alpha", "delta1", "delta2"),
    "accelerated-hsdm": ("mu", "alpha", "beta1", "beta2", "delta1", "delta2", "gamma", "bound", *_FORMULA),
}
_INCREMENTAL = {
    "halpern-incremental": ("alpha", "gamma", "bound", "order", "seed", "anchors"),
    "km-incremental": ("alpha", "gamma", "bound", "order", "seed"),
    "incremental-subgradient": ("alpha", "gamma", "bound", "order", "seed"),
    "parallel-subgradient": ("alpha", "gamma", "bound"),
}
PAPER_METHODS = (*_HYBRID, *_INCREMENTAL)


def objection(name: str, model: Stacked) -> str:
    """Which of the method's assumptions the model fails; nothing if it meets them all."""
    if name in _HYBRID:
        cost = model.whole_cost
        if cost.roughness:
            return f"it needs a Lipschitz gradient, and {cost.roughness} has none"
        return "" if name == "hsdm" or cost.convexity else "it needs a strongly convex objective"
    for term in summands(model.cost):
        if not Cost(term, model.z).is_finite:
            return f"it needs summands that are finite everywhere, and {brief(term)} is not"
    return ""


class Method:
    """A method, ready to run from `start`."""

    def __init__(self, name: str, model: Stacked, given: dict[str, Any], default_start: Array):
        self.name, self._model = name, model
        self.options = options = Options(
            name, [*(_HYBRID | _INCREMENTAL)[name], "start", "check_every"], given
        )
        self.check_every = options.integer("check_every", 25, 1)
        start = options.get("start")
        self.start = default_start if start is None else model.pack(start, "start")
        self.iterate: Callable[[], Iterator[Array]] = (
            self._hybrid() if name in _HYBRID else self._incremental()
        )

    def _hybrid(self) -> Callable[[], Iterator[Array]]:
        options, operators = self.options, self._model.operators
        cost = self._model.whole_cost
        self.witness = Witness(operators, [cost], self.start.size)
        # A composition fixes just the common fixed points only if its factors are averaged.
        steps = [
            self.witness.operator(k, 1.0 if one.averaged or len(operators) == 1 else 0.5)
            for k, one in enumerate(operators)
        ]

        def operator(x: Array) -> Array:
            for step in reversed(steps):
                x = step(x)
            return x

        # Over an image, Lanczos steps for a modulus that is zero or nearly so would outlast the run.
        convexity = cost.plain_convexity if self.name == "hsdm" and self.start.size > 2000 else cost.convexity
        lipschitz = cost.rough_lipschitz
        # A linear objective sets no step, so the first is about as long as the start.
        reach = lipschitz or norm(cost.gradient(self.start)) / (1 + norm(self.start)) or 1.0
        mu = options.number("mu", 1 / reach)
        alpha = self._strongly_convex(mu, convexity, lipschitz) if convexity else self._convex(lipschitz)
        if any(one.quasi and not one.averaged for one in operators):
            self.guarantee += "; and a quasi-nonexpansive operator must be averaged, as relax(T, 0.5) is"
        options.expect(mu * alpha(0) * lipschitz <= 2, f"mu·alpha must be at most 2/L = {2 / reach:.3g}")
        arguments: dict[str, Any] = {"mu": mu, "alpha": alpha}
        if self.name == "hcgm":
            arguments |= {"delta": self._formula() or self._memory("delta"), "bound": self._bound(False)}
        elif self.name == "htcgm":
            arguments |= {"delta1": self._memory("delta1"), "delta2": self._memory("delta2")}
        elif self.name == "accelerated-hsdm":
            formula = self._formula()
            arguments |= {
                "beta1": self._approach("beta1", alpha),
                "beta2": self._approach("beta2", alpha),
                "delta1": formula or self._memory("delta1"),
                "delta2": self._memory("delta2", 0.0 if formula else 1.0),
                "gamma": options.number("gamma", 1.0, most=1.0),
                "bound": self._bound(True),
            }
        run: Any = {"hsdm": hsdm, "hcgm": hcgm, "htcgm": htcgm, "accelerated-hsdm": accelerated_hsdm}[
            self.name
        ]
        return partial(run, self.start, self.witness.gradient(0), operator, **arguments)

    def _strongly_convex(self, mu: float, convexity: float, lipschitz: float) -> Schedule:
        alpha = self.options.schedule("alpha", PowerLaw(1.0, 1.0, max(1.0, 2 / (mu * convexity))), most=1.0)
        self.summary = f"the objective has strong convexity c = {convexity:.4g}, and L = {lipschitz:.4g}"
        self.guarantee = (
            "converges to the solution: only mu·alpha enters a step, so the theorem applies from the n at "
            f"which that is below 2c/L² = {2 * convexity / lipschitz**2:.3g}"
        )
        if isinstance(alpha, PowerLaw):
            self.options.expect(0 < alpha.power <= 1, "alpha must tend to 0 and have an infinite sum")
        return alpha

    def _convex(self, lipschitz: float) -> Schedule:
        """Section 1.2.1 of Slavakis and Yamada."""
        alpha = self.options.schedule("alpha", PowerLaw(1.0, 0.75, 50.0), most=1.0)
        self.summary = f"the objective is convex, with L = {lipschitz:.4g}"
        self.guarantee = (
            "the distance to the solutions tends to 0, if the fixed points are a bounded set and the "
            "operator brings every other point nearer to them, as an averaged one does"
        )
        if isinstance(alpha, PowerLaw):
            self.options.expect(
                0.5 < alpha.power <= 1, "alpha must have an infinite sum, and its squares a finite one"
            )
        return alpha

    def _memory(self, name: str, scale: float = 1.0) -> Schedule:
        delta = self.options.schedule(name, PowerLaw(0.5 * scale, 0.25), most=1.0, zero=True)
        if isinstance(delta, PowerLaw):
            self.options.expect(delta.power > 0 or delta.scale == 0, f"{name} must tend to 0")
        return delta

    def _approach(self, name: str, alpha: Schedule) -> Schedule:
        if not isinstance(alpha, PowerLaw) and self.options.get(name) is None:
            self.options.chosen[name] = "alpha²/(n + 1)"
            return lambda n: alpha(n) ** 2 / (n + 1)
        law = alpha if isinstance(alpha, PowerLaw) else PowerLaw(1.0, 0.0)
        beta = self.options.schedule(name, PowerLaw(law.scale**2, 2 * law.power), most=1.0, zero=True)
        if isinstance(beta, PowerLaw) and beta.scale:
            below = beta.scale <= law.scale**2 * (1 + 1e-12) and beta.power >= 2 * law.power
            self.options.expect(below, f"{name} must be at most alpha²")
        return beta

    def _formula(self) -> Formula | None:
        options = self.options
        name = options.choice("formula", FORMULAS)
        for other in ("eta", "kappa") if name is None else ("delta", "delta1"):
            if options.get(other) is not None:
                raise ModelError(
                    f"The option {other} goes {'with' if name is None else 'without'} `formula`."
                )
        if name is None:
            return None
        options.chosen["formula"] = name
        options.expect(False, f"δ must tend to 0, and by the {name} formula it need not")
        return Formula(name, options.number("eta", 0.01, zero=True), options.number("kappa", 0.01, zero=True))

    def _bound(self, needed: bool) -> Mapping:
        """The projection onto a bounded set that holds the solutions; by default a very large ball."""
        bound = self.options.get("bound")
        return (lambda x: x) if bound is None and not needed else self._projection(bound)

    def _bounds(self, count: int) -> list[Mapping]:
        """One for all the users, or one each."""
        bounds = self.options.get("bound")
        if not (isinstance(bounds, list | tuple) or (isinstance(bounds, np.ndarray) and bounds.ndim)):
            return [self._projection(bounds)] * count
        if len(bounds) != count:
            raise ModelError(
                f"The option bound takes one bound for all, or one for each of the {count} users."
            )
        projections = [self._projection(bound) for bound in bounds]
        self.options.chosen["bound"] = "one for each user"
        return projections

    def _projection(self, bound: Any) -> Mapping:
        variables = self._model.variables
        if isinstance(bound, Projection):
            if len(variables) > 1:
                raise ModelError("With several variables, the option bound takes the radius of a ball.")
            bound.require_shape(variables[0].shape)
            self.options.chosen["bound"] = str(bound)
            return lambda x: bound.apply(x.reshape(variables[0].shape)).ravel()
        radius = 1e9 * (1 + norm(self.start)) if bound is None else positive(bound, "The option bound")
        self.options.chosen["bound"] = f"{radius:.4g}"
        return lambda x: x if norm(x) <= radius else x * (radius / norm(x))

    def _incremental(self) -> Callable[[], Iterator[Array]]:
        options, model = self.options, self._model
        terms = summands(model.cost)
        varying = [term for term in terms if not term.is_constant()] or [cp.sum(0 * model.z)]
        varying[0] = sum((term for term in terms if term.is_constant()), varying[0])
        costs = [Cost(term, model.z) for term in varying]
        self.witness = Witness(model.operators, costs, self.start.size)
        bounds = self._bounds(max(len(varying), len(model.operators)))
        users = [self._user(k, varying, bound) for k, bound in enumerate(bounds)]
        self.summary = (
            f"{len(users)} users: the k-th has the k-th summand, and the k-th constraint's operator"
        )
        points = "every cluster point" if self.name == "halpern-incremental" else "a cluster point"
        self.guarantee = f"if the operators have a common fixed point, {points} of the iterates is a solution"
        try:
            reach = self._reach(users, costs)
        except OutOfTime:  # so no step will be taken
            reach = 1.0
        arguments: dict[str, Any] = {}
        if self.name == "halpern-incremental":
            gamma = options.schedule("gamma", PowerLaw(0.05 * reach, 0.48))
            alpha = options.schedule("alpha", PowerLaw(2e-5 / len(users), 0.51), most=1.0)
            if isinstance(alpha, PowerLaw) and isinstance(gamma, PowerLaw):
                holds = 0 < gamma.power < alpha.power < 1 - gamma.power
                options.expect(holds, "the powers a of gamma and b of alpha must have 0 < a < b < 1 − a")
            arguments["anchors"] = self._anchors(len(users))
        else:
            share = len(users) if self.name == "parallel-subgradient" else 1
            gamma = options.schedule("gamma", PowerLaw(share * reach, 1.0, 5.0))
            alpha = options.schedule("alpha", PowerLaw(0.5, 0.0), most=1.0)
            if isinstance(alpha, PowerLaw):
                options.expect(alpha.power == 0 and alpha.scale < 1, "alpha must stay away from 0 and 1")
            if isinstance(gamma, PowerLaw):
                options.expect(0 < gamma.power <= 1, "gamma must tend to 0 and have an infinite sum")
        if self.name != "parallel-subgradient":
            order = options.chosen["order"] = options.choice("order", ("cyclic", "shuffled")) or "cyclic"
            seed = options.integer("seed", 0, 0)
            arguments["seed"] = seed if order == "shuffled" else None
        run: Any = {
            "halpern-incremental": halpern_incremental,
            "km-incremental": km_incremental,
            "incremental-subgradient": incremental_subgradient,
            "parallel-subgradient": parallel_subgradient,
        }[self.name]
        return partial(run, self.start, users, alpha=alpha, gamma=gamma, **arguments)

    def _user(self, k: int, terms: list[cp.Expression], bound: Mapping) -> User:
        """Where summands or operators run out, the user gets zero or the identity."""
        operators, witness = self._model.operators, self.witness
        operator: Mapping = np.asarray
        if k < len(operators):
            operator = witness.operator(k, 1.0 if operators[k].alpha <= 0.5 else 0.5)
        if k >= len(terms):
            return User(lambda x, _: x, np.zeros_like, operator, bound)
        oracle = ProxOracle(terms[k], [], [self._model.z], brief(terms[k]))

        def prox(x: Array, step: float) -> Array:
            point = oracle(x, step)
            witness.note(k, point, (x - point) / step)
            return point

        return User(prox, witness.gradient(k), operator, bound)

    def _reach(self, users: list[User], costs: list[Cost]) -> float:
        """A step that goes about as far as the solution is from the start."""
        x = nearby = self.start
        for user in users:
            nearby = user.operator(nearby)
        size = 1 + norm(x) + norm(nearby)
        beside = nearby + size * np.random.default_rng(0).standard_normal(x.size) / np.sqrt(x.size)
        slope = float(np.sqrt(sum(norm(cost.gradient(beside)) ** 2 for cost in costs))) or 1.0
        for stride in 30 * size * 10.0 ** np.arange(7):
            x = self.start
            for user in users:
                x = user.prox(x, stride / slope)
            distance = norm(self.witness.nearby_fixed_point(x).point - self.start)
            if distance < 0.3 * stride:
                break
        reach = max(distance, 0.1 * size) / slope
        # A subgradient step on a steep smooth summand must not overshoot.
        steepest = max((cost.rough_lipschitz for cost in costs if not cost.roughness), default=0.0)
        return min(reach, 2 / steepest) if steepest and "subgradient" in self.name else reach

    def _anchors(self, count: int) -> list[Array]:
        anchors = self.options.get("anchors")
        if anchors is None:
            return [self.start] * count
        if not hasattr(anchors, "__len__") or len(anchors) != count:
            raise ModelError(f"The option anchors takes one point for each of the {count} users.")
        return [self._model.pack(anchor, "anchors") for anchor in anchors]
