"""One snapshot's estimate, as arrays over the model's rows and nodes."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from .arrays import Floats, Ints, Mask
from .diagnosis import uncertainty
from .diagnosis.causes import causes
from .diagnosis.fit import Fit
from .diagnosis.observability import View
from .diagnosis.plausibility import Prior
from .findings import Finding, Status
from .model.case import Case


@dataclass
class Solution:
    """`fit` is the least-squares fit behind the state, and `evidence` the one that judged the
    readings. They differ only where pseudo-measurements are in use."""

    case: Case
    view: View
    prior: Prior
    x: Floats
    fit: Fit
    evidence: Fit
    threshold: float
    no_current: Mask  # angle readings left out, because their current is too small to have one
    iterations: int
    objective: float
    lam: float | None
    status: Status = Status.SUCCESS
    message: str = ""
    findings: list[Finding] = field(default_factory=list)

    @cached_property
    def voltages(self) -> Floats:
        """Nodes × (angle, magnitude); NaN where they are not observable."""
        return self._where_seen(self.case.function.states.coordinates(self.x))

    @cached_property
    def estimates(self) -> Floats:
        """h(x)."""
        return self.case.function.evaluate(self.x)

    @cached_property
    def residuals(self) -> Floats:
        return self.case.function.difference(self.fit.problem.values, self.estimates)

    @cached_property
    def causes(self) -> Ints:
        return causes(self.case, self.evidence)

    @cached_property
    def groups(self) -> Ints:
        return uncertainty.ambiguity_groups(self._rivals, len(self.fit.aside))

    @cached_property
    def noise_std(self) -> Floats:
        """Nodes × (angle, magnitude): what the noise alone leaves open."""
        return self._node_std(0.0)

    @property
    def std(self) -> Floats:
        """The same, widened by the other explanations and by any distance from the fit."""
        doubt = uncertainty.doubt(self.evidence, self._rivals, self.groups)
        return self._node_std(doubt + (self.x - self.fit.iterate.x) ** 2)

    @cached_property
    def _rivals(self) -> Floats:
        judged = self.evidence.problem.noisy & self.case.is_reading
        more = uncertainty.near_misses(self.evidence, judged, self.prior, self.threshold)
        return np.concatenate([self.evidence.rivals, more])

    def _node_std(self, extra: Floats | float) -> Floats:
        variances = self.fit.gain.state_variances * self.evidence.noise_scale**2 + extra
        at_nodes = self.case.function.states.node_variances(np.maximum(variances, 0.0))
        return self._where_seen(np.sqrt(at_nodes))

    def _where_seen(self, by_block: Floats) -> Floats:
        blind = self.view.blind
        return np.where(blind[:, None], np.nan, by_block[: len(blind)])
