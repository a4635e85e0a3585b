"""The linear test of a hypothesis that is no site of the search: what would it save?

It says which other models are worth a start of their own, and gives a calibration its columns. With
the hypothesis's effect A on the residuals, fitting it saves b²/N, where b = AᵀPr and N = AᵀPA.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from ..arrays import Complexes, Floats
from ..bad_data.snapshot import Snapshot
from ..model.metered_network import MeteredNetwork
from ..model.parameters import Parameters
from ..solver.gain import Gain
from ..solver.residuals import Fit
from ..solver.sparse import from_entries

TANGENT_SLACK = 0.3  # the share by which the screen may err on a large effect
_MOST_REJECTED = 0.1  # of the readings; more are seldom bad on their own


@dataclass(frozen=True, eq=False)
class Screen:
    """The present fit, as the families of hypotheses see it.

    Attributes:
        base_penalty: What a hypothesis costs, before the surcharge of its family.
        has_failed: Whether the fit is no estimate, so that no tangent can be trusted.
        is_suspicious: Whether there is anything for a hypothesis to explain.
        doubts_model: Whether the fit has succeeded, but has needed a named error or fits loosely.
    """

    snapshot: Snapshot
    fit: Fit
    base_penalty: float
    threshold: float
    has_failed: bool = False
    is_suspicious: bool = False
    doubts_model: bool = False

    @property
    def model(self) -> MeteredNetwork:
        return self.snapshot.model

    @property
    def x(self) -> Floats:
        return self.fit.iterate.x

    @property
    def std(self) -> Floats:
        return self.fit.problem.std

    @cached_property
    def voltage(self) -> Complexes:
        return self.model.function.voltages(self.x)

    @property
    def is_broken(self) -> bool:
        """Whether so much is amiss that a tangent may not show an error of the whole model."""
        is_torn = self.fit.rejections > _MOST_REJECTED * self.snapshot.readings.sum()
        return bool(self.has_failed or is_torn or self.snapshot.noise.max() > 1)

    @property
    def worth(self) -> float:
        """What a hypothesis earns for each gross error that it explains."""
        return min(self.threshold**2, 1e12)

    @cached_property
    def gain(self) -> Gain:
        """Each rejected reading is back in the fit, at the weight that makes it cost its `worth`.
        So a hypothesis gets credit for the rejections that it explains, wherever they are."""
        fit, rows = self.fit, np.flatnonzero(self.fit.rejected)
        if self.has_failed or not len(rows):
            return fit.gain
        weights, q = fit.gain.weights.copy(), fit.gain.row_variances[rows]
        weights[rows] = 1 / np.maximum(fit.residual[rows] ** 2 / self.worth - q, 1.0)
        return fit.problem.gain(fit.iterate.point, weights)

    @cached_property
    def residual(self) -> Floats:
        if self.gain is self.fit.gain:
            return self.fit.residual
        return self.gain.unexplained(self.fit.residual, refinements=1)

    @cached_property
    def pull(self) -> Floats:
        """P·r: the weighted residuals."""
        return self.gain.weights * self.residual

    def at_learnt_noise(self, savings: Floats) -> Floats:
        """Return what these savings come to if the noise that was learnt then falls with them."""
        noise, freedom = self.snapshot.noise.max(), self.snapshot.redundancy
        if noise == 1:
            return savings
        left = np.maximum(1 - savings / max(float(self.pull @ self.residual), freedom), noise**-2)
        return np.maximum(savings, -freedom * np.log(left))

    def saving(self, errors: Floats) -> tuple[float, float]:
        """Return the multiple of these errors of the rows that fits best, and what it saves."""
        left = self.gain.unexplained(errors / self.std)
        b, normal = left @ self.pull, self.gain.weights @ left**2 + 1e-100
        return float(b / normal), float(self.at_learnt_noise(np.array(b**2 / normal)))

    def of_parameters(self, combinations: sp.csr_array) -> sp.csr_array:
        """Return combinations × rows: the effects of these sums of `Parameters`, in std_dev."""
        parameters = Parameters(self.model)
        effects = parameters.effects(self.model, np.zeros(parameters.count), self.x, combinations)
        case, row, value = effects.on_rows
        shape = combinations.shape[0], len(self.std)
        return from_entries(value.real / self.std[row], case, row, shape)
