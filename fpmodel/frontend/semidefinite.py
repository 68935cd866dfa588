"""Gives cvxpy's verdict on a quad_form's matrix by Cholesky, where that settles it.

cvxpy would ask ARPACK, which can take minutes on a semidefinite matrix and then fail.
"""

from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.affine.wraps import nsd_wrap, psd_wrap
from cvxpy.atoms.quad_form import QuadForm
from cvxpy.settings import EIGVAL_TOL
from scipy.sparse.linalg import ArpackError

from ..errors import ModelError
from .naming import short_name

# An eigenvalue this far below zero, relative to the diagonal, is not rounding.
CLEARLY_NEGATIVE = 1e-10


def settle_quadratics(items: list[Any]) -> None:
    stack, seen = list(items), set()
    while stack:
        node = stack.pop()
        if isinstance(node, QuadForm):
            _settle(node.args[1])
        elif isinstance(node, cp.perspective):
            stack.append(node.f)
        for arg in node.args:
            if getattr(arg, "args", None) and id(arg) not in seen:
                seen.add(id(arg))
                stack.append(arg)


def _settle(matrix: Any) -> None:
    stack = [matrix]
    while stack:
        node = stack.pop()
        if not isinstance(node, psd_wrap | nsd_wrap):
            stack += node.args
        square = node.ndim == 2 and node.shape[0] == node.shape[1] > 1
        if not (isinstance(node, cp.Constant) and square):
            continue
        if not np.isfinite(node.value.tocoo().data if sp.issparse(node.value) else node.value).all():
            raise ModelError(f"The matrix {short_name(node)} of a quad_form holds NaN or infinity.")
        for remembered, ask, sign in (("_psd_test", node.is_psd, 1.0), ("_nsd_test", node.is_nsd, -1.0)):
            if getattr(node, remembered) is None and node.is_hermitian():
                setattr(node, remembered, _verdict(node.value, sign))
                try:
                    ask()
                except (ArpackError, RuntimeError):  # it has no verdict, and Cholesky found a fault
                    setattr(node, remembered, False)


def _verdict(matrix: Any, sign: float) -> bool | None:
    """Whether no eigenvalue of sign · matrix is below cvxpy's bound; None where only rounding says no."""
    diagonal = sign * np.real(matrix.diagonal())
    if diagonal.min() < -EIGVAL_TOL:
        return False
    matrix = matrix if sign > 0 else -matrix
    if _is_definite(matrix, EIGVAL_TOL):
        return True
    return None if _is_definite(matrix, 2 * EIGVAL_TOL + CLEARLY_NEGATIVE * diagonal.max()) else False


def _is_definite(matrix: Any, shift: float) -> bool:
    size = matrix.shape[0]
    if sp.issparse(matrix) and size > 500 and not np.iscomplexobj(matrix):
        import qdldl

        try:
            shifted = sp.csc_matrix(sp.triu(matrix + shift * sp.eye_array(size)))
            return bool((qdldl.Solver(shifted, upper=True).factors()[1] > 0).all())
        except (RuntimeError, ValueError):
            return False
    try:
        np.linalg.cholesky((matrix.toarray() if sp.issparse(matrix) else matrix) + shift * np.eye(size))
    except np.linalg.LinAlgError:
        return False
    return True
