"""Vets a Λ that the user gives to the operator-averaged methods."""

import inspect
from collections.abc import Callable
from numbers import Real
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..errors import ModelError
from ..frontend.model import Model
from ..linear.arrays import Array, joined
from ..linear.spectrum import largest_eigenvalue

_DENSE_SIZE = 2000


class Averages:
    """Λ acts on the model's variables end to end, and must commute with each of the metrics."""

    def __init__(self, owner: str, model: Model, metrics: list[Any]) -> None:
        self._owner, self._model = owner, model
        self.index = joined([model.slots[x.id].index for x in model.real_problem.variables()])
        if (
            model.real_problem is not model.problem
            or self.index.min() < 0
            or np.bincount(self.index).max() > 1
        ):
            raise ModelError(f"{owner} takes a given Λ only for real variables that store every entry.")
        self._metrics = [metric[self.index] for metric in metrics if not isinstance(metric, str)]
        self._is_scaled = any(isinstance(metric, str) and metric != "identity" for metric in metrics)

    def read(self, given: Any) -> list[Any] | Callable[[int, Array], Any]:
        """One Λ for each of the first steps, or a function of the step's number and the Form's x."""
        if callable(given) and not hasattr(given, "shape"):
            return self._function(given)
        size = self.index.size
        listed = isinstance(given, list | tuple) and len(given) > 0
        is_matrix = (
            listed
            and len(given) == size
            and all(isinstance(row, list | tuple) and np.shape(row) == (size,) for row in given)
        )
        if not listed or is_matrix:
            return [self._vetted(given, "")]
        return [self._vetted(one, f" at n = {n}") for n, one in enumerate(given)]

    def _function(self, given: Any) -> Callable[[int, Array], Any]:
        try:
            inspect.signature(given).bind(0)
            count = 1
        except TypeError:
            count = 2
        variables = self._model.problem.variables()
        shape = variables[0].shape if len(variables) == 1 else (-1,)
        return lambda n, x: self._vetted(given(*(n, x[self.index].reshape(shape))[:count]), f" at n = {n}")

    def _vetted(self, value: Any, when: str) -> Any:
        """A diagonal, as a vector, or a matrix."""
        size, needs = self.index.size, f"{self._owner} needs Λ{when}"
        if isinstance(value, Real) and not isinstance(value, bool):
            value = np.full(size, float(value))
        if not sp.issparse(value) and not hasattr(value, "matvec"):
            try:
                value = np.array(value, dtype=None)
            except ValueError:
                value = np.array(None)
        if np.dtype(value.dtype).kind not in "iuf" or value.shape not in ((size,), (size, size)):
            raise ModelError(
                f"{needs} to be a number, a diagonal of {size} entries or a {size} × {size} matrix. "
                "`average` also takes a list of those, a function that gives them, hessian, newton or scalar."
            )
        value = value.astype(float) if isinstance(value, np.ndarray) else value
        least, most = (value.min(), value.max()) if len(value.shape) == 1 else self._range(value, needs)
        if not (least > 0 and most <= 1 + 1e-9):
            raise ModelError(
                f"{needs} to have eigenvalues in (0, 1]; they run from {least:.4g} to {most:.4g}."
            )
        return value

    def _range(self, matrix: Any, needs: str) -> tuple[float, float]:
        size = self.index.size
        first, second = np.random.default_rng(0).standard_normal((2, size))
        image = matrix @ first
        if not abs(second @ image - first @ (matrix @ second)) <= 1e-9 * np.linalg.norm(image):
            raise ModelError(f"{needs} to be symmetric and finite.")
        if self._is_scaled or any(
            not np.allclose(u * image, matrix @ (u * first), 1e-9, 1e-12 * u.max()) for u in self._metrics
        ):
            raise ModelError(f"{needs} to commute with the metric. Leave `metric` out, or give a diagonal Λ.")
        if size <= _DENSE_SIZE:
            values = np.linalg.eigvalsh(matrix if isinstance(matrix, np.ndarray) else matrix @ np.eye(size))
            return values[0], values[-1]
        # Lanczos estimates err outwards, so only a clear excess is refused.
        most = largest_eigenvalue(lambda v: matrix @ v, size)
        least = most - largest_eigenvalue(lambda v: most * v - matrix @ v, size)
        return least + 0.05 * most, most / 1.05
