"""Algorithm 3.1, in the form (3.1), of Iiduka, "Proximal Point Algorithms for Nonsmooth Convex Optimization
with Fixed Point Constraints"."""

from collections.abc import Iterator, Sequence

from ...linear.arrays import Array
from .diminishing import Schedule, User, turns


def halpern_incremental(
    x: Array,
    users: Sequence[User],
    *,
    alpha: Schedule,
    gamma: Schedule,
    anchors: Sequence[Array],
    seed: int | None,
) -> Iterator[Array]:
    for n, order in enumerate(turns(len(users), seed)):
        pull, step = alpha(n), gamma(n)
        for i in order:
            x = users[i].bound(pull * anchors[i] + (1 - pull) * users[i].operator(users[i].prox(x, step)))
        yield x
