"""The factorised gain matrix G = HᵀWH, and the statistics that follow from it."""

from functools import cached_property

import numpy as np

from ..arrays import Floats, Ints, Mask, draws
from . import cholesky, givens, selected_inverse
from .jacobian import Jacobian

_WORST_CONDITION = 1e13  # of G with a unit diagonal; Cholesky then keeps 3 digits
_LARGE_TERMS = 1e7  # of a leverage; the rounding of smaller ones is below any variance that counts
_CANCELLATION = 1e12  # of such terms over a residual's variance, which then keeps 3 digits
_ROUNDING_PIVOT = 1e-26  # beside its diagonal; even rotations leave it no digit


class Gain:
    """G for one Jacobian and one set of weights. Pinned states are held where they are.

    `extra` adds a second term BᵀVB on the same pattern. A state is `lost` if the rows do not
    determine it or, with a `rank_tolerance`, if its pivot is that small beside its diagonal. The
    leverages of the `tested` rows are accurate even where they are nearly 1.
    """

    def __init__(
        self,
        jacobian: Jacobian,
        weights: Floats,
        pinned: Mask,
        extra: tuple[Jacobian, Floats] | None = None,
        rank_tolerance: float | None = None,
        tested: Mask | None = None,
    ) -> None:
        pattern = self.pattern = jacobian.pattern
        self.jacobian, self.weights = jacobian, weights
        self.tested = weights > 0 if tested is None else tested
        self.factor = np.zeros((len(pattern.columns.place), 4))
        terms = [(jacobian, weights)] + ([] if extra is None else [extra])
        for rows, row_weights in terms:
            cholesky.accumulate(pattern.terms, rows.values, row_weights, self.factor)
        self.diagonal = cholesky.diagonal(pattern, self.factor)
        if rank_tolerance is None:
            smallest = self.diagonal / _WORST_CONDITION
        else:
            smallest = rank_tolerance * np.repeat(self.diagonal.reshape(-1, 2).max(axis=1), 2)
        self.lost = np.zeros(len(pinned), bool)
        columns = pattern.columns, pattern.columns_at, pattern.order
        cholesky.factorise(*columns, pinned, smallest, self._slot(), self.factor, self.lost)
        if rank_tolerance is None and (self.lost.any() or not self._is_accurate()):
            roots = np.array([rows.scaled(np.sqrt(w)).values for rows, w in terms])
            smallest = _ROUNDING_PIVOT * self.diagonal
            self.lost = givens.factorise(self.pattern, roots, pinned, smallest, self.factor)

    def solve(self, b: Floats) -> Floats:
        b, x, room = np.ascontiguousarray(b), np.empty(len(b)), np.empty(len(b))
        cholesky.solve(self.pattern.columns, self.pattern.order, self.factor, b, room, x)
        return x

    def fit(self, r: Floats, refinements: int = 0) -> Floats:
        """The x that minimises Σ wᵢ(r − Hx)ᵢ². Refinement wins back what squaring H cost."""
        x = self.solve(self.jacobian.transposed_times(self.weights * r))
        for _ in range(refinements):
            x += self.fit(r - self.jacobian @ x)
        return x

    def unexplained(self, r: Floats, refinements: int = 0) -> Floats:
        """What is left of r after the fit."""
        return r - self.jacobian @ self.fit(r, refinements)

    @cached_property
    def row_variances(self) -> Floats:
        """qᵢ = hᵢᵀG⁻¹hᵢ, the variance of each fitted row. Its leverage is wᵢqᵢ."""
        pattern, h = self.pattern, self.jacobian.values
        q, terms = np.zeros((2, len(self.weights)))
        selected_inverse.quadratic_forms(pattern.terms, h, self.inverse, q, terms)
        rows = np.flatnonzero(terms > _LARGE_TERMS)
        spoilt = terms[rows] > _CANCELLATION * np.abs(1 - self.weights[rows] * q[rows])
        if len(rows := rows[spoilt & self.tested[rows]]):
            given = pattern.rows, pattern.columns, h, self.factor
            selected_inverse.stiff_forms(rows, *given, np.zeros(len(self.lost)), q)
        return q

    @property
    def state_variances(self) -> Floats:
        """The diagonal of G⁻¹."""
        return cholesky.diagonal(self.pattern, self.inverse)

    @property
    def log_determinant(self) -> float:
        """Over the states that are not held."""
        roots = cholesky.diagonal(self.pattern, self.factor)
        return -2 * float(np.log(roots[roots > 0]).sum())

    @cached_property
    def inverse(self) -> Floats:
        """The entries of G⁻¹ on the pattern of L."""
        pattern, z = self.pattern, np.zeros(self.factor.shape)
        selected_inverse.invert(pattern.columns, pattern.columns_at, self.factor, self._slot(), z)
        return z

    def _slot(self) -> Ints:
        """Room for `index_column`."""
        return np.empty_like(self.pattern.order)

    def _is_accurate(self) -> bool:
        """For noise u, x = L⁻ᵀu has the covariance G⁻¹. Rounding changes xᵀGx by about ε·Gᵢᵢxᵢ² at
        each state. Those errors are independent, so that their norm stands for the condition."""
        pattern, count = self.pattern, len(self.lost)
        noise, x = draws(count).copy(), np.empty(count)
        cholesky.solve(pattern.columns, pattern.order, self.factor, x[:0], noise, x)
        terms = self.diagonal * x**2
        return bool(terms @ terms <= _WORST_CONDITION**2)
