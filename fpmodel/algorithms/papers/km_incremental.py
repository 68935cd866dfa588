"""Algorithm 4.1 (Krasnosel'skiĭ–Mann) of Iiduka, "Proximal Point Algorithms for Nonsmooth Convex
Optimization with Fixed Point Constraints"."""

from collections.abc import Iterator, Sequence

from ...linear.arrays import Array
from .diminishing import Schedule, User, turns


def km_incremental(
    x: Array, users: Sequence[User], *, alpha: Schedule, gamma: Schedule, seed: int | None
) -> Iterator[Array]:
    for n, order in enumerate(turns(len(users), seed)):
        keep, step = alpha(n), gamma(n)
        for i in order:
            x = users[i].bound(keep * x + (1 - keep) * users[i].operator(users[i].prox(x, step)))
        yield x
