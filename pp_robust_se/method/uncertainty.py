"""The variance of the voltages and of the flows. This is the one place where it is put together:

variance = that of the fit, G⁻¹
         + what a second state may add, where the meters do not prove this one
         + that of the hypotheses' own parameters, and of their place
         + K·D·Kᵀ, for errors that are too poorly checked to show
         + half the squared shifts by other readings that may as well be the bad ones
         + the squared shifts to rival explanations, by their odds
"""

from collections.abc import Iterable, Iterator
from functools import reduce
from itertools import chain
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.special import expit, logit

from ..arrays import Floats, Ints, draws, wrap_angle
from ..hypotheses import branches, labels, taps
from ..hypotheses.screen import Screen
from ..model.metered_network import Role
from ..model.quantities import is_flow
from ..priors import PRIORS
from ..solver.graph import components
from ..solver.variances import variances_of
from .explanation import Explanation, remembered
from .flows import flows_of, jacobian_of
from .sizes import doubts

_SOLVES = 8  # among which the alternatives are divided
_TELLING = 10.0  # std_dev; a smaller error would not move the state by much


class Rival(NamedTuple):
    """Another explanation beside ours.

    Attributes:
        chance: Its posterior probability, or that at each node if it is one of several places.
        wider: By bus, how much larger its own variances are than ours.
    """

    chance: Floats | float
    ours: Explanation
    other: Explanation
    wider: Floats | float = 0.0


class Spread(NamedTuple):
    """Standard deviations: by bus of (angle, magnitude), and by entry of the `Flows`."""

    voltages: Floats
    flows: Floats


def spread_of(
    best: Explanation, alternatives: Floats, groups: Ints, rivals: Iterable[Rival]
) -> Spread:
    model, x, flows, jacobian = best.model, best.fit.iterate.x, flows_of(best), jacobian_of(best)
    here, count = model.voltages_at(x), 2 * model.function.network.size

    def squares(step: Floats) -> Floats:
        shifts = np.append(model.voltages_at(x + step) - here, jacobian @ step)
        return np.square(shifts, out=shifts)

    variances = np.append(noise_std(best) ** 2, _of_fitted_flows(best, jacobian))
    screen = Screen(best.snapshot, best.fit, hypotheses=best.hypotheses)
    to_optimum = [best.x - x] if best.optimum else []  # the programme's optimum is not the fit
    for step in chain(to_optimum, doubts(screen, best.hypotheses), _unseen_errors(best, screen)):
        variances += squares(step)
    variances += (
        reduce(np.maximum, map(squares, _steps_to(best, alternatives, groups)), 0 * variances) / 2
    )

    misplaced = sum(each.misplacement(best.snapshot, best.fit) for each in best.hypotheses)
    by_bus = model.on_buses(variances[:count].reshape(-1, 2) + misplaced)
    of_flows = variances[count:]
    for chance, ours, other, wider in rivals:
        shift = other.model.on_buses(other.voltages) - ours.model.on_buses(ours.voltages)
        chances = np.broadcast_to(chance, count // 2)
        by_bus += model.on_buses(chances)[:, None] * np.nan_to_num(wrap_angle(shift) ** 2 + wider)
        gaps = flows_of(other).at(flows.keys) - flows_of(ours).at(flows.keys)
        of_flows += chances[_nodes_of_flows(best)] * np.nan_to_num(gaps**2)
    return Spread(np.sqrt(by_bus), np.where(np.isnan(flows.values), np.nan, np.sqrt(of_flows)))


def _of_fitted_flows(best: Explanation, jacobian: sp.csr_array) -> Floats:
    """Return the variances that the noise leaves, and a second state's other direction."""
    flows, nodes = flows_of(best), _nodes_of_flows(best)
    variances = variances_of(best.fit.gain, jacobian, best.model.flow_std[nodes] ** 2)
    (p, q, *of_sizes), sizes = flows.split(variances)[0], flows.split(flows.values)[0][2:]
    for variance, size in zip(of_sizes, sizes, strict=True):  # a small flow has no one direction
        variance += np.fmax(p + q - variance - size**2, 0.0) / 2
    return variances + 2 * np.nan_to_num(flows.values) ** 2 * best.second_states.nodes[nodes]


def _nodes_of_flows(explanation: Explanation) -> Ints:
    model = explanation.model
    return np.concatenate(
        [*[model.function.network.ends.ravel()] * 4, *[model.elements[2].clip(0)] * 2]
    )


@remembered
def noise_std(explanation: Explanation) -> Floats:
    """Return nodes × (angle, magnitude): what the noise and any second state leave open."""
    extra = explanation.model.function.states.node_variances(
        explanation.second_states.extra_variances
    )
    std = np.sqrt(np.maximum(fit_variances(explanation) + extra, 0.0))
    return np.where(explanation.unobservable[:, None], np.nan, std)


def fit_variances(explanation: Explanation) -> Floats:
    """Return the diagonal of G⁻¹ by node. An angle is taken against its slack, if that turns."""
    states, gain = explanation.model.function.states, explanation.fit.gain
    variances = states.node_variances(gain.state_variances)
    areas = explanation.model.function.network.areas
    for slack, _ in explanation.model.turning:
        column = gain.solve(1.0 * (np.arange(len(gain.lost)) == 2 * slack))
        covariances = states.coordinates(column)[: states.nodes, 0]
        variances[:, 0] += (areas == areas[slack]) * (column[2 * slack] - 2 * covariances)
    return variances


def wider_variances(other: Explanation, best: Explanation, alternatives: Floats) -> Floats:
    """Return nodes × (angle, magnitude): the variance that a rival's fit has beyond ours.

    Where the rival rejects a reading that we keep, another may as well be the bad one. Each of
    those `alternatives` would move its state, and half the largest squared shift is added.
    """
    model, x, rejected = other.model, other.fit.iterate.x, other.fit.rejected
    new = alternatives[(rejected & ~best.fit.rejected)[alternatives[:, 0].astype(int)]]
    steps = _steps_to(other, new, ambiguity_groups(new, len(rejected)))
    squares = ((model.voltages_at(x + step) - model.voltages_at(x)) ** 2 for step in steps)
    wider = (fit_variances(other) - fit_variances(best)).clip(0.0)
    return wider + reduce(np.maximum, squares, 0 * wider) / 2


def _unseen_errors(best: Explanation, screen: Screen) -> Iterator[Floats]:
    """Yield steps whose squares add up to the variance from errors that may not have shown.

    Kept readings are taken to be wrong as often, and by as much, as those that did show. So are
    taps and impedances, once the model has shown more than one error.
    Errors with random signs share a solve.
    """
    fit, snapshot = best.fit, best.snapshot
    errors = np.zeros((_SOLVES, len(fit.rejected)))
    # Some exports have 0 for no meter, so zeros are a class of their own.
    value, flows = snapshot.prior.value, snapshot.readings & is_flow(best.model.function.kind)
    is_other = (value != 0) & ~snapshot.prior.impossible & snapshot.readings
    # A reading is not off by much more than itself and a usual flow, as a wrong unit would be.
    usual = np.median(np.append(np.abs(value[flows]), 0.0))
    largest = np.where(value != 0, np.abs(value) + max(usual, 3 * _TELLING), np.inf)
    for alike, is_bad in ((is_other, screen.unexplained), (flows & (value == 0), fit.rejected)):
        if len(shown := fit.residual[alike & is_bad]):
            rows = np.flatnonzero(alike & ~fit.rejected)
            given = fit.residual[rows], fit.variance[rows].clip(0.0)
            errors[:, rows] = _drawn_errors(*given, shown, largest[rows])
    changes = [each.on(snapshot).branches for each in best.hypotheses if each.is_model_error]
    if (more := sum(len(each) > 0 for each in changes) - 1) > 0:
        others = np.setdiff1d(np.arange(len(best.model.equipment.table)), np.concatenate(changes))
        for effects, size in (
            (taps.ratio_effects(screen, others), PRIORS.tap_error),
            (branches.impedance_effects(screen, others), PRIORS.log_factor),
        ):
            errors += (
                _drawn_errors(*screen.normal_equations(effects), np.full(more, size)) @ effects
            )
    # What a whole feeder has beyond its forecasts, such as unknown PV, is not spread evenly.
    common = snapshot.pseudo * (best.true_values - best.end.point.h) / fit.problem.std
    if (is_far := (np.abs(common) > 1) & (best.model.meters.role != Role.COMMON)).any():
        errors[:, is_far] += common[is_far] * np.sign(draws(_SOLVES, int(is_far.sum())))
    errors += labels.unsure_labels(screen, _SOLVES)
    if errors.any():
        yield from (fit.gain.fit(each) / np.sqrt(_SOLVES) for each in errors)


def _drawn_errors(
    b: Floats, normal: Floats, shown: Floats, largest: Floats | float = np.inf
) -> Floats:
    """Return solves × cases: the root of each one's expected squared error, with a random sign.

    A case has the normal equation `normal`·error = `b`, and the errors that have `shown` give the
    prior: a share of all cases is wrong, by a Gaussian amount.
    """
    variance = np.minimum(np.quantile(shown**2, 0.75), np.square(largest))
    spread = 1 + variance * normal
    rate = len(shown) / (np.sum(1 - 1 / np.sqrt(spread)) + 2 * len(shown))
    chance = expit(logit(rate) + (b**2 * variance / spread - np.log(spread)) / 2)
    squares = chance * ((b * variance / spread) ** 2 + variance / spread)
    return np.sqrt(squares) * np.sign(draws(_SOLVES, len(b)))


def near_misses(explanation: Explanation) -> Floats:
    """Return, as alternatives, the kept readings that are poorly checked and may well be bad too.

    They are only looked for in a snapshot that is known to hold bad readings.
    """
    fit, snapshot = explanation.fit, explanation.snapshot
    has_bad = (fit.rejected & snapshot.readings).any()
    rows = np.flatnonzero(snapshot.readings & ~fit.rejected & ~fit.critical & has_bad)
    variance = fit.variance[rows]
    value = snapshot.prior.value[rows]
    idle = snapshot.model.meters.idle
    error = fit.residual[rows] / variance
    suspect = fit.normalised[rows] ** 2 > explanation.threshold**2 - PRIORS.ambiguous_within
    idle_values = np.abs(snapshot.prior.value[snapshot.readings & idle])
    if len(idle_values) and np.quantile(idle_values, 0.75) < PRIORS.remarkable:  # they are empty
        may_be_zero = idle[rows] & (np.abs(value - error) * np.sqrt(variance) < PRIORS.remarkable)
        suspect, error = suspect | may_be_zero, np.where(may_be_zero, value, error)
    return np.column_stack([rows, rows, error])[suspect & (np.abs(error) > _TELLING)]


def ambiguity_groups(alternatives: Floats, rows: int) -> Ints:
    """Return a number for each set of rows that are linked as alternatives, and −1 for the rest."""
    group = np.full(rows, -1)
    if len(alternatives):
        members, pairs = np.unique(alternatives[:, :2].astype(int), return_inverse=True)
        near, far = pairs.reshape(-1, 2).T
        group[members] = components(near, far, len(members))
    return group


def _steps_to(best: Explanation, alternatives: Floats, groups: Ints) -> Iterator[Floats]:
    """Yield how the state moves with the alternatives. Groups lie apart, and so share a solve."""
    fit, error = best.fit, np.zeros(len(best.fit.rejected))
    np.maximum.at(error, alternatives[:, 1].astype(int), np.abs(alternatives[:, 2]))
    rows = np.flatnonzero((error > 0) & ~fit.rejected)
    rows = rows[np.argsort(groups[rows], kind="stable")]
    error[rows] *= np.sign(draws(len(rows)))
    for turn in range(min(len(rows), _SOLVES)):
        wrong = np.zeros(len(error))
        wrong[rows[turn::_SOLVES]] = error[rows[turn::_SOLVES]]
        yield fit.gain.fit(wrong)
