"""The incremental subgradient method, ISM, of section 5 of Iiduka, "Proximal Point Algorithms for Nonsmooth
Convex Optimization with Fixed Point Constraints"."""

from collections.abc import Iterator, Sequence

from ...linear.arrays import Array
from .diminishing import Schedule, User, turns


def incremental_subgradient(
    x: Array, users: Sequence[User], *, alpha: Schedule, gamma: Schedule, seed: int | None
) -> Iterator[Array]:
    for n, order in enumerate(turns(len(users), seed)):
        keep, step = alpha(n), gamma(n)
        for i in order:
            x = users[i].bound(keep * x + (1 - keep) * users[i].operator(x - step * users[i].subgradient(x)))
        yield x
