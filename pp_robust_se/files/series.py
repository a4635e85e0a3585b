"""A recorded series: time × meter."""

import os
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..adapter.grid import require_net
from ..adapter.internals import Net
from ..adapter.table import match_labels, rated_kv, read_table
from ..adapter.units import PLAIN, unit_of
from ..adapter.values import IN_PANDAPOWERS_UNITS
from ..arrays import Floats, Ints
from ..errors import WARNING_FILTERS, MeasurementError, OptionError, listing
from .chronology import Timeline
from .layout import ROLES, find_header
from .numbers import BAD
from .quality import mark_bad, warn_of_missing
from .records import Records, read_records
from .sheets import open_sheets
from .table import Table, find_table, texts_of
from .times import HOUR, TimeReader
from .units import column_units, split_unit, to_pandapower, warn_of_units

_WANTED = "a column of times, and either a column for each meter or the columns name and value"
_MOST_CELLS = 10**9  # that `every` may ask for: 8 GB


def read_series(
    path: str | os.PathLike[str],
    *,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    net: Net | None = None,
    every: Any = None,
    max_age: Any = None,
    columns: Mapping[str, Any] | None = None,
    date_format: str | None = None,
) -> pd.DataFrame:
    """Read `values` for `estimate_series` and `calibrate` from CSV or Excel.

    The table is wide, with the time and a column for each meter, or long, with a column of names.
    Units are converted, and a reading that is marked as bad becomes NaN, each with a warning.

    Args:
        dayfirst: Whether 02/03/2026 is in March, where no other date in the file settles that.
        decimal, encoding, sheet, net: As for `read_measurements`.
        every: The step of the snapshots, such as "15min", where meters do not share their times.
            A value then holds until the next one, a bad one, or `max_age`.
        max_age: How long a value may hold, such as "1h".
        columns: The header, or headers, of "time", "name", "value", "unit" or "quality"; None if
            there is no such column. Other columns that are not understood are then passed over.
        date_format: As for `pandas.to_datetime`, such as "%y-%m-%d %H:%M".

    Returns:
        Time × meter, in the order of time. An interval has the time of its start.

    Raises:
        MeasurementError: It names the line, and any option that would settle the matter.

    Example:
        values = read_series("export.csv", net=net, every="15min", max_age="1h")
    """
    if not isinstance(columns := columns or {}, Mapping) or columns.keys() - ROLES:
        raise OptionError(f"columns must be a dict with keys among {listing(ROLES)}.")
    with WARNING_FILTERS:
        find = partial(find_header, time=columns.get("time"))
        table = find_table(open_sheets(path, encoding, sheet), find, _WANTED)
        records = read_records(TimeReader(table, dayfirst, date_format), columns, decimal, True)
        layout, cells = records.layout, records.cells
        values = records.numbers.read(cells[layout.value])
        for k in layout.quality:
            qualified = layout.qualified_by(k, layout.quality, table.names)
            values[:, qualified] = mark_bad(
                table, cells[k], values[:, qualified], records.numbers.missing
            )
        if len(layout.value) == 1 and layout.name:  # there a blank is a report of no value
            values[np.isnan(values)] = BAD
        names, converted = _convert(table, records, values, net)
        frame = _snapshots(table, records, values, names, every, max_age)
        warn_of_missing(table, records.numbers.missing)
    if converted and net is None:
        frame.attrs[IN_PANDAPOWERS_UNITS] = converted
    return frame


def _convert(
    table: Table, records: Records, values: Floats, net: Net | None
) -> tuple[list[str], list[str]]:
    """Turn the values into their meters' units, in place. Return the name of each meter, by name
    and then by column, and the names of those that have a unit."""
    layout, cells, width = records.layout, records.cells, len(records.layout.value)
    headers = [table.names[k] if width > 1 or not layout.name else "" for k in layout.value]
    labels = [
        ".".join(filter(None, (name, header))) for name in records.names for header in headers
    ]
    (names, kind, kv, scale), found, converted = _meters(labels, net), set[str](), list[int]()
    sources = {j: k for k in layout.unit for j in layout.qualified_by(k, layout.unit, table.names)}
    for j, of_column in enumerate(column_units(table, layout.value)):
        usual = [of_column or split_unit(label)[1] for label in labels[j::width]]
        if j not in sources and not any(usual):
            continue
        units = pd.Series(pd.Categorical(usual).take(records.name), cells.index)
        meter = records.name * width + j
        if j in sources:
            given = texts_of(cells[sources[j]])
            units = given.astype(object).mask(given == "", units).astype("category")
        if named := {u: unit_of(u) for u in units.unique() if unit_of(u) is not PLAIN}:
            is_energy = units.isin([u for u, unit in named.items() if unit and unit.per == "hours"])
            hours = _hours(table, records, values[:, j], is_energy) if is_energy.any() else np.nan
            factors = to_pandapower(table, units, kind[meter], kv[meter], hours) / scale[meter]
            values[:, j] *= np.where(has_unit := units.isin(named), factors, 1.0)
            found.update(named)
            converted.extend(np.unique(meter[has_unit]))
    warn_of_units(table, found)
    return names, [names[k] for k in converted]


def _meters(labels: list[str], net: Net | None) -> tuple[list[str], Ints, Floats, Floats]:
    """Return each label without its unit, unless that is part of the meter's name, and the meter's
    kind, rated kV and scale. Where there is no such meter they are −1, NaN and 1."""
    names, count = [split_unit(label)[0] for label in labels], len(labels)
    names = names if len(set(names)) == count else labels
    if net is None:
        return names, np.full(count, -1), np.full(count, np.nan), np.ones(count)
    require_net(net)
    readings = read_table(net, net.get("measurement"))
    whole = match_labels(pd.Index(labels, name="name"), net.measurement, "")[1] >= 0
    names = np.where(whole, labels, names).tolist()
    rows = [match_labels(pd.Index(names, name=by), net.measurement, "") for by in ("index", "name")]
    row = rows[1][1] if (rows[1][1] >= 0).sum() >= (rows[0][0] >= 0).sum() else rows[0][0]
    kv, scale = np.append(rated_kv(net, readings), np.nan), np.append(readings.scale, 1.0)
    return names, np.append(readings.kind, -1)[row], kv[row], scale[row]


def _hours(table: Table, records: Records, values: Floats, is_energy: pd.Series) -> Floats:
    """Return the length of each row's interval: the given one, or else its meter's usual step."""
    if records.times.dtype.kind not in "mM":
        return np.full(len(values), np.nan)
    energy = pd.Series(np.where(is_energy & np.isfinite(values), values, np.nan))
    by_meter, steps = energy.groupby(records.name), energy.groupby(records.name).diff()
    rises = (steps.groupby(records.name).min() >= 0) & (by_meter.max() > by_meter.min())
    if (rises & (by_meter.count() > np.where(by_meter.max() < 1.05 * by_meter.min(), 3, 24))).any():
        complaint = "the energies never fall, as on a counter. Export those of each interval"
        raise table.error(table.header.line, complaint)
    if records.length is not None:
        return np.asarray(records.length / HOUR)
    steps = (pd.Series(records.times).groupby(records.name).diff() / HOUR).where(lambda s: s > 0)
    usual = steps.groupby(records.name).transform("median")
    is_regular = ((steps / usual - 1).abs() < 0.05).where(steps.notna()).astype(float)
    return usual.where(is_regular.groupby(records.name).transform("mean") > 0.5).to_numpy()


def _snapshots(
    table: Table, records: Records, values: Floats, names: list[str], every: Any, max_age: Any
) -> pd.DataFrame:
    timeline = Timeline.of(records.times, records.again)
    row, times = timeline.steady(records.times, records.again).factorize(sort=True)
    order = np.argsort(records.name * len(times) + row, kind="stable")
    name, row, values, width = records.name[order], row[order], values[order], values.shape[1]
    for k in np.flatnonzero((np.diff(name) == 0) & (np.diff(row) == 0)):
        (earlier, later), lines = values[k : k + 2], records.cells.index[order[k : k + 2]]
        if (np.isfinite(earlier + later) & (earlier != later)).any():
            raise table.error(
                max(lines),
                f"{records.names[name[k]] or 'the time'!r} is repeated with other values than in "
                f"line {min(lines)}. Keep one, or name the meters with columns={{'name': ...}}",
            )
        values[k + 1] = np.where(np.isfinite(earlier), earlier, later)
    if every is None and max_age is None:
        _require_shared_times(table, values, name, row)
        found = np.full((len(times), len(records.names), width), np.nan)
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
    age = pd.Timedelta.max if max_age is None else _duration("max_age", max_age)
    grid = times.unique().sort_values()
    if every is not None:
        step, meters = _duration("every", every), (name.max() + 1) * values.shape[1]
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


def _duration(option: str, value: Any) -> pd.Timedelta:
    length = pd.to_timedelta("" if isinstance(value, int | float) else value, errors="coerce")
    if not length >= 0 * HOUR:
        raise OptionError(f"{option} must be a length of time, such as '15min', not {value!r}.")
    return length
