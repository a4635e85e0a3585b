"""From the meters' reports to snapshots: one row for each time."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Floats, Ints, Mask
from ..errors import MeasurementError, OptionError
from .chronology import Timeline
from .records import Records
from .table import Table
from .times import HOUR

_MOST_CELLS = 10**9  # that `every` may ask for: 8 GB


@dataclass(frozen=True)
class Reports:
    """Rows of values, each with its line, its name and its time, as in `Records`."""

    lines: Ints
    names: list[str]
    name: Ints
    times: pd.Index
    again: Mask
    values: Floats  # rows × columns; a meter is one column under one name

    @classmethod
    def of(cls, blocks: list[tuple[Records, Floats]]) -> "Reports":
        """Where several blocks of columns have their own times, each column becomes a name."""
        if len(blocks) == 1:
            ((own, values),) = blocks
            return cls(
                own.cells.index.to_numpy(), own.names, own.name, own.times, own.again, values
            )
        owners = [records for records, _ in blocks for _ in records.layout.value]
        return cls(
            np.concatenate([own.cells.index for own in owners]),
            [own.table.names[k] for own, _ in blocks for k in own.layout.value],
            np.repeat(np.arange(len(owners)), [len(own.times) for own in owners]),
            owners[0].times.append([own.times for own in owners[1:]]),
            np.concatenate([own.again for own in owners]),
            np.concatenate([values.ravel("F") for _, values in blocks])[:, None],
        )


def snapshots(
    table: Table, reports: Reports, names: list[str], every: Any, max_age: Any
) -> pd.DataFrame:
    """Return time × meter, under these `names`."""
    timeline = Timeline.of(reports.times, reports.again)
    row, times = timeline.steady(reports.times, reports.again).factorize(sort=True)
    order = np.argsort(reports.name * len(times) + row, kind="stable")
    name, row, values = reports.name[order], row[order], reports.values[order]
    for k in np.flatnonzero((np.diff(name) == 0) & (np.diff(row) == 0)):
        (earlier, later), lines = values[k : k + 2], reports.lines[order[k : k + 2]]
        if (np.isfinite(earlier + later) & (earlier != later)).any():
            raise table.error(
                max(lines),
                f"{reports.names[name[k]] or 'the time'!r} is repeated with other values than in "
                f"line {min(lines)}. Keep one. If a column tells the meters apart, pass its header "
                "as in columns={'name': 'Tag'}",
            )
        values[k + 1] = np.where(np.isfinite(earlier), earlier, later)
    if every is None and max_age is None:
        _require_shared_times(table, values, name, row)
        found = np.full((len(times), len(reports.names), values.shape[1]), np.nan)
        found[row, name] = values
    else:
        found, times = _held(values, name, times[row], every, max_age)
    found[np.isinf(found)] = np.nan
    index = timeline.local(times).rename("time")
    return pd.DataFrame(found.reshape(len(times), -1), index, names, copy=False)


def _require_shared_times(table: Table, values: Floats, name: Ints, row: Ints) -> None:
    filled = pd.DataFrame(~np.isnan(values))
    meters = int(filled.groupby(name).any().to_numpy().sum())
    times, count = len(np.unique(row[filled.any(axis=1)])), int(filled.to_numpy().sum())
    if count and 2 * count <= meters * times:
        raise MeasurementError(
            f"{table.sheet} has {count} readings of {meters} meters at {times} times, so its "
            "snapshots would be mostly empty. Make some with every='15min' and max_age='1h', or so."
        )


def _held(
    values: Floats, name: Ints, times: pd.Index, every: Any, max_age: Any
) -> tuple[Floats, pd.Index]:
    """Return snapshots × names × columns of the latest values, and the snapshots' times."""
    if times.dtype.kind not in "mM":
        raise OptionError(
            "every and max_age need times. Give the numbers a unit, as in 'time [s]'."
        )
    age = pd.Timedelta.max if max_age is None else duration_of("max_age", max_age)
    grid = times.unique().sort_values()
    if every is not None:
        step, meters = duration_of("every", every), (name.max() + 1) * values.shape[1]
        if not step or (grid[-1] - grid[0]) / step * meters > _MOST_CELLS:
            raise OptionError(f"every={every!r} would give over {_MOST_CELLS:,} values.")
        regular = pd.date_range if times.dtype.kind == "M" else pd.timedelta_range
        grid = regular(grid[0].ceil(step), grid[-1].ceil(step), freq=step)
    found = np.full((len(grid), name.max() + 1, values.shape[1]), np.nan)
    for k, rows in pd.Series(name).groupby(name).indices.items():
        for j, of_meter in enumerate(values[rows].T):
            reports = pd.Series(of_meter, times[rows]).dropna().groupby(level=0).last()
            found[:, k, j] = reports.reindex(grid, method="ffill", tolerance=age)
    return found, grid


def duration_of(option: str, value: Any) -> pd.Timedelta:
    """Check an option that is a length of time."""
    is_length = np.ndim(value) == 0 and not isinstance(value, int | float)
    length = pd.to_timedelta(value if is_length else "", errors="coerce")
    if not length >= 0 * HOUR:
        raise OptionError(f"{option} must be a length of time, such as '15min', not {value!r}.")
    return length
