"""A single reading that is bad, and a single forecast that is far off.

Each row is a site with one column, counted in its own standard deviations.
"""

from collections.abc import Iterator

import numpy as np

from ..arrays import Floats, Ints
from ..bad_data.causes import FAR_FEEDER
from ..bad_data.snapshot import Snapshot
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
    snapshot, model = context.snapshot, context.model
    rows, prior = np.flatnonzero(snapshot.readings), snapshot.prior
    cost = float(cost_of_one(context.cost**0.5))
    kind, node = model.function.kind[rows], model.function.terminal[rows]
    value, std = prior.value[rows], snapshot.problem.std[rows]

    # A value that needs a large voltage drop is hard to believe, whatever else is read. Only
    # garbage explains it away, since every other error leaves the true value near it.
    beyond_rest, plausible = _beyond_rest(snapshot, rows), _plausible(snapshot, rows)
    doubt = np.minimum((beyond_rest / plausible) ** 2, _IMPOSSIBLE)
    doubt[prior.impossible[rows]] = _IMPOSSIBLE + cost
    as_read, turned = (np.log(prior.against_direction(k * prior.value))[rows] for k in (1, -1))
    sound = SOUND._replace(extra=doubt + np.minimum(as_read, cost / 2))

    # A meter that reads nothing at an empty bus is wrong only if the net lacks a load too.
    has_loads = (model.meters.on_bus & ~model.meters.idle).any()
    is_empty = model.meters.idle[rows] & (np.abs(value) < PRIORS.remarkable) & has_loads
    unlisted = PRIORS.unlisted_load * is_empty

    is_clear = np.abs(snapshot.as_read.prior.value[rows]) > 1  # whatever noise is learnt later
    has_sign = where_offered(is_power(kind) & is_clear, doubt + 2 * turned)
    heavy = (context.heavy_flow[node] / std).clip(PRIORS.gross_error, _WIDEST)
    heavy = np.minimum(heavy, context.largest_error[rows])
    is_zero = where_offered(is_flow(kind) & (value == 0), unlisted)
    modes = [
        *(mode._replace(extra=mode.extra + doubt + unlisted) for mode in _off(context, rows, cost)),
        *_garbage(snapshot, rows, cost),
        Mode("reversed", context.cost + PRIORS.lone_reversal, 2 * value[:, None], extra=has_sign),
        Mode("zero", cost + PRIORS.exact_zero, 0.0, heavy[:, None], extra=is_zero),
    ]
    modes = [mode for mode in modes if mode.kind == "reversed" or np.isfinite(mode.extra).any()]
    yield Offer(node, modes, on_rows=context.on_each(rows, std), sound=sound)


def _off(context: Context, rows: Ints, cost: float) -> list[Mode]:
    """Return the modes in which a reading is its true value plus an error of some size.

    Which of them are offered follows from the snapshot as it was read, as it must not depend on
    the noise that is learnt.
    """
    as_read, largest = context.snapshot.as_read, context.largest_error[rows, None]
    may_be_wild = where_offered(2 * _plausible(as_read, rows) > _WILD)
    is_precise = where_offered(_reach(as_read, rows) > 3 * _WILD)
    reach = np.minimum(_reach(context.snapshot, rows), _WIDEST)[:, None]
    usual, unusual = _like_other_buses(context, rows)
    return [
        Mode("mild", cost, 0.0, np.minimum(_MILD, largest)),
        Mode("gross", cost, 0.0, np.minimum(context.gross_size, largest), extra=unusual),
        usual._replace(cost=cost),
        Mode("wild", cost, 0.0, np.minimum(_WILD, largest), extra=may_be_wild),
        Mode("wild", cost, 0.0, np.minimum(reach, largest), extra=is_precise),
    ]


def _garbage(snapshot: Snapshot, rows: Ints, cost: float) -> list[Mode]:
    """Return the modes in which a large value has nothing to do with the true one."""
    beyond_rest, given = _beyond_rest(snapshot, rows), snapshot.as_read.prior
    plausible = np.minimum(_plausible(snapshot, rows), _WIDEST)
    density = 2 * np.log1p(10 * np.abs(beyond_rest) / plausible)  # each order of magnitude alike
    error, impossible = (beyond_rest[:, None], plausible[:, None]), given.impossible[rows]
    return [
        Mode("gross", cost, *error, extra=where_offered(given.is_far[rows] & ~impossible, density)),
        Mode("garbage", cost, *error, extra=where_offered(impossible, density)),
    ]


def _beyond_rest(snapshot: Snapshot, rows: Ints) -> Floats:
    """Return how far each value is from that of a grid at rest, in std_dev. An angle has 0."""
    prior, kind = snapshot.prior, snapshot.model.function.kind[rows]
    return np.where(is_angle(kind), 0.0, (prior.value - prior.nominal)[rows])


def _plausible(snapshot: Snapshot, rows: Ints) -> Floats:
    """Return the value of each row that needs a usual voltage drop, in std_dev."""
    return (PRIORS.usual_drop / (snapshot.prior.drop_per_std[rows] + 1e-300)).clip(_LEAST_PLAUSIBLE)


def _reach(snapshot: Snapshot, rows: Ints) -> Floats:
    """Return how far a very precise meter can be off: an angle by any part of a turn."""
    any_angle = _ANY_ANGLE / snapshot.problem.std[rows]
    return np.where(
        is_angle(snapshot.model.function.kind[rows]), any_angle, _plausible(snapshot, rows)
    )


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
