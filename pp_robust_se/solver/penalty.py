"""The programme's objective as a function of the residuals alone.

For given residuals r, the best noise z is r clipped to ±τ. So both forms of the programme are a
Huber fit that finds its own clip level τ.
"""

from dataclasses import dataclass

import numpy as np

from ..arrays import Floats


@dataclass(frozen=True)
class Penalty:
    """min over z of ‖r − z‖₁ + lam·‖z‖₂ or, where `eps` is given, of ‖r − z‖₁ with ‖z‖₂ ≤ eps."""

    lam: float = np.inf
    eps: float | None = None

    def clip_level(self, r: Floats) -> float:
        """τ: the root of Σ min(rᵢ², τ²) = lam²τ², or of Σ min(rᵢ², τ²) = eps².

        Both sides are piecewise linear in τ², so Newton's method ends on the root. It comes from
        above in the first form, and from below in the second.
        """
        squares, is_priced = r**2, self.eps is None
        if is_priced and self.lam**2 >= np.count_nonzero(squares):
            return 0.0
        budget = (self.eps or 0.0) ** 2
        if squares.sum() < budget:
            return np.inf
        level = np.inf if is_priced else 0.0
        while True:
            is_inside = squares <= level
            inside, clipped = float(squares @ is_inside), len(r) - np.count_nonzero(is_inside)
            room = self.lam**2 - clipped if is_priced else clipped
            root = (inside if is_priced else budget - inside) / room if room > 0 else level
            if not (root < level if is_priced else root > level):
                return float(np.sqrt(level))
            level = root

    def noise(self, r: Floats) -> Floats:
        """z."""
        level = self.clip_level(r)
        return np.clip(r, -level, level)

    def objective(self, r: Floats) -> float:
        z = self.noise(r)
        price = self.lam * np.linalg.norm(z) if self.eps is None and z.any() else 0.0
        return float(np.abs(r - z).sum() + price)


def automatic_lam(redundancy: int) -> float:
    """A λ that costs a few per cent on clean data and leaves room for very many errors."""
    return 0.7 * float(np.sqrt(max(redundancy, 1)))
