"""The answer for one snapshot. It is frozen: reading it estimates nothing again."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays import Complexes, Floats, Ints
from ..bad_data.causes import GROSS, causes
from ..findings import Finding, Status
from ..hypotheses.devices import MeterError
from ..model.network import Network
from .contests import Contest, Searched
from .explanation import Explanation
from .rivals import alternatives_of, final_contests, rivals_of
from .status import state_findings, status_of
from .uncertainty import Spread, ambiguity_groups, spread_of
from .verdicts import Verdict, verdicts_of


@dataclass(frozen=True)
class Estimate:
    """The explanations that the search has found, and what follows from them.

    Attributes:
        best: The explanation in the tables.
        likeliest: The same, unless some of its hypotheses are only reported.
        first: That by single bad readings alone.
        contests: Those behind the likeliest.
        verdicts: One for each hypothesis that gets a finding.
        groups: For each row, a number shared with those that it cannot be told from; else −1.
        spread: The standard deviations, if they were asked for.
    """

    status: Status
    message: str
    best: Explanation
    likeliest: Explanation
    first: Explanation
    contests: list[Contest]
    verdicts: list[Verdict]
    groups: Ints
    spread: Spread | None

    @property
    def findings(self) -> list[Finding]:
        """All but those of the verdicts."""
        std = self.spread.voltages if self.spread and not self.best.optimum else None
        of_state = state_findings(self.best, std) if self.status is Status.SUCCESS else []
        return [*self.best.findings, *of_state]

    @cached_property
    def phasors(self) -> Complexes:
        """The voltage of each node; NaN where it is not observable."""
        angle, magnitude = self.best.voltages.T
        return magnitude * np.exp(1j * angle)

    @cached_property
    def network(self) -> Network:
        """The network under the hypotheses, with the impedances that a tolerance has set free."""
        return self.best.model.function.network_at(self.best.x)

    @cached_property
    def busbar_powers(self) -> Complexes:
        """What each busbar draws, per unit and without its constant admittances."""
        model, voltage = self.best.model, self.phasors
        drawn = -self.network.powers_fed(voltage)
        shares = model.function.states.coordinates(self.best.x)[len(drawn) :][
            : model.division.shares
        ]
        return model.division.busbar @ np.concatenate([drawn, shares @ [1, 1j]])

    @cached_property
    def meter_errors(self) -> list[MeterError]:
        best = self.best
        errors = (each for each in best.hypotheses if isinstance(each, MeterError))
        return [each.as_fitted(best.snapshot, best.fit) for each in errors]

    @cached_property
    def normalised(self) -> Floats:
        """The normalised residuals. A corrected reading is compared, as read, with the estimate."""
        best, fit = self.best, self.best.fit
        as_read = best.model.function.difference(
            best.snapshot.as_read.problem.values, best.end.point.h
        )
        normalised = fit.normalised.copy()
        for rows, values, *_ in (each.on(best.snapshot) for each in self.meter_errors):
            if values is not None:
                spread = fit.problem.std[rows] * np.sqrt(1 + np.abs(fit.gain.row_variances[rows]))
                left = normalised[rows] * fit.rejected[rows]
                normalised[rows] = np.maximum(np.abs(as_read[rows]) / spread, left)
        return normalised

    @cached_property
    def causes(self) -> Ints:
        """An index into CAUSES for each bad row, and −1 for the others."""
        best = self.best
        found = causes(best.model, best.fit)
        for hypothesis in (each for each in best.hypotheses if each.cause != GROSS):
            rows = hypothesis.on(best.snapshot).rows
            is_bad = (found[rows] >= 0) | (self.normalised[rows] > best.threshold)
            found[rows[is_bad]] = hypothesis.cause
        return np.where(best.snapshot.pseudo, -1, found)


def conclude(
    first: Explanation, found: Searched, used: Searched, with_uncertainty: bool
) -> Estimate:
    """Return the estimate from what was `found`, with the tables from what may be `used`."""
    likeliest, best = found[0], used[0]
    status, message = status_of(best)
    contests = final_contests(*found)
    in_use = contests if best is likeliest else final_contests(*used)
    contests = [each.named for each in contests]
    groups, spread = np.full(len(best.fit.rejected), -1), None
    if status is Status.SUCCESS and with_uncertainty:
        alternatives = alternatives_of(best, [each.named for each in in_use])
        groups = ambiguity_groups(alternatives, len(groups))
        spread = spread_of(best, alternatives, groups, rivals_of(best, first, in_use))
    verdicts = verdicts_of(contests, {each.key for each in best.hypotheses})
    return Estimate(status, message, best, likeliest, first, contests, verdicts, groups, spread)
