"""Frozen values: a meter that repeats its last reading while the grid moves on."""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..adapter.table import Readings
from ..adapter.values import Values
from ..bad_data.causes import FROZEN
from ..errors import WARNING_FILTERS
from ..hypotheses.devices import MeterError
from ..priors import PRIORS
from .episodes import LEAST_LASTING, Episode
from .recording import Recording
from .tally import Tally

_FROZEN_FLAGS = 0.2  # share flagged of a meter's usual repeats, from which it is frozen
_USUAL_REPEATS = 0.1  # chance of a repeated value, from which it is no sign of an error


class Frozen(MeterError):
    kind = label = "frozen"
    cause, predicate = FROZEN, "stayed frozen at one value"


class Repeats(NamedTuple):
    """The snapshots that repeat one value. The one before them may still have been right."""

    row: int
    start: int
    stop: int
    is_improbable: bool  # by that meter's own record, whatever the other readings say


def find_repeats(values: Values, readings: Readings) -> list[Repeats]:
    """Zero is left out, as it is a state of the grid or else a dead meter."""
    count, found = len(values.frame), list[Repeats]()
    penalty = 2 * np.log(max(values.frame.size, 1) / PRIORS.false_alarm)
    is_meter = ~readings.is_pseudo & (readings.std > 0)
    with WARNING_FILTERS:
        for rows, table in values.by_meter() if count > LEAST_LASTING else ():
            same = (table[1:] == table[:-1]) & (table[1:] != 0) & np.isfinite(table[1:])
            for k in np.flatnonzero(same.any(axis=0) & is_meter[rows]):
                found += _runs(int(rows[k]), table[:, k], readings.std[rows[k]], penalty)
    together = {(repeats.start, repeats.stop) for repeats in found if repeats.is_improbable}
    return [
        repeats._replace(is_improbable=(repeats.start, repeats.stop) in together)
        for repeats in sorted(found)
    ]


def _runs(row: int, column: np.ndarray, std: float, penalty: float) -> Iterator[Repeats]:
    times = np.flatnonzero(np.isfinite(column))  # a gap does not end a run
    read = column[times]
    same = (read[1:] == read[:-1]) & (read[1:] != 0)
    first, last = np.flatnonzero(np.diff(same, prepend=False, append=False)).reshape(-1, 2).T
    # Some meters report only on a change, or in coarse steps, and so repeat as a matter of course.
    chance, others = np.array([len(first), len(first) - 1]) / (np.count_nonzero(~same) + 1)
    for a, b in zip(first, last, strict=True):
        is_limit = abs(read[a]) == np.abs(read).max()  # a plant may run at its rating for hours
        is_idle = abs(read[a]) < PRIORS.remarkable * std
        is_rare = others < _USUAL_REPEATS and -2 * (b - a) * np.log(chance) > penalty
        if b - a >= LEAST_LASTING:
            yield Repeats(
                row,
                int(times[a + 1]),
                int(times[b]) + 1,
                bool(is_rare and not is_limit and not is_idle),
            )


def find_frozen(recording: Recording, tally: Tally) -> tuple[list[Episode], list[Episode]]:
    """Return the repeats that the other readings contradict, and those that are only improbable."""
    repeats = (
        find_repeats(recording.values, recording.readings) if recording.options.searches else []
    )
    stuck = {each for each in repeats if _is_contradicted(each, tally)}
    spans = {(each.start, each.stop) for each in stuck if each.is_improbable}
    stuck |= {each for each in repeats if (each.start, each.stop) in spans}
    standing = [each for each in repeats if each.is_improbable and each not in stuck]
    return _episodes(sorted(stuck)), _episodes(standing)


def _is_contradicted(repeats: Repeats, tally: Tally) -> bool:
    """Repeats that its own record makes improbable need only one flag, or one failure."""
    is_flagged = tally.causes[repeats.start : repeats.stop, repeats.row] >= 0
    if not repeats.is_improbable:
        return bool(is_flagged.sum() >= max(2, _FROZEN_FLAGS * len(is_flagged)))
    has_failed = any(repeats.start <= time < repeats.stop for time in tally.failures)
    return has_failed or bool(is_flagged.any())


def _episodes(repeats: list[Repeats]) -> list[Episode]:
    """Readings that freeze and thaw together are one episode."""
    rows = defaultdict(list)
    for stretch in repeats:
        rows[stretch.start, stretch.stop].append(stretch.row)
    return [
        Episode(Frozen(readings=tuple(together)), start, stop)
        for (start, stop), together in rows.items()
    ]
