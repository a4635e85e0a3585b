"""What is known about a reading before any other reading is consulted."""

from itertools import product
from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Ints, Mask
from ..kernels import kernel, subkernel
from ..model.metered_network import MeteredNetwork, Role
from ..model.quantities import Kind, is_flow
from ..priors import PRIORS
from ..solver.by_reference import by_reference
from ..solver.problem import Problem
from ..solver.residuals import CRITICAL_VARIANCE
from .causes import FAR_FEEDER, FAR_FORECAST, GROSS, usual_cause, usual_causes

_USUAL_DROP, _FAR_FORECAST, _FAR_FEEDER = PRIORS.usual_drop, PRIORS.far_forecast, PRIORS.far_feeder
_LARGEST_NOISE = 5.0  # std_dev; noise is larger once in two million
_LEAST_POPULATION = 8  # of bus readings, to learn what is usual from
_LEAST_SPREAD = 2.0  # std_dev, about that; noise alone gives 1
_CLEAR_DIRECTION = 5.0  # std_dev of a usual flow, from which a power has a direction
FAR_OFF = 5.0  # std_dev; a forecast that is wrong is usually wrong by so much
_OUTLANDISH = 10.0  # times what most flows read


@by_reference
class Prior(NamedTuple):
    """For each row, with values counted in its standard deviations."""

    value: Floats
    nominal: Floats  # at rest: 1 pu for a voltage, else 0
    drop_per_std: Floats  # the voltage drop that a value of one std_dev would cause
    impossible: Mask  # no grid could produce the value
    centre: Floats  # of what the other bus meters of its kind read
    spread: Floats  # about that centre; inf where there is no telling
    direction: Floats  # of a bus's P: 1 with loads alone, −1 with generators alone, else 0
    excused: Mask  # a hypothesis has paid for its rejection
    forecast: Ints  # FAR_FORECAST or FAR_FEEDER for a pseudo-measurement, else 0
    usual_discount: float = PRIORS.usual_cause_discount  # on a rejection with a usual cause

    def causes(self, rows: Ints, r: Floats, q: Floats) -> Ints:
        """Return the cause by which the rejection of each of these rows is charged."""
        usual = usual_causes(self.value[rows], r[rows], q[rows])
        return np.where(self.forecast[rows] > 0, self.forecast[rows], usual)

    def in_std(self, factor: Floats) -> "Prior":
        """Return the same prior for standard deviations that are larger by this factor."""
        names = ("value", "nominal", "centre", "spread")
        counted = {name: getattr(self, name) / factor for name in names}
        return self._replace(drop_per_std=self.drop_per_std * factor, **counted)

    def with_values(self, value: Floats) -> "Prior":
        is_far = _is_too_far(value - self.nominal, self.drop_per_std)
        impossible = np.where(value == self.value, self.impossible, is_far)
        return self._replace(value=value, impossible=impossible)


def prior_for(model: MeteredNetwork, problem: Problem) -> Prior:
    value, reads, idle = problem.values / problem.std, model.function.reads, model.meters.idle
    on_bus = problem.noisy & model.meters.on_bus
    centre, spread = np.zeros(len(value)), np.full(len(value), np.inf)
    if (on_bus & ~idle).any():  # the net lists its loads, so its empty buses are likely empty
        spread[on_bus & idle] = _LEAST_SPREAD
    for power, is_idle in product((Kind.P, Kind.Q), (True, False)):
        alike = np.flatnonzero(on_bus & reads[power] & (idle == is_idle))
        if len(alike) >= _LEAST_POPULATION:
            centre[alike] = middle = np.median(value[alike])
            spread[alike] = max(1.5 * np.median(np.abs(value[alike] - middle)), _LEAST_SPREAD)
    direction = np.sign(model.directions)[model.function.terminal] * (on_bus & reads[Kind.P])
    nominal, drop, excused = reads[Kind.V] / problem.std, model.drop_per_std, 0 * value > 0
    impossible = _is_too_far(value - nominal, drop) | (reads[Kind.I] & (value < 0))
    # One that no grid could produce is tested like a reading.
    is_forecast = model.meters.is_pseudo & problem.noisy & ~(model.is_reading & impossible)
    forecast = is_forecast * np.where(model.meters.role == Role.COMMON, FAR_FEEDER, FAR_FORECAST)
    return Prior(value, nominal, drop, impossible, centre, spread, direction, excused, forecast)


def _is_too_far(offset: Floats, drop_per_std: Floats) -> Mask:
    """Return which values no grid could produce. On a very weak branch, noise would seem so."""
    size = np.abs(offset)
    return (size * drop_per_std > PRIORS.impossible_drop) & (size > _LARGEST_NOISE)


def credibility(model: MeteredNetwork, prior: Prior, readings: Mask) -> Floats:
    """Return a row scale for the programme, below 1 for forecasts, and for outlandish values.

    A factor of 1000 on a reading of high leverage would drag the state further than any
    linearisation could bring it back from.
    """
    flows = readings & is_flow(model.function.kind)
    size = np.where(flows, np.abs(prior.value), 0.0)
    limit = _OUTLANDISH * max(np.quantile(size[flows], 0.8), 1.0) if flows.any() else 1.0
    scale = np.where(prior.forecast > 0, _FAR_FEEDER, limit / np.maximum(size, limit))
    return np.where(readings & prior.impossible, 1e-4, scale)


def implausible_powers(model: MeteredNetwork, prior: Prior, x: Floats) -> Floats:
    """Return each node's −2 log prior for feeding where the net has only loads, or the reverse,
    and for more than its loads or its generators can plausibly do.

    Where a meter reads that power, its own row bears the first.
    """
    function = model.function
    fed = function.network_at(x).powers_fed(function.voltages(x)).real
    excess = np.abs(fed) / np.where(fed < 0, *model.capacity.T) - 1
    fed[function.terminal[prior.direction != 0]] = 0.0
    against = fed * model.directions / _CLEAR_DIRECTION
    return 2 * np.log1p(against.clip(min=0.0) ** 2 + excess.clip(min=0.0) ** 2)


@kernel
def row_terms(prior: Prior, r: Floats, q: Floats, side: Floats, out: Floats) -> None:
    """Write each row's term of the objective, but for the penalty of a rejection."""
    for k in range(len(r)):
        if side[k] != 0:
            out[k] = implausibility(prior, k, r[k], q[k]) + (r[k] ** 2 if side[k] < 0 else 0.0)
            if prior.excused[k]:  # it counts as noise usually would, kept or not
                out[k] += 1 - (r[k] ** 2 / max(1 - q[k], CRITICAL_VARIANCE) if side[k] < 0 else 0.0)


@subkernel
def implausibility(prior: Prior, j: int, r: float, q: float) -> float:
    """Return the −2 log prior of row j's true value.

    Small voltage drops are likely. So are bus powers like the other buses', and in the usual
    direction, and powers between zero and their forecast. Those three have heavy tails, under
    which odd values are rare but not ruled out.
    """
    true = prior.value[j] - r
    drop = (true - prior.nominal[j]) * prior.drop_per_std[j] / _USUAL_DROP
    odds = 1 + (true - prior.centre[j]) ** 2 / (prior.spread[j] ** 2 + abs(q))
    odds *= 1 + (min(true * prior.direction[j], 0.0) / _CLEAR_DIRECTION) ** 2
    if prior.forecast[j] == FAR_FORECAST:
        beyond = true - min(max(true, min(prior.value[j], 0.0)), max(prior.value[j], 0.0))
        odds *= (1 + (beyond / FAR_OFF) ** 2) ** 2
    return drop**2 + (2 * np.log(odds) if odds != 1 else 0.0)


@subkernel
def discount(prior: Prior, j: int, r: float, q: float, penalty: float) -> float:
    """Return how much less than `penalty` it costs to reject row j."""
    if prior.excused[j]:
        return penalty - 1
    if prior.forecast[j]:
        return penalty * (1 - (_FAR_FEEDER if prior.forecast[j] == FAR_FEEDER else _FAR_FORECAST))
    # A linear forecast of the residual may err by a few per cent.
    return prior.usual_discount * (usual_cause(prior.value[j], r, q, 0.03) != GROSS)
