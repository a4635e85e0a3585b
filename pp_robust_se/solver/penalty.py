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
        """τ: the root of Σ min(rᵢ², τ²) = lam²τ², or of Σ min(rᵢ², τ²) = eps²."""
        squares = np.sort(r**2)
        inside = np.concatenate(([0.0], np.cumsum(squares)))  # with the k smallest unclipped
        clipped = np.arange(len(r), -1, -1)
        noise = inside[:-1] + clipped[:-1] * squares  # ‖z‖² if τ is the k-th smallest |r|
        if self.eps is not None:
            k = np.count_nonzero(noise < self.eps**2)
            return float(np.sqrt((self.eps**2 - inside[k]) / clipped[k])) if clipped[k] else np.inf
        if self.lam**2 >= np.count_nonzero(squares):
            return 0.0
        k = np.count_nonzero(noise >= self.lam**2 * squares)
        room = self.lam**2 - clipped[k]
        return float(np.sqrt(inside[k] / room if room > 0 else squares[k]))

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
