"""The parallel subgradient method, PSM, of section 5 of Iiduka, "Proximal Point Algorithms for Nonsmooth
Convex Optimization with Fixed Point Constraints"."""

from collections.abc import Iterator, Sequence
from itertools import count

import numpy as np

from ...linear.arrays import Array
from .diminishing import Schedule, User


def parallel_subgradient(
    x: Array, users: Sequence[User], *, alpha: Schedule, gamma: Schedule
) -> Iterator[Array]:
    for n in count():
        keep, step = alpha(n), gamma(n)
        moved = [user.operator(x - step * user.subgradient(x)) for user in users]
        x = np.mean(
            [user.bound(keep * x + (1 - keep) * point) for user, point in zip(users, moved, strict=True)],
            axis=0,
        )
        yield x
