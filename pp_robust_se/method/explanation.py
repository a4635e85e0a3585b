"""One account of a snapshot: hypotheses, rejected readings, noise, and the fit under them."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import cached_property, wraps
from typing import TypeVar

import numpy as np

from ..arrays import Floats, Mask
from ..bad_data.snapshot import Snapshot
from ..findings import Finding
from ..hypotheses.hypothesis import Hypothesis
from ..metering.second_states import SecondStates, second_states
from ..model.metered_network import MeteredNetwork
from ..options import Options
from ..search.posterior import Posterior, posterior_of
from ..solver.problem import Iterate
from ..solver.residuals import Fit
from .loop import Settled

_Value = TypeVar("_Value")


@dataclass(frozen=True, eq=False)
class Explanation:
    """`objective` ranks any two of them.

    Attributes:
        snapshot: Under the hypotheses, and at the noise that was found.
        fit: Least squares on the readings that are not rejected.
        threshold: The normalised residual above which a reading is rejected.
        lam, findings: The λ of the programme that it started from, and any remark on that.
        optimum: Without refinement, the programme's own end and its value there.
        at_start: How badly the programme fitted the readings, before any search.
        search: The end of the search, with the rivals. Plain least squares has none.
        error_at: The hypothesis of each site that has one.
    """

    options: Options
    hypotheses: tuple[Hypothesis, ...]
    snapshot: Snapshot
    fit: Fit
    threshold: float
    lam: float | None = None
    findings: tuple[Finding, ...] = ()
    optimum: tuple[Iterate, float] | None = None
    at_start: float = np.inf
    search: Settled | None = None
    error_at: dict[int, Hypothesis] = field(default_factory=dict)

    @property
    def settled(self) -> Settled:
        """The end of the search, for callers that know there was one."""
        assert self.search is not None
        return self.search

    @property
    def remodelling(self) -> tuple[Hypothesis, ...]:
        """The hypotheses that have made the model on which the search ran."""
        return tuple(each for each in self.hypotheses if each.remodels)

    @property
    def has_errors(self) -> bool:
        """Whether the search has found any error, also one that is too slight for a flag."""
        return self.search is not None and (self.search.fit.modes != self.search.sites.sound).any()

    @property
    def model(self) -> MeteredNetwork:
        return self.snapshot.model

    @property
    def end(self) -> Iterate:
        """The state for the tables, and how its iteration ended."""
        return self.optimum[0] if self.optimum else self.fit.iterate

    @property
    def x(self) -> Floats:
        return self.end.x

    @property
    def unobservable(self) -> Mask:
        """The nodes that are not observable."""
        return self.snapshot.observable.unobservable

    def nodes_at(self, errors: Iterable[Hypothesis]) -> Mask:
        """Return the nodes that these errors touch."""
        is_touched = np.zeros(self.model.function.network.size, bool)
        for error in errors:
            is_touched[error.place(self.snapshot)] = True
        return is_touched

    @cached_property
    def voltages(self) -> Floats:
        """Nodes × (angle, magnitude); NaN where they are not observable."""
        return np.where(self.unobservable[:, None], np.nan, self.model.voltages_at(self.x))

    @cached_property
    def residuals(self) -> Floats:
        """y − h(x), per unit."""
        return self.model.function.difference(self.fit.problem.values, self.end.point.h)

    @cached_property
    def true_values(self) -> Floats:
        """What each row should read, per unit."""
        if not self.snapshot.pseudo.any():
            return self.end.point.h
        return self.model.function.evaluate(self.model.without_common_errors(self.x))

    @cached_property
    def second_states(self) -> SecondStates:
        return second_states(self.model, self.fit, self.unobservable)

    @cached_property
    def posterior(self) -> Posterior:
        """The rivals of the search, with their chances.

        Where a second state may fit, a change of the network may only make up for having taken the
        wrong one. To do without that change is then a rival at even odds.
        """
        fit, sites, rivals, *_ = self.settled
        of_network = [site for site, error in self.error_at.items() if error.is_model_error]
        if of_network and (is_open := self.second_states.nodes).any():
            places = (self.error_at[site].place(self.snapshot) for site in of_network)
            doubted = np.array(of_network)[[is_open[nodes].any() for nodes in places]]
            is_sound = np.isin(np.arange(len(sites.cost)), sites.sound[doubted])
            takes_back = (rivals.modes @ is_sound > 0) & (np.diff(rivals.modes.indptr) == 1)
            rivals = rivals._replace(rise=np.where(takes_back, 0.0, rivals.rise))
        return posterior_of(sites, fit.modes, rivals)

    @cached_property
    def unexplained(self) -> Mask:
        """The rows of net.measurement that are rejected, or that read alive on a dead element."""
        rows = self.snapshot.live_on_dead(self.threshold)
        rows[self.model.source] = self.fit.rejected[: len(self.model.source)]
        return rows


def remembered(function: Callable[[Explanation], _Value]) -> Callable[[Explanation], _Value]:
    """Work out a function of an explanation only once, as `cached_property` would."""

    @wraps(function)
    def lookup(explanation: Explanation) -> _Value:
        if (name := f"_{function.__name__}") not in vars(explanation):
            vars(explanation)[name] = function(explanation)
        return vars(explanation)[name]

    return lookup
