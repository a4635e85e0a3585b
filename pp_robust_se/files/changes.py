"""A file of changes to the grid: a log, in which each entry holds until the next."""

import itertools
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..adapter.changes import require_column
from ..adapter.internals import Net
from ..adapter.table import TRUTH, match_labels
from ..errors import MeasurementError, nearest
from .chronology import Timeline, second_pass
from .header import find_header
from .records import read_records
from .sheets import open_sheets
from .table import Table, find_table
from .times import TimeReader

STATES = (
    TRUTH | dict.fromkeys(("closed", "on", "wahr"), 1) | dict.fromkeys(("open", "off", "falsch"), 0)
)
_WANTED = "the columns time, element_type, element, column and value"


def read_changes(
    path: Path,
    net: Net,
    times: pd.Index,
    labels: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    **dates: Any,
) -> dict[tuple[str, str], pd.DataFrame]:
    """Return `changes` at these times. Before an element's first entry, the net's value holds."""
    table = find_table(open_sheets(path, encoding, sheet), find_header, _WANTED)
    reader = TimeReader(table, **dates)
    wide = [name for name in table.names if name.count(".") > 1]
    roles = {"unit": None, "quality": None} | ({"name": None, "value": wide} if wide else {})
    log, *others = read_records(reader, roles, decimal)
    if others:
        complaint = f"a log has one column of times. Keep one, or use {_WANTED}"
        raise table.error(table.header.line, complaint)
    cells = log.cells[log.layout.value].astype(object)
    values = log.numbers.read(
        cells.map(lambda cell: STATES.get(str(cell).strip().casefold(), cell))
    )
    for row, k in np.argwhere(~np.isfinite(values) & (cells.notna() | bool(log.layout.name)))[:1]:
        found = "the value" if pd.isna(cell := cells.iat[row, k]) else repr(cell)
        raise table.error(cells.index[row], f"{found} is neither a number, nor True or False")
    if log.times.dtype.kind != times.dtype.kind or hasattr(log.times.dtype, "tz") != hasattr(
        times.dtype, "tz"
    ):
        raise MeasurementError(
            f"The times of {path} are like {log.times[0]}, but those of the values like "
            f"{times[0]}. Write both alike, and with or without a zone."
        )
    if log.times.min() > times.max():
        raise MeasurementError(f"{path} begins at {log.times.min()}, after the last values.")
    timeline = Timeline.of(times, again := second_pass(times, np.zeros(len(times), int)))
    wanted, logged = timeline.steady(times, again), timeline.steady(log.times, log.again)
    changes = defaultdict[tuple[str, str], dict](dict)
    for (n, name), (k, header) in itertools.product(enumerate(log.names), enumerate(cells)):
        name, rows = name or table.names[header], (log.name == n) & np.isfinite(values[:, k])
        element_type, column, element = _setting(path, net, name, labels)
        if element in changes[element_type, column]:
            raise MeasurementError(f"{path} names {element_type} {element} in two ways. Use one.")
        present = net[element_type].loc[element]
        _require_within_limits(
            table, present, column, pd.Series(values[rows, k], cells.index[rows])
        )
        entries = pd.Series(values[rows, k], logged[rows]).groupby(level=0).last()
        before = np.nan if pd.isna(present[column]) else float(present[column])
        changes[element_type, column][element] = (
            entries.reindex(wanted, method="ffill").fillna(before).to_numpy()
        )
    return {
        key: pd.DataFrame(by_element, times).rename_axis(columns="index")
        for key, by_element in changes.items()
    }


def _require_within_limits(
    table: Table, element: pd.Series, column: str, entries: pd.Series
) -> None:
    if column in ("tap_pos", "tap2_pos"):
        limits = element.reindex([column.replace("pos", end) for end in ("min", "max")]).astype(
            float
        )
        low, high = limits[::-1] if limits.iloc[0] > limits.iloc[1] else limits
        for line, position in entries[(entries < low) | (entries > high)].iloc[:1].items():
            complaint = f"the tap position {position:g} is beyond its limits, {low:g} to {high:g}"
            raise table.error(line, f"{complaint}. Count the steps as the net does")


def _setting(path: Path, net: Net, name: str, labels: str | None) -> tuple[str, str, Any]:
    """Read a name like "trafo.3.tap_pos". The element's own name may hold points."""
    table, _, rest = name.partition(".")
    element, _, column = rest.rpartition(".")
    if not element:
        raise MeasurementError(f"{path} needs {_WANTED}, or headers like trafo.3.tap_pos.")
    require_column(net, (table := table.lower(), column.lower()))
    if (row := np.max(match_labels(pd.Index([element], name=labels), net[table], str(path)))) < 0:
        raise MeasurementError(
            f"{path} has {name!r}{nearest(element, net[table].get('name', ()))}, but that is "
            f"neither an index of net.{table} nor the name of just one of its rows."
        )
    return table, column.lower(), net[table].index[row]
