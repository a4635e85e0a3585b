"""Whether a correction holds all along a series, and whether the series can tell its cause.

A parameter's *track* is the value that each snapshot alone would give it; NaN where that failed.
"""

from collections.abc import Iterator

import numpy as np
from scipy.special import gammainc

from ..arrays import Floats
from ..bad_data.noise import MEDIAN_OF_NORMAL
from ..hypotheses.devices import MeterError
from ..priors import PRIORS
from ..series.episodes import LEAST_LASTING, Episode
from .equations import Equations
from .evidence import CALIBRATION_MARGIN
from .pooling import Pool
from .unknowns import Sort

_FLAT = 0.08  # the relative spread of a flow; that of a day's load is 0.15 or more
_STRAY_FLAGS = 1e-4  # the chance that noise alone gets a reading flagged
_PARTS = 6  # of a series, which go to two folds in turn


class OffForAWhile(MeterError):
    """A meter had a gain or an offset until it was repaired, or from the time that it failed."""

    label, predicate = "changed", "had a gain or an offset"


class Intermittent(MeterError):
    label, predicate = "intermittent", "was wrong"


def often_flagged(pool: Pool) -> Iterator[Episode]:
    """Yield the flags of each meter that has too many for chance, even as it is calibrated.

    Such a meter is wrong only at times, as one without a sign is in the hours of backfeed.
    """
    times = np.concatenate([np.full(len(rows), time) for time, rows in sorted(pool.flags.items())])
    rows = np.concatenate([rows for _, rows in sorted(pool.flags.items())])
    counts = np.bincount(rows, minlength=pool.unknowns.meters)
    usual = np.minimum(counts, np.quantile(counts, 0.9) + 1).mean() + _STRAY_FLAGS * len(pool.flags)
    is_rare = gammainc(counts.clip(1), usual) < PRIORS.false_alarm / len(counts)
    for row in np.flatnonzero(is_rare & (counts >= LEAST_LASTING)).tolist():
        own = times[rows == row]
        for run in np.split(own, np.flatnonzero(np.diff(own) > 1) + 1):
            yield Episode(
                Intermittent(readings=(row,)), int(run[0]), int(run[-1]) + 1, is_applied=True
            )


def changed_meters(pool: Pool) -> Iterator[Episode]:
    """Yield the worse stretch of each meter whose error has come or gone."""
    unknowns, count = pool.unknowns, len(pool.recording.times)
    least = 2 * np.log(count * (len(pool.tracks) + 1) / PRIORS.false_alarm) + PRIORS.least_cost
    for parameter, track in pool.tracks.items():
        times = np.flatnonzero(np.isfinite(track))
        values, before = track[times], np.arange(1, len(times))
        early = values.cumsum()[:-1] / before
        late = (values.sum() - early * before) / before[::-1]
        noise = np.median(np.abs(np.diff(values))) / MEDIAN_OF_NORMAL / np.sqrt(2)
        gains = (early - late) ** 2 / (1 / before + 1 / before[::-1])
        k = (gains * (np.minimum(before, before[::-1]) >= LEAST_LASTING)).argmax()
        smaller, larger = sorted([abs(early[k]), abs(late[k])])
        if (
            unknowns.subject[parameter] < unknowns.meters
            and gains[k] > least * noise**2
            and smaller < larger / 3
        ):
            rows = unknowns.moves[[parameter]].indices % unknowns.meters
            change = int(times[k + 1])
            start, stop = (0, change) if larger == abs(early[k]) else (change, count)
            yield Episode(OffForAWhile(readings=tuple(rows.tolist())), start, stop, is_applied=True)


def doubts(pool: Pool, equations: Equations) -> Iterator[tuple[int, str]]:
    """Yield the chosen parameters that should not be applied, each with the reason."""
    errors, unknowns = pool.errors, pool.unknowns
    sizes = np.array([each.sizes for each in equations.sample])
    moves = unknowns.moves[:, unknowns.meters :]
    varying = moves @ sizes.var(axis=0) / (moves @ np.mean(sizes**2, axis=0) + 1e-300)
    for k in np.flatnonzero(errors.is_chosen).tolist():
        saving = errors.values[k] ** 2 * errors.information[k]
        # Where one snapshot shows it, it has beaten the errors of the model there.
        in_one = saving * pool.noise.level / (equations.weight * equations.snapshots)
        is_flat = varying[k] < _FLAT**2 and saving * varying[k] < CALIBRATION_MARGIN
        is_faint = in_one < PRIORS.least_cost + PRIORS.unnamed_ratio
        if unknowns.sort[k] != Sort.OFFSET and is_faint and is_flat:
            yield k, "the load varies too little to tell this from a constant error nearby"
        elif k in pool.tracks and not _holds_elsewhere(pool.tracks[k]):
            yield k, "a correction from some snapshots does not suit the others"


def _holds_elsewhere(track: Floats) -> bool:
    """Return whether, by and large, the value from either fold lowers the other's error."""
    parts = np.array_split(track[np.isfinite(track)], _PARTS)
    one, other = (np.concatenate(parts[first::2]).mean() for first in (0, 1))
    return bool(2 * (one - other) ** 2 < one**2 + other**2)
