"""The answer for one snapshot. It is frozen: reading it estimates nothing again."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse.csgraph import dijkstra

from ..arrays import Complexes, Floats, Ints
from ..bad_data.causes import GROSS, causes
from ..findings import Finding, Status
from ..hypotheses.devices import MeterError
from ..hypotheses.hypothesis import Hypothesis
from ..model.network import Network
from .diagnosis import Blame, Verdict, blame_of, chances_of, verdicts_of
from .explanation import Explanation
from .status import state_findings, status_of
from .uncertainty import Spread, spread_of


@dataclass(frozen=True)
class Estimate:
    """The explanations that were found, and what follows from them.

    Attributes:
        best: The explanation in the tables.
        likeliest: The same, unless some of its hypotheses are only reported.
        verdicts: One for each error of the likeliest, and for each close rival of those.
        spread: The standard deviations, if they were asked for.
        remarks: Findings on the search itself.
    """

    status: Status
    message: str
    best: Explanation
    likeliest: Explanation
    verdicts: list[Verdict]
    spread: Spread | None
    remarks: tuple[Finding, ...] = ()

    @cached_property
    def blame(self) -> Blame:
        return blame_of(self.best)

    @property
    def findings(self) -> list[Finding]:
        """The findings that name no error: those on the programme, and those on the state."""
        std = self.spread.voltages if self.spread and not self.best.optimum else None
        of_state = state_findings(self.best, std) if self.status is Status.SUCCESS else []
        return [*self.best.findings, *self.remarks, *of_state]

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
        return [each for each in self.best.hypotheses if isinstance(each, MeterError)]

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

    def size_std(self, site: int) -> float:
        """Return the standard deviation of the one free value of a site that has an error."""
        if self.spread is None or self.best.search is None:
            return np.nan
        function = self.best.settled.fit.function
        free = function.free.searchsorted(self.best.settled.sites.column[site])
        return float(self.spread.states[function.state_of_free[free]] * function.spread[free])

    def explained_by(self, error: Hypothesis) -> Ints:
        """Return the rows of net.measurement that are flagged only because this error of the model
        is not applied. Among several such errors, a row goes to the nearest."""
        best, likeliest = self.best, self.likeliest
        positions = np.flatnonzero(best.unexplained & ~likeliest.unexplained)
        errors = [each for each in likeliest.hypotheses if each.is_model_error]
        places = [each.place(best.snapshot) for each in errors]
        if len(errors) == 1 or not all(map(len, places)):
            return positions
        distances = [
            dijkstra(best.model.function.network.adjacency, indices=each, min_only=True)
            for each in places
        ]
        nearest = np.argmin(distances, axis=0)[
            best.model.function.terminal[best.model.row_of[positions]]
        ]
        return positions[nearest == errors.index(error)]


def conclude(
    best: Explanation,
    likeliest: Explanation,
    others: Sequence[Explanation],
    admits: Callable[[Hypothesis], bool],
    with_uncertainty: bool,
) -> Estimate:
    """Return the estimate with the tables of `best`. The `others` were found on other models."""
    (status, message), spread = status_of(best), None
    if status is Status.SUCCESS and with_uncertainty:
        rivals = zip(chances_of(best, others), others, strict=True) if best is likeliest else ()
        spread = spread_of(best, rivals)
    has_state = status_of(likeliest)[0] is Status.SUCCESS
    verdicts = verdicts_of(best, likeliest, others, admits) if has_state else []
    return Estimate(status, message, best, likeliest, verdicts, spread)
