"""What calling a black box shows about it: whether it is affine, and whether it expands distances."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import cvxpy as cp
import numpy as np

from ..errors import ModelError
from ..linear.arrays import norm
from ..operators.base import BlackBox, Operator, Shape
from ..operators.constraints import Argmin, FixedPoint
from ..operators.spectra import DENSE_SIZE, explicit_matrix


def fixed_points_in(constraints: list[cp.Constraint]) -> Iterator[FixedPoint]:
    for constraint in constraints:
        if isinstance(constraint, FixedPoint):
            yield constraint
        elif isinstance(constraint, Argmin):
            yield from fixed_points_in(constraint.constraints)


def black_boxes(operator: Operator) -> list[BlackBox]:
    return [leaf for leaf in operator.leaves() if isinstance(leaf, BlackBox)]


def behaves_affinely(operator: Operator, shape: Shape) -> bool:
    """Whether it keeps a midpoint, and is homogeneous from that scale to far smaller and larger ones."""
    first, second = np.random.default_rng(0).standard_normal((2, *shape))
    image, other, middle = (operator.apply(point) for point in (first, second, (first + second) / 2))
    size = norm(first.ravel()) + norm(image.ravel())
    if norm((image + other - 2 * middle).ravel()) > 1e-11 * size:
        return False
    origin = operator.apply(np.zeros(shape))
    return all(
        norm((operator.apply(scale * first) - origin - scale * (image - origin)).ravel())
        <= 1e-11 * (abs(scale) * size + norm(origin.ravel()))
        for scale in (-1e-6, -1e3, 1e12, -1e12)
    )


def acts_affinely(operator: Operator) -> bool:
    """Whether every part is affine, as stated or as probed."""
    return all(
        leaf.acts_affinely if isinstance(leaf, BlackBox) else leaf.is_affine for leaf in operator.leaves()
    )


@contextmanager
def _watched(box: BlackBox) -> Iterator[None]:
    box.watch(True)
    try:
        yield
    finally:
        box.watch(False)


def _stretch(box: BlackBox, shape: Shape, scales: tuple[float, ...]) -> None:
    """Raises if some pair of points shows the declaration to be false."""
    random = np.random.default_rng(0)
    with _watched(box):
        for scale in scales:
            point = scale * random.standard_normal(shape)
            # Nearby pairs show local stretching, and following the images finds its direction.
            change = random.standard_normal(shape)
            for _ in range(5):
                length = float(np.linalg.norm(change)) or 1.0
                change = box.apply(point + 0.01 * scale * change / length) - box.apply(point)
            box.apply(box.apply(point))


@contextmanager
def boxes_watched(constraints: list[cp.Constraint], for_next: bool = False) -> Iterator[None]:
    """Probe each black box. One that is declared nonexpansive is held to that for as long as the block runs.

    An affine one need not be nonexpansive. Of a quasi-nonexpansive one, no pair of calls can show anything.
    With `for_next`, the findings also serve the next block, so that compiling and solving probe once.
    """
    found = {
        (id(box), constraint.expression.shape): box
        for constraint in fixed_points_in(constraints)
        for box in black_boxes(constraint.operator)
    }
    with ExitStack() as watching:
        unknown = {key: box for key, box in found.items() if box.probed_for != key[1] and not box.quasi}
        for box in unknown.values():
            box.acts_affinely = True
        for (_, shape), box in unknown.items():
            box.acts_affinely &= behaves_affinely(box, shape)
            if box.averaged or not box.acts_affinely:
                _stretch(box, shape, (1e2,) if box.acts_affinely else (1e-2, 1.0, 1e2))
        for (_, shape), box in found.items():
            box.probed_for = shape if for_next else None
            if not (box.acts_affinely or box.quasi):
                watching.enter_context(_watched(box))
        yield


def expanding_part(operator: Operator, shape: Shape) -> Operator | None:
    """An affine part that expands some distance."""
    if operator.is_affine:
        return operator if operator.alpha > 1 else None
    if isinstance(operator, BlackBox) and operator.acts_affinely and not operator.averaged:
        return operator if _expands(operator, shape) else None
    return next(filter(None, (expanding_part(piece, shape) for piece in operator.pieces)), None)


def _expands(box: BlackBox, shape: Shape) -> bool:
    size, origin = int(np.prod(shape)), box.apply(np.zeros(shape))
    reach = max(1.0, float(np.abs(origin).max()))

    def product(v: np.ndarray) -> np.ndarray:
        return (box.apply(reach * v.reshape(shape)) - origin).ravel() / reach

    if size <= DENSE_SIZE:
        return bool(np.linalg.norm(explicit_matrix(product, size), 2) > 1 + 1e-6)
    # With no adjoint, only the gains along a power iteration can be seen.
    vector = np.random.default_rng(0).standard_normal(size)
    gains = []
    for _ in range(10):
        vector = product(vector / (norm(vector) or 1.0))
        gains.append(norm(vector))
    return max(gains) > 1 + 1e-6


def require_nonexpansive(operator: Operator, shape: Shape, user: str) -> None:
    if (part := expanding_part(operator, shape)) is not None:
        raise ModelError(f"{part} is not nonexpansive: it is affine, with a norm above 1. {user}")
