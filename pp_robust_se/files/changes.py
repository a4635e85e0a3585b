"""A file of changes to the grid: a log, in which each entry holds until the next."""

from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..adapter.internals import Net
from ..adapter.table import TRUTH, match_labels
from ..arrays import Floats, Ints, Texts
from ..errors import MeasurementError, listing, nearest
from .layout import find_header, layout_of
from .numbers import Numbers
from .series import SeriesReader
from .sheets import open_sheets
from .table import find_table

STATES = {word: str(state) for word, state in TRUTH.items()} | {
    **dict.fromkeys(("closed", "on", "wahr"), "1"),
    **dict.fromkeys(("open", "off", "falsch"), "0"),
}
_WANTED = "the columns time, element_type, element, column and value"


class _Settings(Numbers):
    """A switch's state is a word, and no word may pass for a missing value."""

    def read(self, lines: Ints, cells: Texts) -> Floats:
        states = [STATES.get(str(cell).casefold(), cell) for cell in cells.ravel()]
        return super().read(lines, np.array(states, object).reshape(cells.shape))

    def count_missing(self, word: str, count: int, line: int) -> None:
        raise self._table.error(line, f"{word!r} is neither a number, nor True or False")


def read_changes(
    path: Path,
    net: Net,
    times: pd.Index,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    labels: str | None = None,
) -> dict[tuple[str, str], pd.DataFrame]:
    """`changes` at these times. Before an element's first entry, the net's own value holds."""
    with open_sheets(path, encoding) as sheets:
        table = find_table(sheets, find_header, _WANTED)
        layout = layout_of(table)
        log = SeriesReader(table, layout, _Settings(table, layout.values, decimal)).read(dayfirst)
    held, changes = _held(path, log, times), defaultdict[tuple[str, str], dict](dict)
    for name in log.columns:
        table_name, column, element = _setting(path, net, name, labels)
        if element in changes[table_name, column]:
            raise MeasurementError(f"{path} names {table_name} {element} in two ways. Use one.")
        own = net[table_name].at[element, column]
        changes[table_name, column][element] = (
            held[name].fillna(np.nan if pd.isna(own) else 1.0 * own).to_numpy()
        )
    return {
        key: pd.DataFrame(own, times).rename_axis(columns="index") for key, own in changes.items()
    }


def _held(path: Path, log: pd.DataFrame, times: pd.Index) -> pd.DataFrame:
    log = log.ffill()
    if log.index.equals(times):
        return log
    log = log[~log.index.duplicated(keep="last")].sort_index()
    try:
        is_late = log.index[0] > times.max()
    except TypeError:
        raise MeasurementError(
            f"The times of {path} are like {log.index[0]}, but those of the values like "
            f"{times[0]}. Write both alike, and with or without a zone."
        ) from None
    if is_late:
        raise MeasurementError(
            f"{path} begins at {log.index[0]}, after the last values at {times.max()}."
        )
    return log.reindex(times.unique().sort_values(), method="ffill").loc[times]


def _setting(path: Path, net: Net, name: str, labels: str | None) -> tuple[str, str, Any]:
    """From a name like "trafo.3.tap_pos". The element's own name may hold points."""
    table, _, rest = name.partition(".")
    element, _, column = rest.rpartition(".")
    table, column, where = table.lower(), column.lower(), f"{path} has {name!r}"
    if not element or not isinstance(net.get(table), pd.DataFrame):
        raise MeasurementError(
            f"{where}{nearest(table, net)}, but needs {_WANTED}, or headers like trafo.3.tap_pos."
        )
    if column not in net[table].select_dtypes(["number", "bool"]):
        known = net[table].select_dtypes(["number", "bool"]).columns
        raise MeasurementError(
            f"{where}{nearest(column, known)}, but of net.{table} only these can change: "
            f"{listing(known, 40)}."
        )
    position = np.max(match_labels(pd.Index([element], name=labels), net[table], str(path)))
    if position < 0:
        raise MeasurementError(
            f"{where}{nearest(element, net[table].get('name', ()))}, but that is neither an index "
            f"of net.{table} nor the name of just one of its rows."
        )
    return table, column, net[table].index[position]
