"""The factorised gain matrix G = HᵀWH, and the statistics that follow from it."""

from functools import cached_property

import numpy as np

from ..arrays import Floats, Mask
from . import cholesky, selected_inverse
from .jacobian import Jacobian

ROUNDING_PIVOT = 1e-15  # a pivot this small beside its diagonal entry holds no correct digit


class Gain:
    """G for one Jacobian and one set of weights. Pinned states are held where they are.

    `extra` adds a second term BᵀVB on the same pattern. With a `rank_tolerance`, a state whose
    pivot is that small beside its block's diagonal is counted as `lost`.
    """

    def __init__(
        self,
        jacobian: Jacobian,
        weights: Floats,
        pinned: Mask,
        extra: tuple[Jacobian, Floats] | None = None,
        rank_tolerance: float | None = None,
    ) -> None:
        self.jacobian, self.weights, self.pattern = jacobian, weights, jacobian.pattern
        self.factor = np.zeros((len(self.pattern.below), 4))
        cholesky.accumulate(self.pattern, jacobian.values, weights, self.factor)
        if extra is not None:
            cholesky.accumulate(self.pattern, extra[0].values, extra[1], self.factor)
        self.diagonal = cholesky.diagonal(self.pattern, self.factor)
        if rank_tolerance is None:
            smallest = ROUNDING_PIVOT * self.diagonal
        else:
            smallest = rank_tolerance * np.repeat(self.diagonal.reshape(-1, 2).max(axis=1), 2)
        self.lost = cholesky.factorise(self.pattern, self.factor, pinned, smallest)

    def solve(self, b: Floats) -> Floats:
        return cholesky.solve(self.pattern, self.factor, b)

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
        return selected_inverse.quadratic_forms(self.pattern, self.jacobian.values, self._inverse)

    @property
    def state_variances(self) -> Floats:
        """The diagonal of G⁻¹."""
        return cholesky.diagonal(self.pattern, self._inverse)

    @cached_property
    def _inverse(self) -> Floats:
        return selected_inverse.invert(self.pattern, self.factor)
