"""A single reading that is bad, and a single forecast that is far off.

Each row is a site with one column, counted in its own standard deviations.
"""

from collections.abc import Iterator

import numpy as np

from ..arrays import Floats
from ..bad_data.causes import FAR_FEEDER
from ..model.quantities import is_angle, is_flow, is_power
from ..priors import PRIORS
from .offers import SOUND, Context, Mode, Offer, where_offered

_SIZES = {"mild": 5.0, "gross": 35.0, "wild": 300.0}  # std_dev; together they make a heavy tail
_BETWEEN_SIZES = 2.5  # the most that an error loses where its size lies between two of those
_LEAST_PLAUSIBLE = 10.0  # std_dev; on a very weak branch, mere noise would seem a large drop
_WIDEST = 1e4  # std_dev; a wider prior would cost digits
_IMPOSSIBLE = 1e3  # the cost of believing a value that no grid could produce


def cost_of_one(normalised: Floats | float) -> Floats:
    """Return the cost at which a lone reading with this normalised residual is just found bad.

    A prior of the best width saves z² − 1 − log z² on a normalised residual of z.
    """
    square = np.clip(np.square(normalised), 1.0, 1e12)
    return square - 1 - np.log(square) - _BETWEEN_SIZES


def offer(context: Context) -> Iterator[Offer]:
    snapshot, function = context.snapshot, context.model.function
    rows, prior, cost = (
        np.flatnonzero(snapshot.readings),
        snapshot.prior,
        float(cost_of_one(context.cost**0.5)),
    )
    kind, node, std = function.kind[rows], function.terminal[rows], snapshot.problem.std[rows]
    value, beyond_rest = prior.value[rows], (prior.value - prior.nominal)[rows] * ~is_angle(kind)

    # A value that needs a large voltage drop is hard to believe, whatever else is read. Nor
    # may an error be so wide that it leaves such a true value free; garbage covers those.
    plausible = (PRIORS.usual_drop / (prior.drop_per_std[rows] + 1e-300)).clip(_LEAST_PLAUSIBLE)
    doubt = np.minimum((beyond_rest / plausible) ** 2, _IMPOSSIBLE)
    doubt[prior.impossible[rows]] = _IMPOSSIBLE + cost
    widest = 2 * PRIORS.usual_drop / (snapshot.as_read.prior.drop_per_std[rows] + 1e-300)
    modes = [
        Mode(
            name,
            cost,
            spread=size,
            extra=where_offered(size <= np.maximum(widest, _SIZES["gross"]), doubt),
        )
        for name, size in _SIZES.items()
    ]

    # Garbage says nothing of the true value, and each order of magnitude is as likely for it.
    plausible = np.minimum(plausible, _WIDEST)
    density = 2 * np.log1p(10 * np.abs(beyond_rest) / plausible)
    modes += [Mode("garbage", cost, beyond_rest[:, None], plausible[:, None], extra=density)]

    has_sign = is_power(kind) & (np.abs(value) > 1)
    flipped = context.cost + PRIORS.lone_reversal
    as_read, turned = (np.log(prior.against_direction(k * prior.value))[rows] for k in (1, -1))
    modes += [
        Mode("reversed", flipped, 2 * value[:, None], extra=where_offered(has_sign, doubt + turned))
    ]

    usual = (context.heavy_flow[node] / std).clip(_SIZES["gross"], _WIDEST)
    is_zero, cost_of_zero = is_flow(kind) & (value == 0), cost + PRIORS.exact_zero
    modes += [Mode("zero", cost_of_zero, 0.0, usual[:, None], extra=where_offered(is_zero))]
    yield Offer(
        node,
        modes,
        on_rows=context.on_each(rows, std),
        sound=SOUND._replace(extra=doubt + np.minimum(as_read, cost / 2)),
    )


def offer_forecasts(context: Context) -> Iterator[Offer]:
    """Forecasts have heavy tails. So a lone meter outweighs them, but not them and other meters."""
    snapshot, rows = context.snapshot, np.flatnonzero(context.snapshot.pseudo)
    is_shared = snapshot.prior.forecast[rows] == FAR_FEEDER
    cost, surcharge = (
        PRIORS.far_feeder,
        np.where(is_shared, 0.0, PRIORS.far_forecast - PRIORS.far_feeder),
    )
    modes = [
        Mode("far forecast", cost, spread=_SIZES["mild"], extra=surcharge),
        Mode(
            "far forecast",
            cost + PRIORS.very_far_forecast,
            spread=_SIZES["gross"],
            extra=3 * surcharge,
        ),
    ]
    half = (
        snapshot.prior.value[rows, None] / 2
    )  # a load or a plant may do anything up to its forecast
    modes += [
        Mode(
            "far forecast", PRIORS.far_forecast, half, np.abs(half), extra=where_offered(~is_shared)
        )
    ]
    on_rows = context.on_each(rows, snapshot.problem.std[rows])
    yield Offer(context.model.function.terminal[rows], modes, on_rows=on_rows)
