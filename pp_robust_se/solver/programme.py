"""The paper's convex programme for one linearisation, as both back ends receive it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Mask
from .gain import Gain
from .jacobian import Jacobian
from .penalty import Penalty


class Optimum(NamedTuple):
    """The minimiser, and the Lagrange multiplier of each exact row."""

    x: Floats
    multipliers: Floats


@dataclass(frozen=True)
class LinearisedProgramme:
    """Minimise penalty((r − Hx)[noisy]) + ½ Σ dampingᵢ·(Hx)ᵢ², with (r − Hx)[exact] = 0."""

    jacobian: Jacobian
    residual: Floats
    penalty: Penalty
    noisy: Mask
    exact: Mask
    pinned: Mask
    damping: Floats

    def objective(self, x: Floats) -> float:
        change = self.jacobian @ x
        misfit = self.penalty.objective((self.residual - change)[self.noisy])
        return misfit + 0.5 * float(self.damping @ change**2)

    def least_squares(self) -> Optimum:
        """The optimum for λ ≤ 1 without damping, and the natural one if all of r fits in ε."""
        gain = Gain(self.jacobian, (self.noisy | self.exact).astype(float), self.pinned)
        x, pull = gain.fit(self.residual, refinements=1), np.zeros(len(self.residual))
        for _ in range(3 if self.exact.any() else 0):  # the method of multipliers
            pull += self.exact * (self.residual - self.jacobian @ x)
            x += gain.fit(self.residual + pull - self.jacobian @ x)
        size = np.linalg.norm((self.residual - self.jacobian @ x)[self.noisy])
        return Optimum(x, pull[self.exact] / size if size else pull[self.exact])


Backend = Callable[[LinearisedProgramme], Optimum]
