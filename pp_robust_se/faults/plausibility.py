"""What is known about a reading before any other reading is consulted."""

from itertools import product
from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Ints, Mask, median, quantile
from ..kernels import kernel, subkernel
from ..model.accuracy import is_flow
from ..model.metered_network import MeteredNetwork
from ..model.rows import Kind
from ..settings import SETTINGS
from ..solver.by_reference import by_reference
from ..solver.problem import Problem
from .causes import GROSS, usual_cause, usual_causes

_BINS, _REACH = 200, 5.0  # of a density, and the spreads that it covers on each side


@by_reference
class Prior(NamedTuple):
    """For each row, with values counted in its standard deviations."""

    value: Floats
    nominal: Floats  # at rest: 1 pu for a voltage, else 0
    drop_per_std: Floats  # the voltage drop that a value of one std_dev would cause
    impossible: Mask  # no grid could produce the value
    idle: Mask  # expected to read zero
    centre: Floats  # of what the other bus meters of its kind read
    spread: Floats  # about that centre; inf where there is no telling
    direction: Floats  # of a bus's P: 1 with loads alone, −1 with generators alone, else 0
    excused: Mask  # a fault of its device has paid for its flag
    customers: Ints  # the row of `densities` that tells what meters like it read; −1 if none
    densities: Floats  # see `_density`
    usual_discount: float = SETTINGS.usual_cause_discount  # on a flag whose error is a usual fault

    def at_noise(self, scale: Floats | float) -> "Prior":
        if isinstance(scale, float) and scale == 1:
            return self
        in_std = {
            name: getattr(self, name) / scale for name in ("value", "nominal", "centre", "spread")
        }
        return self._replace(drop_per_std=self.drop_per_std * scale, **in_std)

    def of_rows(self, rows: Ints) -> "Prior":
        *by_row, densities, discount = self
        return Prior._make([*(np.asarray(own)[rows] for own in by_row), densities, discount])

    def with_unknown_rows(self, value: Floats) -> "Prior":
        """Further rows with these values, of which nothing is known."""
        *by_row, densities, discount = self
        given: dict[str, Floats | float] = {"value": value, "spread": np.inf, "customers": -1}
        longer = [
            np.append(own, np.full(len(value), given.get(name, 0), own.dtype))
            for name, own in zip(self._fields, map(np.asarray, by_row), strict=False)
        ]
        return Prior._make([*longer, densities, discount])

    def with_values(self, value: Floats) -> "Prior":
        """With some readings corrected."""
        is_far = _is_too_far(value - self.nominal, self.drop_per_std)
        impossible = np.where(value == self.value, self.impossible, is_far)
        return self._replace(value=value, impossible=impossible)

    def discount_given(self, flagged: Ints, r: Floats, q: Floats) -> float:
        """Where most flags so far fit a usual fault, the next one very likely does too."""
        usual = np.count_nonzero(usual_causes(self.value[flagged], r[flagged], q[flagged]))
        odds = (usual + 1) / (len(flagged) - usual + 1)
        return SETTINGS.usual_cause_discount + 3 * float(np.log(max(odds, 1.0)))


def drops_per_std(model: MeteredNetwork) -> Floats:
    """std_dev/|admittance| for a flow, std_dev for a voltage, and else 0."""
    function, kind = model.function, model.function.kind
    matrix = function.coefficients
    on_nodes = np.abs(matrix.data) ** 2 * (matrix.indices < function.network.size)
    admittance = np.sqrt(np.add.reduceat(on_nodes, matrix.indptr[:-1]))
    spans_branch = np.add.reduceat(on_nodes > 0, matrix.indptr[:-1], dtype=int) > 1
    telling = spans_branch & is_flow(kind)
    return model.std * np.where(telling, 1 / np.where(telling, admittance, 1.0), kind == Kind.V)


def prior_for(model: MeteredNetwork, problem: Problem, drop_per_std: Floats) -> Prior:
    value, reads, idle = problem.values / problem.std, model.function.reads, model.meters.idle
    on_bus = problem.noisy & model.meters.on_bus
    centre, spread = np.zeros(len(value)), np.full(len(value), np.inf)
    if (on_bus & ~idle).any():  # the net lists its loads, so its empty buses are likely empty
        spread[on_bus & idle] = SETTINGS.least_spread
    customers, densities = np.full(len(value), -1), np.zeros((2, _BINS + 1))
    for power, is_idle in product((Kind.P, Kind.Q), (True, False)):
        alike = np.flatnonzero(on_bus & reads[power] & (idle == is_idle))
        if len(alike) >= SETTINGS.least_population:
            centre[alike] = middle = median(own := value[alike])
            spread[alike] = max(1.5 * median(np.abs(own - middle)), SETTINGS.least_spread)
        # The customers of a feeder are alike, as the buses of a transmission grid are not.
        if (
            model.function.network.phases > 1
            and len(alike) >= SETTINGS.least_customers
            and not is_idle
        ):
            customers[alike] = power - Kind.P
            densities[power - Kind.P] = _density((value - centre)[alike] / spread[alike])
    direction = np.sign(model.directions)[model.function.terminal] * (on_bus & reads[Kind.P])
    nominal = reads[Kind.V] / problem.std
    impossible = _is_too_far(value - nominal, drop_per_std)
    impossible |= reads[Kind.I] & (value < 0)
    return Prior(
        value,
        nominal,
        drop_per_std,
        impossible,
        idle,
        centre,
        spread,
        direction,
        np.zeros(len(value), bool),
        customers,
        densities,
    )


def _is_too_far(offset: Floats, drop_per_std: Floats) -> Mask:
    """On a very weak branch, the noise alone would take an impossible drop."""
    size = np.abs(offset)
    return (size * drop_per_std > SETTINGS.impossible_drop) & (size > SETTINGS.largest_noise)


def _density(z: Floats) -> Floats:
    """A kernel estimate in bins around the centre, and last the peak that one reading adds."""
    counts = np.histogram(z, _BINS, (-_REACH, _REACH))[0].astype(float)
    width, peak = (
        2 * _REACH / _BINS,
        1 / (len(z) * SETTINGS.customer_bandwidth * np.sqrt(2 * np.pi)),
    )
    apart = (
        width * np.subtract.outer(np.arange(_BINS), np.arange(_BINS)) / SETTINGS.customer_bandwidth
    )
    return peak * np.append(np.exp(-(apart**2) / 2) @ counts, 1.0)


def credibility(model: MeteredNetwork, prior: Prior, readings: Mask) -> Floats:
    """A row scale for the programme, below 1 for values that are impossible or outlandish.

    A factor of 1000 on a reading of high leverage would drag the state further than any
    linearisation could bring it back from.
    """
    flows = readings & is_flow(model.function.kind)
    size = np.where(flows, np.abs(prior.value), 0.0)
    limit = SETTINGS.outlandish_flow * max(quantile(size[flows], 0.8), 1.0) if flows.any() else 1.0
    return np.where(
        readings & prior.impossible, SETTINGS.impossible_scale, limit / np.maximum(size, limit)
    )


def direction_costs(model: MeteredNetwork, prior: Prior, x: Floats) -> Floats:
    """For each node, the cost of feeding where the net has only loads, or the reverse. Where a
    meter reads that power, its own row bears the cost."""
    function = model.function
    voltage = function.voltages(x)
    fed = (voltage * np.conj(function.network_at(x).node_currents @ voltage)).real
    fed[function.terminal[prior.direction != 0]] = 0.0
    return 2 * np.log1p((fed * model.directions / SETTINGS.clear_direction).clip(min=0.0) ** 2)


def row_costs(prior: Prior, r: Floats, q: Floats, side: Floats, price: float) -> Floats:
    """r² for a kept row and the price for a flagged one, plus its `implausibility`."""
    costs = np.zeros(len(r))
    _row_costs(prior, r, q, side, float(price), costs)
    return costs


@kernel
def _row_costs(
    prior: Prior,
    r: Floats,
    q: Floats,
    side: Floats,
    price: float,
    costs: Floats,
) -> None:
    for k in range(len(r)):
        if side[k] != 0:
            costs[k] = price if side[k] > 0 else r[k] ** 2
            if side[k] < 0 and prior.excused[k]:  # it might as well be flagged
                costs[k] += 1 - r[k] ** 2 / max(1 - q[k], SETTINGS.critical_variance)
            costs[k] += implausibility(prior, k, r[k], q[k], side[k] > 0, price)


@subkernel
def implausibility(prior: Prior, j: int, r: float, q: float, flagged: bool, price: float) -> float:
    """−2 log prior of row j's true value t and of its error: (drop/usual drop)², plus
    2·log(1 + (t − centre)²/(spread² + q)), plus the like for a power against its usual direction,
    less the discount on a flag with a usual cause."""
    true, spread = prior.value[j] - r, prior.spread[j]
    cost = ((true - prior.nominal[j]) * prior.drop_per_std[j] / SETTINGS.usual_drop) ** 2
    # A Cauchy law: odd values are rare, not ruled out.
    likelihood = 1 / (1 + (true - prior.centre[j]) ** 2 / (spread**2 + abs(q)))
    if prior.customers[j] >= 0:  # mostly the density of the others, as far as t is known that well
        place = ((true - prior.centre[j]) / spread + _REACH) / (2 * _REACH) * _BINS
        density, near = prior.densities[prior.customers[j]], 0.0
        if 0 <= place < _BINS:
            own = density[_BINS] * np.exp(-((r / spread / SETTINGS.customer_bandwidth) ** 2) / 2)
            near = max(density[int(place)] - own, 0.0)
        share = (1 - SETTINGS.odd_customers) / (1 + (q / spread**2) ** 2)
        likelihood += share * (np.pi * near - likelihood)
    likelihood /= 1 + (min(true * prior.direction[j], 0.0) / SETTINGS.clear_direction) ** 2
    cost -= 2 * np.log(likelihood) if likelihood != 1 else 0.0
    if not flagged:
        return cost
    if prior.excused[j]:
        return cost - price + 1  # kept, it would cost 1 on average
    is_usual = usual_cause(prior.value[j], r, q, SETTINGS.forecast_error) != GROSS
    return cost - prior.usual_discount * is_usual
