"""A single reading that is bad, and a single forecast that is far off.

Each row is a site with one column, counted in its own standard deviations.
"""

from collections.abc import Iterator

import numpy as np

from ..arrays import Floats, Ints
from ..bad_data.causes import FAR_FEEDER
from ..model.quantities import is_angle, is_flow, is_power
from ..priors import PRIORS
from .offers import SOUND, Context, Mode, Offer, where_offered

_MILD, _WILD = 5.0, 300.0  # std_dev; with a gross error between them, they make a heavy tail
_GROSS_RANGE = 15.0, 100.0  # std_dev, within which the size of a gross error is learnt
_BETWEEN_SIZES = 2.5  # the most that an error loses where its size lies between two of those
_LEAST_PLAUSIBLE = 10.0  # std_dev; on a very weak branch, mere noise would seem a large drop
_ANY_ANGLE = np.pi / 3**0.5  # radians; the spread of an angle that may be anything
_WIDEST = 1e4  # std_dev; a wider prior would cost digits
_LEAST_POPULATION = 8  # of bus readings, to learn what is usual from
_LEAST_WIDTH = 2.0  # std_dev, of that population; noise alone gives 1
_IMPOSSIBLE = 1e3  # the cost of believing a value that no grid could produce


def cost_of_one(normalised: Floats | float) -> Floats:
    """Return the cost at which a lone reading with this normalised residual is just found bad.

    A prior of the best width saves z² − 1 − log z² on a normalised residual of z.
    """
    square = np.clip(np.square(normalised), 1.0, 1e12)
    return square - 1 - np.log(square) - _BETWEEN_SIZES


def gross_size(errors: Floats) -> float:
    """Return the spread of a gross error in a snapshot where these stand out, all in std_dev."""
    usual = np.full(3, PRIORS.gross_error)  # so that a lone error does not make its own size usual
    sizes = np.append(np.abs(errors[np.abs(errors) > 2 * _MILD]), usual)
    return float(np.clip(np.quantile(sizes, 0.75), *_GROSS_RANGE))


def offer(context: Context) -> Iterator[Offer]:
    snapshot, function = context.snapshot, context.model.function
    rows, prior = np.flatnonzero(snapshot.readings), snapshot.prior
    cost = float(cost_of_one(context.cost**0.5))
    kind, node, std = function.kind[rows], function.terminal[rows], snapshot.problem.std[rows]
    value, beyond_rest = prior.value[rows], (prior.value - prior.nominal)[rows] * ~is_angle(kind)

    # A value that needs a large voltage drop is hard to believe, whatever else is read. Only
    # garbage explains it away, since every other error leaves the true value near it.
    plausible = (PRIORS.usual_drop / (prior.drop_per_std[rows] + 1e-300)).clip(_LEAST_PLAUSIBLE)
    doubt = np.minimum((beyond_rest / plausible) ** 2, _IMPOSSIBLE)
    doubt[prior.impossible[rows]] = _IMPOSSIBLE + cost
    as_read, turned = (np.log(prior.against_direction(k * prior.value))[rows] for k in (1, -1))
    sound = SOUND._replace(extra=doubt + np.minimum(as_read, cost / 2))

    # A meter that reads nothing at an empty bus is wrong only if the net lacks a load too.
    has_loads = (context.model.meters.on_bus & ~context.model.meters.idle).any()
    is_empty = context.model.meters.idle[rows] & (np.abs(value) < PRIORS.remarkable) & has_loads
    unlisted = PRIORS.unlisted_load * is_empty

    may_be_wild = snapshot.as_read.prior.drop_per_std[rows] * _WILD < 2 * PRIORS.usual_drop
    plausible = np.minimum(plausible, _WIDEST)
    density = 2 * np.log1p(10 * np.abs(beyond_rest) / plausible)  # each order of magnitude alike
    garbage = beyond_rest[:, None], plausible[:, None]  # the mean and the spread of that error
    impossible = snapshot.as_read.prior.impossible[rows]
    as_given = snapshot.as_read.prior  # the modes that are offered must not depend on the noise
    drop = (as_given.value - as_given.nominal) * as_given.drop_per_std
    is_far = np.abs(drop[rows]) > PRIORS.usual_drop
    has_sign = is_power(kind) & (np.abs(value) > 1)
    # A very precise meter can be off by far more than wild, and an angle by any part of a turn.
    reach = np.where(is_angle(kind), _ANY_ANGLE / std, plausible)
    given_std = snapshot.as_read.problem.std[rows]
    has_reach = np.where(
        is_angle(kind),
        3 * _WILD * given_std < _ANY_ANGLE,
        3 * _WILD * as_given.drop_per_std[rows] < PRIORS.usual_drop,
    )
    heavy = (context.heavy_flow[node] / std).clip(PRIORS.gross_error, _WIDEST)
    is_zero = is_flow(kind) & (value == 0)
    usual, unusual = _like_other_buses(context, rows)
    largest = context.largest_error[rows, None]
    sizes = _MILD, context.gross_size, _WILD, np.minimum(reach, _WIDEST)[:, None]
    mild, gross, wild, wildest = (np.minimum(size, largest) for size in sizes)
    modes = [
        Mode("mild", cost, 0.0, mild, extra=doubt + unlisted),
        Mode("gross", cost, 0.0, gross, extra=doubt + unlisted + unusual),
        usual._replace(cost=cost, extra=usual.extra + doubt + unlisted),
        Mode("wild", cost, 0.0, wild, extra=where_offered(may_be_wild, doubt + unlisted)),
        Mode("wild", cost, 0.0, wildest, extra=where_offered(has_reach, doubt + unlisted)),
        Mode("gross", cost, *garbage, extra=where_offered(is_far & ~impossible, density)),
        Mode("garbage", cost, *garbage, extra=where_offered(impossible, density)),
        Mode(
            "reversed",
            context.cost + PRIORS.lone_reversal,
            2 * value[:, None],
            extra=where_offered(has_sign, doubt + 2 * turned),
        ),
        Mode(
            "zero",
            cost + PRIORS.exact_zero,
            0.0,
            np.minimum(heavy[:, None], largest),
            extra=where_offered(is_zero, unlisted),
        ),
    ]
    modes = [mode for mode in modes if mode.kind == "reversed" or np.isfinite(mode.extra).any()]
    yield Offer(node, modes, on_rows=context.on_each(rows, std), sound=sound)


def _like_other_buses(context: Context, rows: Ints) -> tuple[Mode, Floats]:
    """Return the gross error that hides a usual bus power, and what any other one then costs more.

    The powers of the buses, counted in std_dev, follow a Cauchy law whose centre and width the
    snapshot shows. So an odd value is more likely to be bad, and its true value likely to be usual.
    """
    model, value, size = context.model, context.snapshot.prior.value[rows], context.gross_size
    centre, width = value.copy(), np.full(len(rows), np.nan)
    sort = np.where(model.meters.on_bus, 2 * model.function.kind + model.meters.idle, -1)[rows]
    if (model.meters.on_bus & ~model.meters.idle).any():  # the net lists its loads
        centre[model.meters.idle[rows]], width[model.meters.idle[rows]] = 0.0, _LEAST_WIDTH
    for alike in (sort == each for each in np.unique(sort[sort >= 0])):
        if alike.sum() >= _LEAST_POPULATION:
            centre[alike] = np.median(value[alike])
            width[alike] = max(1.5 * np.median(np.abs(value - centre)[alike]), _LEAST_WIDTH)
    is_known, width = ~np.isnan(width), np.nan_to_num(width, nan=1.0)
    off, both = value - centre, size**2 + width**2
    as_read = 2 * np.log1p((off / width) ** 2)
    extra = where_offered(is_known, off**2 / both + np.log(both / width**2) - as_read)
    mean, spread = off * size**2 / both, size * width / np.sqrt(both)
    unusual = is_known * (2 * np.log1p((off**2 + size**2) / width**2) - as_read)
    return Mode("gross", 0.0, mean[:, None], spread[:, None], extra=extra), unusual


def offer_forecasts(context: Context) -> Iterator[Offer]:
    """Forecasts have heavy tails. So a lone meter outweighs them, but not them and other meters."""
    snapshot, rows = context.snapshot, np.flatnonzero(context.snapshot.pseudo)
    is_shared = snapshot.prior.forecast[rows] == FAR_FEEDER
    surcharge = np.where(is_shared, 0.0, PRIORS.far_forecast - PRIORS.far_feeder)
    far, very_far = PRIORS.far_feeder, PRIORS.far_feeder + PRIORS.very_far_forecast
    # A load or a plant may also do anything between nothing and its forecast.
    half, is_own = snapshot.prior.value[rows, None] / 2, where_offered(~is_shared)
    modes = [
        Mode("far forecast", far, spread=_MILD, extra=surcharge),
        Mode("far forecast", very_far, spread=PRIORS.gross_error, extra=3 * surcharge),
        Mode("far forecast", PRIORS.far_forecast, half, np.abs(half), extra=is_own),
    ]
    on_rows = context.on_each(rows, snapshot.problem.std[rows])
    yield Offer(context.model.function.terminal[rows], modes, on_rows=on_rows)
