"""Frozen values: a meter that repeats its last reading while the grid moves on."""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..adapter.table import Readings
from ..adapter.values import Values
from ..errors import WARNING_FILTERS
from ..faults.causes import FROZEN
from ..settings import SETTINGS
from .episodes import Episode
from .hypotheses import Hypothesis


class Repeats(NamedTuple):
    """The snapshots that repeat one value. The one before them may still have been right."""

    row: int
    start: int
    stop: int
    is_improbable: bool  # by that meter's own record, whatever the other readings say


def find_repeats(values: Values, readings: Readings) -> list[Repeats]:
    """Zero is left out, as it is a state of the grid or else a dead meter."""
    count, found = len(values.frame), list[Repeats]()
    price = 2 * np.log(max(values.frame.size, 1) / SETTINGS.false_alarm)
    is_meter = ~readings.is_guess & (readings.std > 0)
    with WARNING_FILTERS:
        for rows, table in values.by_meter() if count > SETTINGS.least_lasting else ():
            same = (table[1:] == table[:-1]) & (table[1:] != 0) & np.isfinite(table[1:])
            for k in np.flatnonzero(same.any(axis=0) & is_meter[rows]):
                found += _runs(int(rows[k]), table[:, k], price)
    together = {(own.start, own.stop) for own in found if own.is_improbable}
    return [own._replace(is_improbable=(own.start, own.stop) in together) for own in sorted(found)]


def _runs(row: int, column: np.ndarray, price: float) -> Iterator[Repeats]:
    times = np.flatnonzero(np.isfinite(column))  # a gap does not end a run
    read = column[times]
    same = (read[1:] == read[:-1]) & (read[1:] != 0)
    first, last = np.flatnonzero(np.diff(same, prepend=False, append=False)).reshape(-1, 2).T
    # Some meters report only on a change, or in coarse steps, and so repeat as a matter of course.
    chance, others = np.array([len(first), len(first) - 1]) / (np.count_nonzero(~same) + 1)
    for a, b in zip(first, last, strict=True):
        is_limit = abs(read[a]) == np.abs(read).max()  # a plant may run at its rating for hours
        is_rare = others < SETTINGS.usual_repeats and -2 * (b - a) * np.log(chance) > price
        if b - a >= SETTINGS.least_lasting:
            yield Repeats(row, int(times[a + 1]), int(times[b]) + 1, bool(is_rare and not is_limit))


def frozen_episodes(repeats: list[Repeats]) -> list[Episode]:
    """Readings that freeze and thaw together are one episode."""
    rows = defaultdict(list)
    for own in repeats:
        rows[own.start, own.stop].append(own.row)
    return [
        Episode(Hypothesis(0.0, 0.0, 0.0, cause=FROZEN, rows=tuple(own)), start, stop)
        for (start, stop), own in rows.items()
    ]
