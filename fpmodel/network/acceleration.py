"""Chooses each round's state: safeguarded Anderson extrapolation, and steps that follow the iterates."""

import math
from typing import NamedTuple

import numpy as np

from ..arrays import Array, norm
from .iterations import Iteration

P = dict(MEM=30, REG=1e-10, SAFE=1.0, CLEAR=0, EP=5, GROW=0.2, POW=0.5, DIAG=0.0, DEAD=1.5, REACH=1e3, KEEP=1, SPREAD=10,RB=0.0,MAXF=30)
MEMORY_BYTES = 1e8


class Sample(NamedTuple):
    """One round, in terms that hold for any step."""

    x: Array
    slopes: Array
    normals: Array  # (z − x)/λ
    prices: Array  # u/λ


class Accelerator:
    def __init__(self, iteration: Iteration, steps: Array, z: Array, accelerate: bool, adaptive: bool):
        self.iteration, self.steps, self.accelerate, self.adaptive = iteration, steps, accelerate, adaptive
        self.z, self.u = z, np.zeros_like(z)
        self.depth = int(np.clip(MEMORY_BYTES / (64 * z.size), 3, P["MEM"]))
        self._samples: list[Sample] = []
        self._images: list[Array] = []
        self._moves: list[Array] = []
        self._anchor = None
        self._extrapolated = False
        self._rounds, self._next = 0, 2
        self._origin = None
        self._base = steps
        self.rejected = 0

    def _mapped(self, sample: Sample) -> tuple[Array, Array]:
        steps = self.steps
        z, u = sample.x + steps * sample.normals, steps * sample.prices
        new_z, new_u = self.iteration.step(z, u, sample.x, steps * sample.slopes)
        return np.array([new_z, new_u]), (self.iteration.weighed(new_z - z, new_u - u) / np.sqrt(steps)).ravel()

    def advance(self, x: Array, slopes: Array) -> None:
        if not self.accelerate:
            self.z, self.u = self.iteration.step(self.z, self.u, x, self.steps * slopes)
            return
        sample = Sample(x, slopes, (self.z - x) / self.steps, self.u / self.steps)
        image, move = self._mapped(sample)
        self._rounds += 1
        if self._extrapolated and norm(move) > P["SAFE"] * norm(self._moves[-1]):
            self.rejected += 1
            self._extrapolated = False
            if P["CLEAR"] == 1:
                del self._samples[:-1], self._images[:-1], self._moves[:-1]
            elif P["CLEAR"] == 2:
                self._samples.insert(-1, sample); self._images.insert(-1, image); self._moves.insert(-1, move)
            self.z, self.u = self._images[-1]
            return
        for kept, new in ((self._samples, sample), (self._images, image), (self._moves, move)):
            kept.append(new)
            del kept[: -self.depth - 1]
        if self.adaptive and self._rounds >= self._next:
            self._next = self._rounds + max(P["EP"], int(P["GROW"] * self._rounds))
            if self._origin is not None and self._rebalance(sample):
                if not P["KEEP"]:
                    del self._samples[:-1]
                self._images, self._moves = map(list, zip(*map(self._mapped, self._samples)))
            self._origin = sample
        self.z, self.u = self._extrapolation()

    def _rebalance(self, sample):
        filtered = self.iteration.mapping.filtered
        dx = sample.x - self._origin.x
        ds = sample.slopes - self._origin.slopes
        primal = (dx**2).sum(axis=0) / self.steps
        dual = ((filtered(ds, lambda g: 1/np.sqrt(g))**2).sum(axis=0) + len(ds)*ds.mean(axis=0)**2) * self.steps
        if not primal.sum() + dual.sum() > 0:
            return False
        tiny = 1e-12 * (primal.sum() + dual.sum())
        ratio = math.sqrt((primal.sum() + tiny) / (dual.sum() + tiny))
        if P["RB"]:
            lap = self.iteration.mapping.laplacian
            rp = (filtered(sample.x, np.sqrt)**2/self.steps).sum()
            rd = (len(ds)*sample.slopes.mean(axis=0)**2*self.steps).sum()
            ratio = ratio**(1-P["RB"]) * math.sqrt((rd+1e-12*rp+1e-300)/(rp+1e-12*rd+1e-300))**P["RB"]
        factor = np.clip(ratio ** P["POW"], 1/P["MAXF"], P["MAXF"])
        if P["DIAG"]:
            each = np.sqrt((primal + 0.01 * primal.mean() + tiny) / (dual + 0.01 * dual.mean() + tiny)) / math.sqrt((primal.sum() + tiny) / (dual.sum() + tiny))
            each = each ** P["DIAG"]
            shape = self.steps * each / self._base
            mean = np.exp(np.log(shape).mean())
            new = np.clip(shape/mean, 1/P["SPREAD"], P["SPREAD"]) * mean * self._base
            factor = factor * new / self.steps
        if np.abs(np.log(factor)).max() < math.log(P["DEAD"]):
            return False
        self.steps = np.clip(self.steps * factor, 1e-14 * self._base, 1e14 * self._base)
        return True

    def _extrapolation(self) -> Array:
        image, move = self._images[-1], self._moves[-1]
        self._extrapolated = False
        if len(self._moves) < 2:
            return image
        changes = np.diff(self._moves, axis=0)
        shifts = np.diff(self._images, axis=0)
        gram = changes @ changes.T
        sizes = (shifts[:, 0] ** 2 / self.steps).sum(axis=(1, 2))
        scale = gram.diagonal() + sizes + 1e-300
        if not np.isfinite(scale).all():
            return image
        weights = np.linalg.solve(gram + np.diag(P["REG"] * scale), changes @ move)
        jump = np.tensordot(weights, shifts, 1)
        length = norm((jump / np.sqrt(self.steps)).ravel())
        if not 0 < length < math.inf:
            return image
        self._extrapolated = True
        return image - jump * min(1.0, P["REACH"] * norm(move) / length)
