"""A recorded series: time × meter."""

import os
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..adapter.internals import Net
from ..adapter.values import IN_PANDAPOWERS_UNITS
from ..arrays import Floats
from ..errors import WARNING_FILTERS, OptionError, listing
from .conversion import UNKNOWN, warn_of_units
from .energy import SIDES
from .header import find_header
from .layout import ROLES
from .meter_units import Converter
from .meters import Meter, meters_of
from .numbers import BAD
from .quality import Good, good_marks, mark_bad, report_missing
from .records import Records, read_records
from .sheets import open_sheets
from .snapshots import Reports, duration_of, snapshots
from .table import find_table, texts_of
from .text_columns import not_understood
from .times import TimeReader

_WANTED = "a column of times, and either a column for each meter or the columns name and value"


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
    unit: str | Mapping[Any, str] | None = None,
    good: Sequence[str | int] | None = None,
    interval: Any = None,
) -> pd.DataFrame:
    """Read `values` for `estimate_series` and `calibrate` from CSV or Excel.

    The table is wide, with the time and a column for each meter, or long, with a column of names.
    Units are converted, and a reading that is marked as bad becomes NaN, each with a warning.

    Args:
        dayfirst: Whether 02/03/2026 is in March, where no other date in the file settles that.
        decimal, encoding, sheet, net, good: As for `read_measurements`.
        every: The step of the snapshots, such as "15min", where meters do not share their times.
            A value then holds until the next one, a bad one, or `max_age`.
        max_age: How long a value may hold, such as "1h".
        columns: The header, or headers, of "time", "name", "value", "unit" or "quality"; None if
            there is no such column. The columns under "ignore" are left out.
        date_format: As for `pandas.to_datetime`, such as "%y-%m-%d %H:%M".
        unit: The unit of all values for which the file states none plainly, such as "kWh"; or a
            dict with the unit of each meter, by its name or, given `net`, by its measurement_type.
            The unit "" takes the values as they stand.
        interval: The time that each energy, or each numbered column of a day, covers, such as
            "15min". Where that changes, "start" says that each interval lasts from its row's time
            to the next row's, and "end" that it lasts from the previous row's time to its own.

    Returns:
        Time × meter, in the order of time. An interval has the time of its start.

    Raises:
        MeasurementError: It names the line, and any option that would settle the matter.

    Example:
        values = read_series("export.csv", net=net, every="15min", max_age="1h")
    """
    if not isinstance(columns := columns or {}, Mapping) or columns.keys() - ROLES:
        raise OptionError(f"columns must be a dict with keys among {listing(ROLES)}.")
    is_length = interval is not None and str(interval) not in SIDES
    if is_length and not (interval := duration_of("interval", interval)):
        raise OptionError("interval must be longer than zero, or be 'start' or 'end'.")
    marks = good_marks(good)
    with WARNING_FILTERS:
        find = partial(find_header, time=columns.get("time"))
        table = find_table(open_sheets(path, encoding, sheet), find, _WANTED)
        blocks = read_records(
            TimeReader(table, dayfirst, date_format), columns, decimal, marks, interval
        )
        meters = meters_of([text for records in blocks for text in _texts(records)], net)
        converter = Converter.of(blocks, meters, unit, interval)
        remaining, read = iter(meters), []
        for records in blocks:
            own = [next(remaining) for _ in range(len(records.names) * len(records.layout.value))]
            values, is_per_cent = records.numbers.read_with_per_cent(
                records.cells[records.layout.value]
            )
            if "value" not in columns and columns.get("quality", True):
                _refuse_stray_marks(records, values, own)
            _apply_marks(records, values, marks)
            converter.convert(records, own, values, is_per_cent)
            read.append((records, values))
        warn_of_units(table, converter.applied)
        is_any_left = any(np.isfinite(values).any() for _, values in read)
        report_missing(table, blocks[0].numbers.missing, is_any_left)
        frame = snapshots(table, Reports.of(read), [meter.name for meter in meters], every, max_age)
    if converter.converted and net is None:
        frame.attrs[IN_PANDAPOWERS_UNITS] = converter.converted
    return frame


def _texts(records: Records) -> list[str]:
    """Return what the file calls each meter, by name and then by column."""
    headers = [records.table.names[k] for k in records.layout.value]
    if records.is_long:
        return records.names
    return [".".join(filter(None, (name, header))) for name in records.names for header in headers]


def _refuse_stray_marks(records: Records, values: Floats, meters: list[Meter]) -> None:
    """A column with words in some rows, and no number in any, may hold marks of quality."""
    has_words, has_blanks = np.isinf(values).any(axis=0), np.isnan(values).any(axis=0)
    for j in np.flatnonzero(has_words & has_blanks & ~np.isfinite(values).any(axis=0)):
        if meters[j].kind == UNKNOWN and values.shape[1] > 1:
            column = records.layout.value[j]
            raise not_understood(records.table, column, texts_of(records.cells[column]))


def _apply_marks(records: Records, values: Floats, good: Good) -> None:
    """Set the values that are not good to `BAD`, in place."""
    table, layout, missing = records.table, records.layout, records.numbers.missing
    for k, qualified in layout.qualified_by(layout.quality, table.names).items():
        values[:, qualified] = mark_bad(
            table, records.cells[k], values[:, qualified], missing, good
        )
    if records.is_long:  # there a blank is a report of no value
        values[np.isnan(values)] = BAD
