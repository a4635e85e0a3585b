"""One account of a snapshot: hypotheses, rejected readings, noise, and the fit under them."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property, wraps
from typing import TypeVar

import numpy as np

from ..arrays import Floats, Mask
from ..bad_data.snapshot import Change, Snapshot
from ..findings import Finding
from ..hypotheses.hypothesis import Hypothesis
from ..metering.second_states import SecondStates, second_states
from ..model.metered_network import MeteredNetwork, Role
from ..options import Options
from ..search.posterior import Posterior, posterior_of
from ..solver import least_squares
from ..solver.problem import Iterate, Problem
from ..solver.rank import find_rank
from ..solver.residuals import Fit
from .loop import Settled

_Value = TypeVar("_Value")
_UNBIASED = 30.0  # on the spread of an unknown injection, so that its prior pulls on no reading
_ADRIFT = 10.0  # times the spread of its error, by which the fit without a reading may move it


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
        settled: The end of the search, with the rivals. Plain least squares has none.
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
    settled: Settled | None = None
    error_at: dict[int, Hypothesis] = field(default_factory=dict)

    @property
    def remodelling(self) -> tuple[Hypothesis, ...]:
        """The hypotheses that have made the model on which the search ran."""
        return tuple(each for each in self.hypotheses if each.remodels)

    @property
    def has_errors(self) -> bool:
        """Whether the search has found any error, also one that is too slight for a flag."""
        return self.settled is not None and bool(
            (self.settled.fit.modes != self.settled.sites.sound).any()
        )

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
        assert self.settled is not None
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


def corrected(
    settled: Settled, remodelling: tuple[Hypothesis, ...], options: Options
) -> Explanation:
    """Return the explanation at which a search has settled, as a plain fit on the corrected model.

    The errors keep the sizes that were found. A reading that the search doubts is rejected if its
    normalised residual is above the threshold. Otherwise it counts in full, so that a snapshot
    without flags or findings gets the estimate of weighted least squares.
    """
    found, threshold = settled.fit, settled.fit.catalogue.context.threshold
    catalogue, snapshot = found.catalogue, found.snapshot
    error_at = {}
    for site in np.flatnonzero(catalogue.has_name[found.modes]).tolist():
        if error := catalogue.hypothesis(found.modes[site], found.values):
            error_at[site] = error

    is_loose, is_tested = found.doubted | (found.loosening > 1), snapshot.readings | snapshot.pseudo
    rejected = is_loose & is_tested & (found.normalised > threshold)
    is_shared = (found.loosening > 1) & ~found.doubted & snapshot.readings  # as in a stale station
    rejected |= is_shared & (np.abs(found.residual[: len(is_shared)]) * found.loosening > threshold)
    rejected |= snapshot.readings & snapshot.prior.impossible & found.doubted
    stays_loose = (found.loosening > 1) & ~rejected & ~(found.doubted & snapshot.readings)
    for site, error in list(error_at.items()):
        change = error.on(snapshot)
        if error.is_of_meters and change.only_excuses and not rejected[change.rows].any():
            stays_loose[change.rows] = False
            del error_at[site]

    # The rest of a stale station, an unknown injection and a far forecast stay as loose as found.
    errors = tuple(dict.fromkeys(error_at.values()))
    changes = [each.on(snapshot) for each in errors]
    if len(rows := np.flatnonzero(stays_loose)):
        std = snapshot.as_read.problem.std * found.loosening
        std[snapshot.model.meters.role == Role.ZERO] *= _UNBIASED
        changes += [Change(rows, std=std[rows], frees=True)]
    snapshot = snapshot.changed(changes) if changes else snapshot

    problem = _determined(snapshot, found.x)
    fit = least_squares.fit(problem, found.x, rejected, *options.limits)
    # Readings that only checked each other cannot all go. They stay, as loose as they were found.
    gaps = (fit.iterate.point.h - found.iterate.point.h[: len(rejected)]) / problem.std
    is_needed = rejected & snapshot.readings & (np.abs(gaps) > _ADRIFT * found.loosening)
    if is_needed.any():
        rows, std = np.flatnonzero(is_needed), snapshot.as_read.problem.std * found.loosening
        snapshot = snapshot.changed([*changes, Change(rows, std=std[rows])])
        problem, rejected = _determined(snapshot, found.x), rejected & ~is_needed
        fit = least_squares.fit(problem, found.x, rejected, *options.limits)
    # The search's own fit is rough, so a close call may come out the other way in the end.
    is_acquitted = (
        rejected & found.doubted & ~snapshot.prior.impossible & (fit.normalised < threshold)
    )
    if (is_acquitted := is_acquitted & snapshot.readings & (fit.normalised > 0)).sum() == 1:
        fit = least_squares.fit(problem, fit.iterate.x, rejected & ~is_acquitted, *options.limits)
    iterations = min(max(fit.iterate.iterations, settled.iterations), options.limits[1])
    fit = replace(fit, iterate=replace(fit.iterate, iterations=iterations))
    hypotheses = *(each.as_fitted(snapshot, fit) for each in remodelling), *errors
    return Explanation(
        options, hypotheses, snapshot, fit, threshold, settled=settled, error_at=error_at
    )


def _determined(snapshot: Snapshot, x: Floats) -> Problem:
    """Return a snapshot's problem, with any state held that an open branch leaves undetermined.

    The search has put such a state where the branch would have it, with a very wide variance.
    """
    problem = snapshot.problem
    if snapshot.model is snapshot.as_read.model or snapshot.model.function.network.strength.all():
        return problem
    rank = find_rank(problem.linearise(x).jacobian, problem.active, problem.pinned)
    return replace(problem, pinned=rank.pinned)


def remembered(function: Callable[[Explanation], _Value]) -> Callable[[Explanation], _Value]:
    """Work out a function of an explanation only once, as `cached_property` would."""

    @wraps(function)
    def lookup(explanation: Explanation) -> _Value:
        if (name := f"_{function.__name__}") not in vars(explanation):
            vars(explanation)[name] = function(explanation)
        return vars(explanation)[name]

    return lookup
