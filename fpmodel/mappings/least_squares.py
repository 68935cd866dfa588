"""The mappings of Slavakis and Yamada's Example A.4, whose fixed points minimise ‖A z − b‖.

Each is T z = z − Aᵀ N (A z − b). N is M⁻¹ where M exists; only its action on the range of A matters.
"""

import math
from functools import cached_property

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from ..linear.arrays import Array
from ..linear.kkt import KKT
from ..linear.spectrum import largest_eigenvalue
from ..linear.timings import CALL, SPARSE_ENTRY
from .base import AffineSet, Mapping
from .factorised import Projection

LARGEST_DECOMPOSITION = 3000


def scaled_rows(affine_set: AffineSet) -> sp.csr_array:
    """A, acting on the scaled variables and copies."""
    copies = -sp.eye_array(affine_set.height, affine_set.copies)
    whole = sp.hstack([affine_set.matrix.all_sparse(), copies], format="csr")
    return sp.csr_array(whole @ sp.diags_array(np.sqrt(affine_set.steps)))


def squared_row_norms(affine_set: AffineSet) -> Array:
    return np.asarray(scaled_rows(affine_set).power(2).sum(axis=1))


def needs_entries(affine_set: AffineSet) -> str | None:
    return "a matrix-free operator has no rows to read" if math.isinf(affine_set.map.entries) else None


class LeastSquaresLandweber(Mapping):
    """(A4a) to the letter: one M = (ϱ/μ) I for all rows."""

    name = "landweber"

    def __init__(self, affine_set: AffineSet, mu: float = 1.0, rho: float | None = None) -> None:
        super().__init__(affine_set)
        self.mu, self.given_rho = mu, rho

    @cached_property
    def squared_norm(self) -> float:
        return largest_eigenvalue(self.set.gram, self.set.height, 1e-6)

    @property
    def rho(self) -> float:
        return self.given_rho or self.squared_norm or 1.0

    def solve(self, residual: Array) -> Array:
        return self.mu / self.rho * residual

    def describe(self) -> str:
        return f"M = (ϱ/μ) I, with μ = {self.mu:g} and ϱ = {self.rho:.4g} ≥ ‖A‖²"


class Pseudoinverse(Mapping):
    """(A4b): the projection z − A†(A z − b), by singular values, so dependent rows need no softening."""

    name = "pseudoinverse"

    @classmethod
    def objection(cls, affine_set: AffineSet) -> str | None:
        if affine_set.height * affine_set.size > LARGEST_DECOMPOSITION**2:
            return f"a dense {affine_set.height:,} × {affine_set.size:,} matrix is too large to decompose"
        return needs_entries(affine_set) or super().objection(affine_set)

    @property
    def cost(self) -> float:
        return 5 * CALL + SPARSE_ENTRY * self.set.height * min(self.set.height, self.size)

    @property
    def setup_cost(self) -> float:
        return SPARSE_ENTRY * self.set.height * self.size * min(self.set.height, self.size)

    @cached_property
    def _range(self) -> tuple[Array, Array]:
        """An orthonormal basis of the range of A, and the eigenvalues of A Aᵀ along it."""
        basis, gains, _ = scipy.linalg.svd(scaled_rows(self.set).toarray(), full_matrices=False)
        kept = gains > 1e-11 * gains[0]
        return basis[:, kept], gains[kept] ** 2

    def solve(self, residual: Array) -> Array:
        basis, values = self._range
        # Aᵀ drops what is outside the range, but there it adds up to a proof that the rows conflict.
        outside = 1 / values.max() if values.size else 1.0
        return basis @ ((1 / values - outside) * (basis.T @ residual)) + outside * residual

    def describe(self) -> str:
        return "the projection z − A†(A z − b), by a singular value decomposition of A"


class GramPseudoinverse(Pseudoinverse):
    """(A4c): the same projection as z − G†(G z − Aᵀb), from G = AᵀA, which is the smaller for a tall A."""

    name = "gram-pseudoinverse"

    @classmethod
    def objection(cls, affine_set: AffineSet) -> str | None:
        if affine_set.size > LARGEST_DECOMPOSITION:
            return f"a dense matrix of order {affine_set.size:,} is too large to decompose"
        return super().objection(affine_set)

    @cached_property
    def _range(self) -> tuple[Array, Array]:
        rows = scaled_rows(self.set).toarray()
        values, vectors = scipy.linalg.eigh(rows.T @ rows)
        # Squaring has halved the digits, so the rows' span is read with a margin, and then made exact.
        span = vectors[:, values > 1e-15 * values[-1]]
        basis, gains, _ = scipy.linalg.svd(rows @ span, full_matrices=False)
        kept = gains > 1e-11 * gains.max(initial=0.0)
        return basis[:, kept], gains[kept] ** 2

    def describe(self) -> str:
        return "the projection z − G†(G z − Aᵀb), by the eigenvectors of G = AᵀA"


class LeastSquaresResolvent(Projection):
    """(A4d) to the letter: the prox of γ‖A z − b‖²/2, so M = A Aᵀ + I/γ on every row."""

    name = "resolvent"
    exact = False

    def __init__(self, affine_set: AffineSet, gamma: float = 1000.0) -> None:
        super().__init__(affine_set)
        self.gamma = gamma

    @cached_property
    def _system(self) -> KKT:
        system = KKT(self.set.matrix)
        system.factor(1 / self.set.x_steps, self.set.copy_steps + 1 / self.gamma)
        return system

    def describe(self) -> str:
        return f"M = A Aᵀ + I/γ, with γ = {self.gamma:g}"


class RowProjections(Mapping):
    """(A4e): the mean of the projections onto the rows' hyperplanes, weighted by squared row norms."""

    name = "row-projections"

    def __init__(self, affine_set: AffineSet, beta: float = 1.0) -> None:
        super().__init__(affine_set)
        self.beta = beta

    @classmethod
    def objection(cls, affine_set: AffineSet) -> str | None:
        return needs_entries(affine_set) or super().objection(affine_set)

    @cached_property
    def _gains(self) -> Array | float:
        return self.beta / (squared_row_norms(self.set).sum() or 1.0)

    def solve(self, residual: Array) -> Array:
        return self._gains * residual

    def describe(self) -> str:
        return f"the rows' projections, weighted by their squared norms and relaxed by β = {self.beta:g}"


class WeightedRowProjections(RowProjections):
    """The mean of the projections onto the rows' hyperplanes, with any weights."""

    def __init__(self, affine_set: AffineSet, theta: float = 1.0, weights: Array | None = None) -> None:
        super().__init__(affine_set)
        self.theta, self.shares = theta, weights

    @property
    def planes(self) -> int:
        return self.set.height

    def _over(self, squares: Array) -> Array:
        """θ ω / ‖normal‖² for each hyperplane. One without a normal is the whole space."""
        shares = 1 / self.planes if self.shares is None else self.shares
        return self.theta * shares / np.where(squares > 0, squares, squares.max() or 1.0)

    @cached_property
    def _gains(self) -> Array:
        return self._over(squared_row_norms(self.set))

    def describe(self) -> str:
        return f"the mean of the projections onto {self.planes:,} hyperplanes, relaxed by θ = {self.theta:g}"


class NormalProjections(WeightedRowProjections):
    """(A4f): the mean of the projections onto the hyperplanes of the normal equations G z = Aᵀb."""

    name = "normal-projections"

    @property
    def planes(self) -> int:
        return self.size

    @property
    def cost(self) -> float:
        return 2 * self.set.map.cost + super().cost

    @cached_property
    def _gains(self) -> Array:
        rows = scaled_rows(self.set)
        columns, squares = sp.csc_array(rows), np.zeros(self.size)
        # G may be too large to hold, so its columns come a batch at a time.
        for first in range(0, self.size, 256):
            batch = columns[:, first : first + 256]
            gram = rows.T @ (batch.toarray() if 10 * batch.nnz > math.prod(batch.shape) else batch)
            squares[first : first + 256] = (gram * gram).sum(axis=0)
        return self._over(squares) * self.set.steps

    def solve(self, residual: Array) -> Array:
        return self.set.product(self._gains * self.set.adjoint(residual))

    def describe(self) -> str:
        return f"{super().describe()}; they are the normal equations'"
