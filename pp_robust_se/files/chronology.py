"""The order of a file's rows in time, where local times repeat at the change of clocks.

`times` are distinct and sorted, and `time` has the position in them of each row of the file.
"""

import numpy as np
import pandas as pd

from ..arrays import Ints, Mask

_NIGHT = (23, 0, 1, 2, 3, 4)  # the hours at which clocks go back, in one country or another


def occurrences(time: Ints, name: Ints) -> Ints:
    """How many earlier rows have the same time and name. A file may run from newest to oldest."""
    rows = pd.DataFrame({"time": time, "name": name}, copy=False)
    steps = np.sign(rows.groupby("name").time.diff()).sum()
    return np.array(rows.groupby(["time", "name"]).cumcount(ascending=bool(steps >= 0)))


def is_clock_change(times: pd.Index, time: Ints, repeat: Ints) -> Mask:
    """The local times at night for which most meters have a second reading."""
    if not isinstance(times, pd.DatetimeIndex) or times.tz is not None:
        return np.zeros(len(times), bool)
    first, second = (np.bincount(time[repeat == k], minlength=len(times)) for k in (0, 1))
    return times.hour.isin(_NIGHT) & (2 * second > first)


def in_order(times: pd.Index, time: Ints, repeat: Ints) -> tuple[pd.Index, Ints]:
    """The index of the snapshots, and each row's place in it. A run of repeated times is gone
    through once, and then again."""
    most = int(repeat.max()) + 1
    place, keys = pd.factorize(time.astype(np.int64) * most + repeat)
    own, again = np.divmod(keys, most)
    is_repeated = np.bincount(own, minlength=len(times)) > 1
    run = np.cumsum(~(is_repeated & np.append(False, is_repeated[:-1])))
    order = np.lexsort((own, again, run[own]))
    return times[own[order]], np.argsort(order)[place]
