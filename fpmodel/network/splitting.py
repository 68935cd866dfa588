"""The methods with constant steps: every agent answers at once, and T mixes the answers."""

import math
from typing import Any

import numpy as np

from ..driver.candidate import Residuals
from ..errors import ModelError
from ..fixedpoint.options import Options
from ..linear.arrays import Array
from .acceleration import Accelerator
from .evidence import Round
from .hosts import Hosts
from .iterations import DouglasRachford, FejerMonotone
from .messages import Profile
from .session import Session
from .topology import Average

SPLITTINGS = {
    DouglasRachford.name: ("accelerate", "step_size"),
    FejerMonotone.name: ("accelerate", "step_size", "alpha"),
}
MOST_ROUNDS = 10_000
FIRST_INNER_TOL = 1e-6
COSTLY_GRADIENT = 2e-3  # estimated seconds; below it, an inner solve is cheap beside the round that it spares
GRADIENT_ROUNDS = 150  # that gradient steps may look set to need, before proxes take over


def natural_steps(profiles: list[Profile]) -> Array:
    """One over the agents' mean curvature along each shared entry."""
    stiffness = np.mean([profile.stiffness for profile in profiles], axis=0)
    known = np.isfinite(stiffness) & (stiffness > 0)
    typical = float(np.exp(np.log(stiffness[known]).mean())) if known.any() else 1.0
    stiffness = np.where(known, stiffness, typical)
    return 1 / (np.full(stiffness.size, typical) if stiffness.max() < 4 * stiffness.min() else stiffness)


def read_options(algorithm: str | None, given: dict[str, Any]) -> Options:
    options = Options(algorithm or "solve_network", SPLITTINGS[algorithm or DouglasRachford.name], given)
    if not isinstance(options.get("accelerate", True), bool | np.bool_):
        raise ModelError(f"The option accelerate must be True or False, not {options.get('accelerate')!r}.")
    options.number("step_size", 1.0)
    if not 0.5 <= (alpha := options.number("alpha", 0.5)) < 1:
        raise ModelError(f"fm-hsdm needs alpha in [0.5, 1), not {alpha:g}.")
    return options


class Splitting:
    def __init__(
        self, hosts: Hosts, profiles: list[Profile], mapping: Average, algorithm: str | None, options: Options
    ):
        self.hosts, self.profiles, self.mapping, self.forced = hosts, profiles, mapping, algorithm
        self.accelerate, self.fixed_step = bool(options.get("accelerate", True)), options.get("step_size")
        self.alpha = float(options.get("alpha", 0.5))
        self.steps = natural_steps(profiles)
        if self.fixed_step is not None:
            self.steps = np.full(self.steps.size, float(self.fixed_step))
        rough = [f"{hosts.labels[k]}: {one.roughness}" for k, one in enumerate(profiles) if one.roughness]
        costly = max(profile.gradient_seconds for profile in profiles) >= COSTLY_GRADIENT
        smooth = not rough and any(profile.gradient_seconds for profile in profiles)
        self.gradients = smooth and (algorithm == FejerMonotone.name or (algorithm is None and costly))
        self.algorithm = algorithm or (FejerMonotone if self.gradients else DouglasRachford).name
        if algorithm:
            self.reason = "as asked" + (f"; no gradient steps, because of {rough[0]}" if rough else "")
        elif self.gradients:
            self.reason = "the data is large, so one pass over it a round beats an inner solve"
        elif rough:
            self.reason = f"gradient steps do not fit {rough[0]}"
        else:
            self.reason = (
                "the agents are small, so whole proxes cost little and take fewer rounds than gradients"
            )
        self.first_steps, self.limit = self._gradient_steps() if self.gradients else (self.steps, math.inf)

    def _gradient_steps(self) -> tuple[Array, float]:
        """The steps, and the theorem's bound on the largest."""
        steps = self.steps
        if any(profile.grouped for profile in self.profiles):
            steps = np.full(steps.size, steps.min())
        lipschitz = max(self.hosts.ask_all("lipschitz", steps))
        limit = 2 * (1 - self.alpha) * steps.max() / lipschitz if lipschitz else math.inf
        if self.fixed_step is None:
            return steps * (0.99 * limit / steps.max() if lipschitz else 1.0), limit
        if self.fixed_step >= limit:
            raise ModelError(f"fm-hsdm needs 0 < step_size < {limit:.6g} here, not {self.fixed_step}.")
        return steps, limit

    def describe(self) -> dict[str, list[str]]:
        how = ", with safeguarded Anderson steps" * self.accelerate
        later = "; if it is slow, douglas-rachford on whole proxes" * (self.gradients and not self.forced)
        least, most = self.first_steps.min(), self.first_steps.max()
        steps = f"λ = {most:.3g}" if least == most else f"λ from {least:.3g} to {most:.3g}, by entry"
        if self.gradients:
            condition = f"{steps}, α = {self.alpha:g}; meets λ < 2(1 − α)/L = {self.limit:.3g}"
        else:
            condition = steps + " at first, then rebalanced" * self._adapts + "; any λ > 0 converges"
        return {"algorithm": [self.algorithm + how + later], "why": [self.reason], "step sizes": [condition]}

    def work(self, k: int) -> str:
        return "a gradient and a cheap prox" if self.gradients else f"the whole prox, {self.profiles[k].prox}"

    @property
    def _adapts(self) -> bool:
        return self.accelerate and self.fixed_step is None

    def run(self, session: Session) -> bool:
        """Whether a solution was found. The session holds it, or the best point."""
        fejer = self.algorithm == FejerMonotone.name
        iteration = FejerMonotone(self.mapping, self.alpha) if fejer else DouglasRachford(self.mapping)
        start = np.zeros((self.hosts.count, self.steps.size))
        state = Accelerator(
            iteration, self.first_steps, start, self.accelerate, self._adapts and not self.gradients
        )
        gradients, tol = self.gradients, FIRST_INNER_TOL
        errors: list[float] = []  # the least so far, round by round
        while session.goes_on(MOST_ROUNDS):
            heard = (
                session.forward(state.z, state.steps)
                if gradients
                else session.resolve(state.z, state.steps, tol)
            )
            session.rounds += 1
            finding = session.referee.judge(heard)
            if session.solved(finding):
                return True
            if not self.accelerate:
                session.best = finding
            errors.append(min(finding.error, errors[-1] if errors else math.inf))
            session.suspect(heard, finding)
            if not math.isfinite(finding.error) or _has_stalled(errors, self._patience):
                session.reason = session.reason or "stalled"
            elif gradients and not self.forced and _rounds_needed(errors, session.tol) > self._patience:
                gradients, errors, self.algorithm = False, [], DouglasRachford.name
                start = heard.x + self.steps * heard.slopes
                state = Accelerator(
                    DouglasRachford(self.mapping), self.steps, start, self.accelerate, self._adapts
                )
            else:
                state.advance(heard.x, heard.slopes, finding.lean)
                tol = _inner_tolerance(heard, finding.residuals, session.target)
        return False

    @property
    def _patience(self) -> float:
        return GRADIENT_ROUNDS / math.sqrt(self.mapping.gap)


def _inner_tolerance(heard: Round, residuals: Residuals, target: float) -> float:
    """Extrapolation magnifies the agents' errors, and their gaps add up while their values may cancel."""
    share = (1 + abs(heard.value)) / heard.magnitude
    tol = min(max(1e-4 * min(residuals.primal, residuals.dual), 1e-4 * target), FIRST_INNER_TOL)
    return max(tol * min(1.0, 10 * share), 1e-12)


def _rounds_needed(errors: list[float], tol: float) -> float:
    """In all, at the rate of the last half of the run."""
    rounds, earlier, error = len(errors), errors[len(errors) // 2 - 1], errors[-1]
    if rounds < 30 or error <= tol:
        return rounds
    return (
        rounds + rounds / 2 * math.log(error / tol) / math.log(earlier / error)
        if error < earlier
        else math.inf
    )


def _has_stalled(errors: list[float], patience: float) -> bool:
    """Many digits, and no more in the last two thirds of the run: rounding is in the way."""
    long = len(errors) > (1 if errors[-1] < 1e-7 else 4 if errors[-1] < 1e-4 else math.inf) * patience
    return long and errors[-1] > 0.9 * errors[len(errors) // 3]
