"""Linear operators in cvxpy expressions, without their matrices."""

from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.lin_ops import lin_utils

from ..errors import ModelError
from ..linear.arrays import Array, norm
from ..linear.base import LinearMap
from ..linear.implicit import BlackBox, Convolution

# cvxpy's own solvers need the matrix; past this many entries, building it would exhaust memory.
MOST_WRITTEN_ENTRIES = 200_000_000


class MatrixFreeProduct(AffAtom):
    """A linear map applied to an expression's entries in C order."""

    def __init__(self, argument: Any, linear_map: LinearMap, shape: tuple[int, ...], title: str) -> None:
        self.linear_map, self._result_shape, self._title = linear_map, shape, title
        super().__init__(argument)

    def get_data(self) -> list[Any]:
        return [self.linear_map, self._result_shape, self._title]

    def shape_from_args(self) -> tuple[int, ...]:
        return self._result_shape

    def sign_from_args(self) -> tuple[bool, bool]:
        return False, False

    def is_incr(self, idx: int) -> bool:
        return False

    def name(self) -> str:
        return f"{self._title}({self.args[0].name()})"

    def numeric(self, values: list[Array]) -> Array:
        return self.linear_map.apply(np.asarray(values[0], dtype=float).ravel()).reshape(self.shape)

    def graph_implementation(
        self, arg_objs: list[Any], shape: Any, data: Any = None
    ) -> tuple[Any, list[Any]]:
        rows, columns = self.linear_map.shape
        if min(self.linear_map.entries, rows * columns) > MOST_WRITTEN_ENTRIES:
            raise ModelError(f"{self.name()} is too large to write out as a matrix for cvxpy's own solvers.")
        # cvxpy counts entries in Fortran order.
        outputs, inputs = (
            np.arange(np.prod(s, dtype=int)).reshape(s).ravel("F") for s in (shape, self.args[0].shape)
        )
        matrix = self.linear_map.sparse()[outputs][:, inputs].tocsc()
        column = lin_utils.reshape(arg_objs[0], (columns, 1))
        product = lin_utils.mul_expr(
            lin_utils.create_const(matrix, matrix.shape, sparse=True), column, (rows, 1)
        )
        return lin_utils.reshape(product, shape), []


class MatrixFree:
    """What `matrix_free` returns: multiply an expression by it with `@`."""

    def __init__(self, operator: Any) -> None:
        self._map = BlackBox(operator)
        self._title = type(operator).__name__.lstrip("_")

    def __matmul__(self, argument: Any) -> Any:
        argument = _real_expression(argument, self._title)
        rows, columns = self._map.shape
        if argument.size == columns:
            grid = getattr(self._map.operator, "dimsd", None) if argument.ndim > 1 else None
            shape = tuple(int(side) for side in grid) if grid is not None else (rows,)
            linear_map = _as_convolution(self._map, argument.shape) or self._map
            return MatrixFreeProduct(
                argument, linear_map, (rows, 1) if argument.shape[1:] == (1,) else shape, self._title
            )
        if argument.ndim == 2 and argument.shape[0] == columns:
            return cp.vstack([self @ argument[:, k] for k in range(argument.shape[1])]).T
        raise ModelError(
            f"The operator {self._title} of shape {self._map.shape} cannot act on shape {argument.shape}."
        )


def _as_convolution(operator: BlackBox, shape: tuple[int, ...]) -> Convolution | None:
    """A large operator as a Convolution, which keeps its kernel's spectrum, if it acts as one to rounding."""
    grid = tuple(int(side) for side in getattr(operator.operator, "dims", ()))
    grid = grid if len(grid) > 1 else shape
    rows, columns = operator.shape
    if rows != columns or columns < 10_000 or len(grid) > 3 or np.prod(grid) != columns:
        return None
    impulse, centre = np.zeros(grid), np.array(grid) // 2
    impulse[tuple(centre)] = 1.0
    response = operator.apply(impulse.ravel()).reshape(grid)
    support = np.argwhere(np.abs(response) > 1e-14 * np.abs(response).max())
    if not 9 < len(support) < columns / 4:
        return None
    first, last = np.minimum(support.min(axis=0), centre), np.maximum(support.max(axis=0), centre)
    kernel = response[tuple(map(slice, first, last + 1))].copy()
    convolution = Convolution(kernel, grid, tuple((centre - first).tolist()), grid)
    probe = np.random.default_rng(0).standard_normal(columns)
    expected = operator.apply(probe)
    return convolution if norm(convolution.apply(probe) - expected) <= 1e-12 * norm(expected) else None


def matrix_free(linear_operator: Any) -> MatrixFree:
    """A real SciPy or PyLops operator, to be used as `matrix_free(operator) @ x`.

    An argument with as many entries as the operator has columns is flattened in C order.
    """
    title = type(linear_operator).__name__.lstrip("_")
    if not all(hasattr(linear_operator, name) for name in ("shape", "matvec", "rmatvec")):
        raise ModelError(f"matrix_free needs an operator with shape, matvec and rmatvec, not {title}.")
    if np.dtype(getattr(linear_operator, "dtype", float)).kind == "c":
        raise ModelError(
            f"The operator {title} is complex; stack its real and imaginary parts in a real one."
        )
    _test_adjoint(BlackBox(linear_operator), title)
    return MatrixFree(linear_operator)


def _test_adjoint(operator: BlackBox, title: str) -> None:
    random = np.random.default_rng(0)
    single = np.dtype(getattr(operator.operator, "dtype", float)) == np.float32
    for _ in range(2):
        y, x = (random.standard_normal(side) for side in operator.shape)
        try:
            image, pull = operator.apply(x), operator.adjoint(y)
        except NotImplementedError as failure:
            raise ModelError(f"The operator {title} has no adjoint: give it an rmatvec.") from failure
        if (image.size, pull.size) != operator.shape or not np.isfinite([norm(image), norm(pull)]).all():
            raise ModelError(
                f"The operator {title} returns NaN, or results that do not fit {operator.shape}."
            )
        if abs(image @ y - x @ pull) > (1e-3 if single else 1e-6) * (norm(image) + norm(pull)):
            raise ModelError(
                f"The adjoint of the operator {title} is wrong: for random x and y, "
                f"<A x, y> = {image @ y:.6g} but <x, rmatvec(y)> = {x @ pull:.6g}."
            )


def convolve2d(kernel: Any, image: Any, mode: str = "full") -> Any:
    """The 2-D convolution of an expression with a constant kernel, zero outside the image.

    `mode` is "full", "same" (the image's shape) or "valid", as in `scipy.signal.convolve2d`.
    """
    image = _real_expression(image, "convolve2d")
    taps = np.array(kernel.value if isinstance(kernel, cp.Constant) else kernel)
    if taps.ndim != 2 or image.ndim != 2 or taps.dtype.kind not in "biuf" or not np.isfinite(taps).all():
        raise ModelError("convolve2d needs a 2-D array of finite real numbers, then a 2-D expression.")
    sides, reach = np.array(image.shape), np.array(taps.shape) - 1
    windows = {
        "full": (0 * reach, sides + reach),
        "same": (reach // 2, sides),
        "valid": (reach, sides - reach),
    }
    if mode not in windows:
        raise ModelError(f"convolve2d's mode is one of {', '.join(windows)}, not {mode!r}.")
    corner, extent = (tuple(part.tolist()) for part in windows[mode])
    if min(extent) < 1:
        raise ModelError(f"convolve2d's kernel {taps.shape} is larger than the image {image.shape}.")
    return MatrixFreeProduct(
        image, Convolution(taps.astype(float), image.shape, corner, extent), extent, "convolve2d"
    )


def _real_expression(argument: Any, title: str) -> Any:
    expression = cp.Expression.cast_to_const(argument)
    if expression.is_complex():
        raise ModelError(f"{title} acts on real expressions; apply it to the real and imaginary parts.")
    return expression
