"""One snapshot's estimate, as arrays over the model's rows and nodes."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ..arrays import Complexes, Floats, Ints, Mask
from ..faults import uncertainty
from ..faults.causes import GROSS, causes
from ..faults.diagnosis import Diagnosis
from ..faults.explanation import Explanation
from ..faults.fault import Fault
from ..faults.line_data import price_of_tolerance
from ..faults.snapshot import Snapshot
from ..findings import Finding, ModelError, Status
from ..model.metered_network import MeteredNetwork, Role
from ..model.network import Network
from ..solver.problem import Iterate
from ..solver.residuals import Fit


@dataclass
class Solution:
    explanation: Explanation
    end: Iterate  # the explanation's own, unless the state is a mean or the programme's optimum
    objective: float
    lam: float | None = None
    findings: list[Finding] = field(default_factory=list)
    status: Status = Status.SUCCESS
    message: str = ""
    errors: list[ModelError] = field(default_factory=list)
    diagnosis: Diagnosis = field(default_factory=Diagnosis)
    cheapest: Explanation | None = None  # which may hold faults that are too unsure to apply
    with_flags_alone: Explanation | None = None
    convention_price: float = 0.0
    rough_cost: float = np.inf  # at the programme's state

    @property
    def snapshot(self) -> Snapshot:
        return self.explanation.snapshot

    @property
    def fit(self) -> Fit:
        return self.explanation.fit

    @property
    def evidence(self) -> Fit:
        return self.explanation.evidence

    @property
    def threshold(self) -> float:
        return self.explanation.threshold

    @cached_property
    def cost(self) -> float:
        """To compare with the solutions of other models."""
        if self.status is not Status.SUCCESS:
            return np.inf
        cheapest = self.cheapest or self.explanation
        return cheapest.cost + price_of_tolerance(cheapest) + self.convention_price

    @property
    def tolerance(self) -> float:
        is_prior = self.model.meters.role == Role.IMPEDANCE
        return float(self.model.std[is_prior].max(initial=0.0))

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
    def phasors(self) -> Complexes:
        """The same as complex numbers."""
        return np.where(self.unobservable, np.nan, self.model.function.voltages(self.x))

    @cached_property
    def network(self) -> Network:
        """With the estimated impedances, if there is a tolerance."""
        return self.model.function.network_at(self.x)

    @cached_property
    def busbar_powers(self) -> Complexes:
        """What each busbar draws, per unit and without its constant admittances."""
        division, voltage = self.model.division, self.phasors
        drawn = -voltage * np.conj(self.network.node_currents @ voltage)
        shares = self.model.function.states.coordinates(self.x)[len(drawn) :][: division.shares]
        return division.busbar @ np.concatenate([drawn, shares @ [1, 1j]])

    @property
    def estimates(self) -> Floats:
        """h(x)."""
        return self.end.point.h

    @cached_property
    def residuals(self) -> Floats:
        return self.model.function.difference(self.fit.problem.values, self.estimates)

    @cached_property
    def reference_offsets(self) -> Floats:
        """What a fault of the reference adds to each reading."""
        offsets, as_read = np.zeros(len(self.estimates)), self.snapshot.as_read.problem.values
        for fault in self.snapshot.faults:
            if fault.corrected is not None and fault.is_of_model:
                offsets[fault.rows] = as_read[fault.rows] - fault.corrected
        return offsets

    @cached_property
    def residuals_as_read(self) -> Floats:
        """Before any device's readings were corrected."""
        values = self.snapshot.as_read.problem.values - self.reference_offsets
        return self.model.function.difference(values, self.estimates)

    @cached_property
    def meter_faults(self) -> list[Fault]:
        return [fault for fault in self.snapshot.faults if not fault.is_of_model]

    @cached_property
    def normalised(self) -> Floats:
        """At the noise found. A corrected reading is compared, as read, with the estimate."""
        fit = self.evidence
        normalised = fit.normalised.copy()
        for rows in (fault.rows for fault in self.meter_faults if fault.corrected is not None):
            spread = fit.problem.std[rows] * np.sqrt(1 + np.abs(fit.gain.row_variances[rows]))
            as_read = np.abs(self.residuals_as_read[rows]) / spread
            normalised[rows] = np.maximum(as_read, normalised[rows] * fit.rejected[rows])
        return normalised / fit.noise_scale

    @cached_property
    def causes(self) -> Ints:
        """An index into CAUSES for each bad row, and −1 for the others."""
        found = causes(self.model, self.evidence)
        for fault in (own for own in self.snapshot.faults if own.cause != GROSS):
            is_bad = found[fault.rows] >= 0
            if fault.corrected is not None and not fault.is_of_model:
                is_bad |= self.normalised[fault.rows] > self.threshold
            found[fault.rows[is_bad]] = fault.cause
        return found

    @cached_property
    def groups(self) -> Ints:
        return uncertainty.ambiguity_groups(self._alternatives, len(self.fit.rejected))

    @cached_property
    def noise_std(self) -> Floats:
        """Nodes × (angle, magnitude): what the noise and any second state leave open."""
        return self._node_std(0.0)

    @property
    def std(self) -> Floats:
        """The same, widened by the other explanations and by any distance from the fit."""
        of_flags = uncertainty.ambiguity_variances(self.evidence, self._alternatives, self.groups)
        return self._node_std(
            of_flags + self.diagnosis.extra_variances() + (self.x - self.fit.iterate.x) ** 2
        )

    @cached_property
    def _alternatives(self) -> Floats:
        testable, prior = self.snapshot.readings, self.snapshot.prior
        more = uncertainty.near_misses(self.evidence, testable, prior, self.threshold)
        return np.concatenate([self.evidence.alternatives, more, self.diagnosis.links])

    def _node_std(self, extra: Floats | float) -> Floats:
        linear = self.fit.gain.state_variances * self.evidence.noise_scale**2
        variances = linear + self.explanation.second_states.extra_variances + extra
        at_nodes = self.model.function.states.node_variances(np.maximum(variances, 0.0))
        return self._where_seen(np.sqrt(at_nodes))

    def _where_seen(self, by_block: Floats) -> Floats:
        return np.where(self.unobservable[:, None], np.nan, by_block[: len(self.unobservable)])
