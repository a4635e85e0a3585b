"""One snapshot's estimate, as arrays over the model's rows and nodes."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ..arrays import Floats, Ints, Mask
from ..faults import uncertainty
from ..faults.causes import causes
from ..faults.snapshot import Snapshot
from ..findings import Finding, Status
from ..metering.second_states import SecondStates, second_states
from ..model.metered_network import MeteredNetwork
from ..solver.problem import Iterate
from ..solver.residuals import Fit


@dataclass
class Solution:
    """`fit` is the least-squares fit behind the state, and `evidence` the one that judged the
    readings. They differ only where pseudo-measurements are in use."""

    snapshot: Snapshot
    end: Iterate
    fit: Fit
    evidence: Fit
    threshold: float
    objective: float
    lam: float | None = None
    findings: list[Finding] = field(default_factory=list)
    status: Status = Status.SUCCESS
    message: str = ""

    @property
    def model(self) -> MeteredNetwork:
        return self.snapshot.model

    @property
    def unobservable(self) -> Mask:
        """The nodes that are not observable."""
        return self.snapshot.observable.unobservable

    @property
    def x(self) -> Floats:
        return self.end.x

    @cached_property
    def voltages(self) -> Floats:
        """Nodes × (angle, magnitude); NaN where they are not observable."""
        return self._where_seen(self.model.function.states.coordinates(self.x))

    @cached_property
    def estimates(self) -> Floats:
        """h(x)."""
        return self.model.function.evaluate(self.x)

    @cached_property
    def residuals(self) -> Floats:
        return self.model.function.difference(self.fit.problem.values, self.estimates)

    @cached_property
    def causes(self) -> Ints:
        return causes(self.model, self.evidence)

    @cached_property
    def groups(self) -> Ints:
        return uncertainty.ambiguity_groups(self._alternatives, len(self.fit.rejected))

    @cached_property
    def noise_std(self) -> Floats:
        """Nodes × (angle, magnitude): what the noise and any second state leave open."""
        return self._node_std(0.0)

    @cached_property
    def second_states(self) -> SecondStates:
        return second_states(self.model, self.fit, self.unobservable, self.evidence.noise_scale)

    @property
    def std(self) -> Floats:
        """The same, widened by the other explanations and by any distance from the fit."""
        ambiguity_variances = uncertainty.ambiguity_variances(
            self.evidence, self._alternatives, self.groups
        )
        return self._node_std(ambiguity_variances + (self.x - self.fit.iterate.x) ** 2)

    @cached_property
    def _alternatives(self) -> Floats:
        testable, prior = self.snapshot.readings, self.snapshot.prior
        more = uncertainty.near_misses(self.evidence, testable, prior, self.threshold)
        return np.concatenate([self.evidence.alternatives, more])

    def _node_std(self, extra: Floats | float) -> Floats:
        linear = self.fit.gain.state_variances * self.evidence.noise_scale**2
        variances = linear + self.second_states.extra_variances + extra
        at_nodes = self.model.function.states.node_variances(np.maximum(variances, 0.0))
        return self._where_seen(np.sqrt(at_nodes))

    def _where_seen(self, by_block: Floats) -> Floats:
        return np.where(self.unobservable[:, None], np.nan, by_block[: len(self.unobservable)])
