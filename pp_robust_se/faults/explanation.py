"""A set of faults and flags that accounts for the readings, with its fit and its cost."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays import Floats
from ..metering.second_states import SecondStates, second_states
from ..settings import SETTINGS
from ..solver.residuals import Fit
from .chi2_test import fails_chi2_test
from .noise import automatic_threshold
from .plausibility import direction_costs, row_costs
from .screen import Screen
from .snapshot import Snapshot


@dataclass(frozen=True)
class Explanation:
    snapshot: Snapshot
    fit: Fit
    threshold: float
    is_tested: bool = True  # plain least squares tests no reading

    @cached_property
    def evidence(self) -> Fit:
        """The fit that tests the readings. It differs only where guesses are in use."""
        return self.fit.reweighted(self.snapshot.for_testing) if self.is_tested else self.fit

    @cached_property
    def flag_price(self) -> float:
        """What faults are priced against. A low threshold makes flags cheaper, but not faults."""
        automatic = automatic_threshold(int(self.snapshot.readings.sum()))
        return max(self.threshold**2, automatic**2, SETTINGS.least_flag_price)

    @property
    def is_suspicious(self) -> bool:
        """Whether there is anything for a fault to explain."""
        fit, freedom = self.evidence, self.snapshot.redundancy
        stands_out = fit.rejected.any() or np.sum(fit.normalised > SETTINGS.remarkable) > 1
        is_loose = fails_chi2_test(fit.squares, freedom, SETTINGS.false_alarm)
        return bool(np.isfinite(self.threshold) and (stands_out or is_loose))

    @cached_property
    def flag_worth(self) -> float:
        """What a fault earns for a flag that it explains. Where lone bad readings abound, two of
        them side by side are no sign of a common cause."""
        terminal = self.snapshot.model.function.terminal
        lone = np.sum(np.bincount(terminal[self.fit.rejected & ~self.snapshot.prior.excused]) == 1)
        rebate = 2 * float(np.log(max(lone / SETTINGS.few_flags, 1.0)))
        return max(self.threshold**2 - rebate, self.threshold**2 / 2)

    @cached_property
    def second_states(self) -> SecondStates:
        model, unobservable = self.snapshot.model, self.snapshot.observable.unobservable
        return second_states(model, self.fit, unobservable, self.fit.noise_scale)

    @cached_property
    def screen(self) -> Screen:
        """The test of further faults, which credits them with the flags that they explain."""
        return Screen(self.snapshot, self.evidence, self.flag_worth)

    @cached_property
    def own_costs(self) -> Floats:
        return self.costs(self.flag_worth)

    def costs(self, flag_worth: float) -> Floats:
        """Each node's part in −2 log posterior, without the prices of the faults."""
        fit, prior = self.evidence, self.snapshot.prior
        r, q = fit.residual / fit.noise_scale, fit.gain.row_variances
        costs = row_costs(prior.at_noise(fit.noise_scale), r, q, fit.side, flag_worth)
        model = self.snapshot.model
        by_node = np.bincount(model.function.terminal, costs, model.function.network.size)
        return np.nan_to_num(
            by_node + direction_costs(model, prior, fit.iterate.x), nan=1e12, posinf=1e12
        )

    @property
    def cost(self) -> float:
        """−2 log likelihood with the prices of flags and faults, to compare with other models."""
        fit, snapshot = self.evidence, self.snapshot
        prices = sum(fault.price + fault.misfit(fit) for fault in snapshot.faults)
        if (excused := snapshot.prior.excused).any():  # each costs 1, flagged or not
            kept = (fit.normalised[excused] / fit.noise_scale) ** 2
            prices -= np.sum(np.where(fit.rejected[excused], self.threshold**2, kept) - 1)
        return fit.cost(self.threshold) + prices
