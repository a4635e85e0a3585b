"""The variance of the voltages and of the flows. This is the one place where it is put together:

variance = that of the fit, in which the sizes of the errors are free
         + the squared shift to each rival, times its probability
         + what a second state may add, where the meters do not prove this one
"""

from collections.abc import Iterable, Iterator
from itertools import chain
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..arrays import Floats, Ints, wrap_angle
from ..hypotheses.labels import unsure_labels
from ..priors import PRIORS
from ..search.posterior import doubts, unlikely_errors
from ..search.rivals import Rivals
from ..solver.gain import Gain
from ..solver.sparse import Entries, owners, rows_of
from ..solver.variances import variances_of
from .explanation import Explanation, remembered
from .flows import changes_of, flows_of, jacobian_of, total_loss

_LIKELY = 0.1  # the chance from which an error that the readings hint at counts, whatever its kind
_CAUTION = 3.0  # on the rate of hidden errors, whose tails are far heavier than a variance suggests
_NEGLIGIBLE = 1e-9  # the chance of a rival that adds nothing


class Spread(NamedTuple):
    """Standard deviations of each bus's (angle, magnitude), of the `Flows`, and of all losses."""

    voltages: Floats
    flows: Floats
    total_loss: float
    states: Floats  # of the search's own fit, in which the sizes of the errors are states too


class _Linear(NamedTuple):
    """A fit's gain, the flows' derivatives by its states, and the shifts to other explanations.

    Each shift is a step of the states, and what the flows change by beyond that.
    """

    gain: Gain
    jacobian: sp.csr_array
    shifts: Iterable[tuple[Floats, Floats | float]]


def spread_of(best: Explanation, others: Iterable[tuple[float, Explanation]]) -> Spread:
    """Return the uncertainty. The `others` are explanations on other models, with their chances."""
    model, flows, x = best.model, flows_of(best), best.fit.iterate.x
    gain, jacobian, shifts = _linearised(best)
    here, nodes, in_total = model.voltages_at(x), _nodes_of_flows(best), total_loss(model, flows)

    extra = model.function.states.node_variances(best.second_states.extra_variances)
    by_node = fit_variances(best, gain) + extra.clip(min=0.0)
    of_flows = variances_of(gain, jacobian, model.flow_std[nodes] ** 2)
    of_flows += 2 * np.nan_to_num(flows.values) ** 2 * best.second_states.nodes[nodes]
    of_total = float((slopes := in_total @ jacobian) @ gain.solve(slopes))
    of_states = np.maximum(gain.state_variances, 0.0)
    for step, beyond in chain(shifts, _to_other_labels(best, len(gain.lost))):
        change, of_states = jacobian @ step + beyond, of_states + step**2
        by_node += (model.voltages_at(x + step[: len(x)]) - here) ** 2
        of_flows, of_total = of_flows + change**2, of_total + (in_total @ change) ** 2

    by_bus = model.on_buses(np.where(best.unobservable[:, None], np.nan, by_node))
    for chance, other in ((chance, other) for chance, other in others if chance > _NEGLIGIBLE):
        shift = wrap_angle(other.model.on_buses(other.voltages) - model.on_buses(best.voltages))
        wider = other.model.on_buses(noise_std(other) ** 2) - model.on_buses(noise_std(best) ** 2)
        by_bus += chance * np.nan_to_num(shift**2 + wider.clip(min=0.0))
        change = np.nan_to_num(flows_of(other).at(flows.keys) - flows.values)
        of_flows += chance * change**2
        of_total += chance * (in_total @ change) ** 2

    _add_second_order(best, of_flows)
    of_flows = np.where(np.isnan(flows.values), np.nan, np.sqrt(of_flows))
    return Spread(np.sqrt(by_bus), of_flows, float(np.sqrt(max(of_total, 0.0))), np.sqrt(of_states))


def _linearised(best: Explanation) -> _Linear:
    """Return the search's own last fit if it has any error, and else the plain one."""
    x = best.fit.iterate.x
    to_optimum = [(best.x - x, 0.0)] if best.optimum else []  # which is not where the fit is
    if best.search is None:
        return _Linear(best.fit.gain, jacobian_of(best.model, x), to_optimum)
    found, sites, *_ = best.settled
    function = found.function

    rivals, chance = _rivals_in_variance(best)
    if not len(chance) and not best.has_errors:
        return _Linear(best.fit.gain, jacobian_of(best.model, x), to_optimum)

    # A parameter changes the flows of its own branch, also while the state stays.
    model, on_parameters = function.applied(found.iterate.x)[0], found.catalogue.on_parameters
    jacobian, direct = Entries.of(jacobian_of(model, found.x)), None
    columns = np.union1d(function.free, rivals.shifts.indices)
    columns = columns[np.diff(on_parameters.indptr)[columns] > 0]
    is_free = np.isin(columns, function.free)
    if len(columns):
        effects = function.effects(found.iterate.x, rows_of(on_parameters, columns))
        direct = changes_of(model, found.x, effects.on_ends, len(columns))
        row, column, value = Entries.of(direct)
        own = is_free[column]
        free = function.free.searchsorted(columns[column[own]])
        by_free = row[own], function.state_of_free[free], value[own] * function.spread[free]
        jacobian = Entries.joined(jacobian, Entries(*by_free))
    shape = len(flows_of(best).values), function.size

    def shifts() -> Iterator[tuple[Floats, Floats | float]]:
        yield np.pad(best.x - found.x - found.last_step[: len(x)], (0, function.size - len(x))), 0.0
        for shift in doubts(sites, found.modes, found.equations.diagonal, rivals, chance):
            beyond = 0.0 if direct is None else direct @ (shift[columns] * ~is_free)
            yield -found.gain.fit(shift @ found.effects), beyond

    return _Linear(found.gain, jacobian.matrix(shape), shifts())


def _rivals_in_variance(best: Explanation) -> tuple[Rivals, Floats]:
    """Return the rivals that the variance counts, and the chance of each.

    Most rivals only add one error that is too poorly checked to show. Such an error counts if
    others of its kind have been found, and is then as frequent as those were. A single error of
    the network does not raise the rate of its kind. So a snapshot without any sign of an error has
    the variance of weighted least squares.
    """
    found, sites, *_ = best.settled
    catalogue, rates, is_sound = found.catalogue, found.rates, found.modes == sites.sound
    is_reading = np.append(best.snapshot.readings, False)[catalogue.row_of_site]
    may_hide = (is_reading & is_sound)[owners(sites.mode)] & (rates.found[catalogue.kind] > 0)
    unlikely = unlikely_errors(found.equations, sites, np.flatnonzero(may_hide))
    rivals = Rivals.joined([best.posterior.rivals, unlikely])
    chance = np.append(best.posterior.chance, np.exp(-unlikely.rise / 2))

    mode = rivals.modes.indices[rivals.modes.indptr[:-1]]
    site, kind = sites.site_of(mode), catalogue.kind[mode]
    only_adds = (np.diff(rivals.modes.indptr) == 1) & is_sound[site]
    is_hinted = (chance > _LIKELY) & (rivals.misfit < -(PRIORS.remarkable**2))
    more = np.where(rates.found > 1, rates.underrated, rates.found)[kind]
    more = np.where(is_reading[site], _CAUTION * rates.underrated[kind], more)
    more = np.where(only_adds, np.maximum(more, is_hinted), 1.0)
    counted = np.flatnonzero((chance := more * chance / (1 + (more - 1) * chance)) > _NEGLIGIBLE)
    return rivals.take(counted), chance[counted]


def _to_other_labels(best: Explanation, states: int) -> Iterator[tuple[Floats, float]]:
    """Yield the shifts to the phase labels of single-phase meters that fit nearly as well."""
    for errors in unsure_labels(best.snapshot, best.fit):
        step = best.fit.gain.fit(errors)
        yield np.pad(step, (0, states - len(step))), 0.0


def _add_second_order(best: Explanation, variances: Floats) -> None:
    """A small flow has no one direction, so its size and losses vary more than a tangent says."""
    flows, network = flows_of(best), best.model.function.network
    (p, q, *of_sizes), sizes = flows.at_ends(variances), flows.at_ends(flows.values)[2:]
    for variance, size in zip(of_sizes, sizes, strict=True):
        variance += np.fmax(p + q - variance - size**2, 0.0) / 2
    through = (p + q).reshape(len(network.ends), network.width).sum(axis=1) / 2
    impedance = best.snapshot.as_read.model.function.network.series_impedance
    flows.losses(variances)[:] += (through * np.array([impedance.real, impedance.imag])) ** 2


def _nodes_of_flows(explanation: Explanation) -> Ints:
    model = explanation.model
    ends, of_elements = model.function.network.ends, model.elements[2].clip(0)
    return np.concatenate([*[ends.ravel()] * 4, *[ends[:, 0]] * 2, *[of_elements] * 2])


@remembered
def noise_std(explanation: Explanation) -> Floats:
    """Return nodes × (angle, magnitude): what the noise and any second state leave open."""
    extra = explanation.model.function.states.node_variances(
        explanation.second_states.extra_variances
    )
    std = np.sqrt(fit_variances(explanation, explanation.fit.gain) + extra.clip(min=0.0))
    return np.where(explanation.unobservable[:, None], np.nan, std)


def fit_variances(explanation: Explanation, gain: Gain) -> Floats:
    """Return the diagonal of G⁻¹ by node. An angle is taken against its slack, if that turns."""
    states, count = explanation.model.function.states, len(explanation.x)
    variances = states.node_variances(gain.state_variances[:count])[: states.nodes]
    areas = explanation.model.function.network.areas
    for slack, _ in explanation.model.turning:
        column = gain.solve(1.0 * (np.arange(len(gain.lost)) == 2 * slack))[:count]
        covariances = states.coordinates(column)[: states.nodes, 0]
        variances[:, 0] += (areas == areas[slack]) * (column[2 * slack] - 2 * covariances)
    return np.abs(variances)  # rounding makes one negative only beside others that are huge
