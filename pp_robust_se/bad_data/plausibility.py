"""What is known about a reading before any other reading is consulted."""

from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Ints, Mask
from ..model.currents import is_beside_powers
from ..model.metered_network import MeteredNetwork, Role
from ..model.quantities import Kind, is_flow
from ..priors import PRIORS
from ..solver.problem import Problem
from ..solver.residuals import Fit
from .causes import FAR_FEEDER, FAR_FORECAST

_LARGEST_NOISE = 5.0  # std_dev; noise is larger once in two million
_CLEAR_DIRECTION = 5.0  # std_dev of a usual flow, from which a power has a direction
_OUTLANDISH = 10.0  # times what most flows read
_ODD_SCALE = 0.4  # on a row in the programme where a load seems to feed, or a generator to draw
_AMMETER_SCALE = 0.05  # on one that has P and Q beside it, since it would vote for either direction
_FORECAST_SCALE = 0.25  # on a forecast's row in the programme, so that the meters lead


class Prior(NamedTuple):
    """For each row, with values counted in its standard deviations."""

    value: Floats
    nominal: Floats  # at rest: 1 pu for a voltage, else 0
    drop_per_std: Floats  # the voltage drop that a value of one std_dev would cause
    impossible: Mask  # no grid could produce the value
    direction: Floats  # of a bus's P: 1 with loads alone, −1 with generators alone, else 0
    forecast: Ints  # FAR_FORECAST or FAR_FEEDER for a pseudo-measurement, else 0

    @property
    def is_far(self) -> Mask:
        """The values that need a larger voltage drop than a heavily loaded branch has."""
        return np.abs(self.value - self.nominal) * self.drop_per_std > PRIORS.usual_drop

    def against_direction(self, value: Floats) -> Floats:
        """Return the odds against each row's having this true value, by its direction alone."""
        return 1 + (np.minimum(value * self.direction, 0.0) / _CLEAR_DIRECTION) ** 2

    def in_std(self, factor: Floats) -> "Prior":
        """Return the same prior for standard deviations that are larger by this factor."""
        names = ("value", "nominal")
        counted = {name: getattr(self, name) / factor for name in names}
        return self._replace(drop_per_std=self.drop_per_std * factor, **counted)

    def with_values(self, value: Floats) -> "Prior":
        is_far = _is_too_far(value - self.nominal, self.drop_per_std)
        impossible = np.where(value == self.value, self.impossible, is_far)
        return self._replace(value=value, impossible=impossible)


def prior_for(model: MeteredNetwork, problem: Problem) -> Prior:
    value, reads = problem.values / problem.std, model.function.reads
    nominal, drop = reads[Kind.V] / problem.std, model.drop_per_std
    impossible = _is_too_far(value - nominal, drop) | (reads[Kind.I] & (value < 0))
    # One that no grid could produce is tested like a reading.
    is_forecast = model.meters.is_pseudo & problem.noisy & ~(model.is_reading & impossible)
    forecast = is_forecast * np.where(model.meters.role == Role.COMMON, FAR_FEEDER, FAR_FORECAST)
    direction = np.sign(model.directions)[model.function.terminal] * (
        model.meters.on_bus & reads[Kind.P]
    )
    return Prior(value, nominal, drop, impossible, direction, forecast)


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
    scale = np.where(prior.forecast > 0, _FORECAST_SCALE, limit / np.maximum(size, limit))
    scale *= np.where(prior.against_direction(prior.value) > 2, _ODD_SCALE, 1.0)
    scale[readings & is_beside_powers(model, readings)] *= _AMMETER_SCALE
    return np.where(readings & prior.impossible, 1e-4, scale)


def implausibility(model: MeteredNetwork, prior: Prior, fit: Fit) -> float:
    """Return the −2 log prior of a state, which decides between states that fit equally well.

    Small voltage drops are likely. So are loads that draw and generators that feed, within what
    they can do. Those two have heavy tails, under which odd powers are rare but not ruled out.
    """
    true = fit.iterate.point.h / fit.problem.std
    drops = (true - prior.nominal) * prior.drop_per_std * fit.problem.active / PRIORS.usual_drop
    is_level = model.function.reads[Kind.V] & fit.problem.active
    drops[is_level] /= np.sqrt(max(is_level.sum(), 1))  # all voltages rise and fall together
    x = fit.iterate.x
    function = model.function
    fed = function.network_at(x).powers_fed(function.voltages(x)).real
    excess = np.abs(fed) / np.where(fed < 0, *model.capacity.T) - 1
    fed[function.terminal[prior.forecast > 0]] = 0.0  # their forecasts say what is plausible there
    against = fed * model.directions / _CLEAR_DIRECTION
    of_powers = 2 * np.log1p(against.clip(min=0.0) ** 2 + excess.clip(min=0.0) ** 2)
    return float(drops @ drops + np.nansum(of_powers))
