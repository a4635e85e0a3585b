"""The programme's objective as a function of the residuals alone.

For given residuals r, the best noise z is r clipped to ±τ. So both forms of the programme are a
Huber fit that finds its own clip level τ.
"""

import math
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

        Both sides are linear in τ² between one rᵢ² and the next.
        """
        squares = np.sort(r * r)
        sums = squares.cumsum()
        at_each = sums + squares * np.arange(len(r) - 1.0, -1, -1)  # the left side, at τ² = rᵢ²
        if self.eps is None:
            if self.lam**2 >= len(r) - squares.searchsorted(0.0, "right"):
                return 0.0
            fewest = len(r) + 1 - math.ceil(self.lam**2)  # which rounding could undercut
            inside = np.maximum(np.count_nonzero(at_each >= self.lam**2 * squares), fewest)
            return float(np.sqrt(sums[inside - 1] / (self.lam**2 - (len(r) - inside))))
        inside = np.count_nonzero(at_each < self.eps**2)
        left = self.eps**2 - (sums[inside - 1] if inside else 0.0)
        return float(np.sqrt(left / (len(r) - inside))) if inside < len(r) else np.inf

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
