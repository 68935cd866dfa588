"""A complex problem over the reals, by cvxpy's reduction."""

from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.expressions.leaf import Leaf
from cvxpy.reductions.complex2real.complex2real import Complex2Real
from cvxpy.transforms.partial_optimize import PartialProblem

from ..errors import ModelError
from ..linear.arrays import EPSILON, Array
from ..program.language import is_symbolic
from .affine import CANCELLED, unless_cancelled
from .refusals import warn
from .subclasses import as_its_base


class _ComplexPartsOnly(Complex2Real):
    """cvxpy copies every subtree at each use, and cannot copy some, such as a support function."""

    def __init__(self) -> None:
        super().__init__()
        self._rewritten: dict[int, tuple[Any, Any]] = {}

    def canonicalize_tree(self, expr: Any, real2imag: Any, leaf_map: Any) -> tuple[Any, Any]:
        if id(expr) not in self._rewritten:
            args = [] if isinstance(expr, PartialProblem) else expr.args
            parts = [self.canonicalize_tree(arg, real2imag, leaf_map) for arg in args]
            unchanged = all(real is arg for (real, _), arg in zip(parts, args, strict=True))
            if unchanged and not (isinstance(expr, Leaf) and expr.is_complex()):
                self._rewritten[id(expr)] = expr, None
            elif type(expr) is cp.Constant and isinstance(expr.value, np.ndarray):
                real, imaginary = _without_rounding(expr.value)
                self._rewritten[id(expr)] = (
                    None if expr.is_imag() else cp.Constant(real),
                    cp.Constant(imaginary),
                )
            else:
                reals, imaginaries = [part[0] for part in parts], [part[1] for part in parts]
                self._rewritten[id(expr)] = self.canonicalize_expr(
                    as_its_base(expr), reals, imaginaries, real2imag, leaf_map
                )
        return self._rewritten[id(expr)]


def _without_rounding(value: Array) -> tuple[Array, Array]:
    """The two parts of complex data. One that is only the other's rounding would become a row of its own."""
    sizes = np.abs(value)
    if value.ndim == 2 and value.shape[0] == value.shape[1]:
        scales = np.sqrt(np.outer(sizes.max(axis=1), sizes.max(axis=0)))
        if (np.abs(value - value.conj().T) <= CANCELLED * scales).all():
            value = (value + value.conj().T) / 2
    return unless_cancelled(value.real, sizes, 4 * EPSILON), unless_cancelled(value.imag, sizes, 4 * EPSILON)


def real_symbols(reduction: Complex2Real, symbols: dict[int, Any]) -> dict[int, Any]:
    """By id, the symbols for the real problem's parameters. A complex one's has both its parts."""
    found = dict(symbols)
    for parameter, (real, imaginary) in reduction.canon_methods._parameters.items():
        if (both := found.pop(parameter.id, None)) is not None:
            parts = [unless_cancelled(both[k], np.hypot(both[0], both[1]), 4 * EPSILON) for k in (0, 1)]
            if imaginary is not None and imaginary.shape != parameter.shape:  # of a Hermitian matrix
                parts[1] = parts[1][np.triu_indices(parameter.shape[0], 1)]
            found |= {p.id: part for p, part in zip((real, imaginary), parts, strict=True) if p is not None}
    return found


def carried_back(invert: Callable[[dict[int, Any]], dict[int, Any]], real: dict[int, Any]) -> dict[int, Any]:
    """`invert(real)`, for a way back that only moves and scales entries.

    Symbols are real, so a complex result has its two parts along a last axis.
    """
    if not is_symbolic(*real.values()):
        return invert(real)
    flat, numbered, top = np.concatenate([np.ravel(part) for part in real.values()]), {}, 1
    for key, part in real.items():
        numbered[key], top = (
            np.arange(top, top + np.size(part), dtype=float).reshape(np.shape(part)),
            top + np.size(part),
        )
    factors, found = invert({key: np.ones(part.shape) for key, part in numbered.items()}), {}
    for key, places in invert(numbered).items():
        places, scale = (
            np.stack([np.real(a), np.imag(a)], -1) if np.iscomplexobj(places) else np.asarray(a)
            for a in (places, factors[key])
        )
        index = np.rint(places / np.where(scale == 0, 1.0, scale)).astype(np.int64) - 1
        found[key] = (flat[index.ravel()] * scale.ravel()).reshape(scale.shape)
    return found


def over_the_reals(problem: Any) -> tuple[Any, Complex2Real, Any]:
    """The real problem, the reduction, and what it needs to go back."""
    zeros = []
    for variable in filter(cp.Variable.is_complex, problem.variables()):
        if variable.sparse_idx is not None:
            # The reduction forgets the pattern, and the entries outside it are never stored.
            outside = np.ones(variable.shape, dtype=bool)
            outside[variable.sparse_idx] = False
            zeros.append(variable[outside] == 0)
        elif lost := [name for name in ("diag", "symmetric") if variable.attributes[name]]:
            warn(
                f"cvxpy ignores {lost[0]}=True on a complex variable, and so does fpmodel: {variable.name()} "
                "is solved for as a full matrix. State the structure as a constraint."
            )
    reduction = _ComplexPartsOnly()
    try:
        stated = cp.Problem(problem.objective, problem.constraints + zeros) if zeros else problem
        real_problem, inverse = reduction.apply(stated)
    except (AssertionError, NotImplementedError, TypeError) as error:
        raise ModelError(
            "cvxpy cannot rewrite this complex model over the reals: one of its atoms or constraints "
            "takes real arguments only."
        ) from error
    reduction.update_parameters(problem)
    for parameter, parts in reduction.canon_methods._parameters.items():
        if all(part is not None for part in parts) and not (parameter.is_hermitian() or parameter.sparse_idx):
            for part, value in zip(parts, _without_rounding(np.asarray(parameter.value)), strict=True):
                part.save_value(value)
    return real_problem, reduction, inverse
