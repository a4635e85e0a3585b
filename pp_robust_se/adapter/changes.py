"""What changes in a net along a series: taps, switches, steps and profiles."""

import copy
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..arrays import Floats, Ints
from ..errors import OptionError, listing, nearest
from .grid import affects_conversion
from .internals import BUS_COLUMNS, Net
from .table import TRUTH, match_labels, read_codes, read_numbers

_TABLES = ("bus", *BUS_COLUMNS)
_PLACES = {"element", "et", *(column for columns in BUS_COLUMNS.values() for column in columns)}


class Setting(NamedTuple):
    """Values for some rows of one column: one each, or time × row."""

    table: str
    column: str
    position: Ints
    values: np.ndarray


@dataclass(frozen=True)
class Changes:
    of_grid: list[Setting]  # those that ask for a new conversion
    profiles: list[Setting]

    def grid_key(self, time: int) -> bytes:
        """The same at all times with the same grid."""
        return b"".join(setting.values[time].tobytes() for setting in self.of_grid)


def at_time(settings: list[Setting], time: int) -> list[Setting]:
    return [setting._replace(values=setting.values[time]) for setting in settings]


def with_settings(net: Net, settings: Iterable[Setting]) -> Net:
    """A copy that shares the tables that stay as they are."""
    net = copy.copy(net)
    for table, column, position, values in settings:
        cells = np.array(net[table][column].to_numpy(values.dtype, na_value=np.nan))
        cells[position] = values
        net[table] = net[table].assign(**{column: cells})
    return net


def read_changes(net: Net, changes: Mapping[Any, Any] | None, times: pd.Index) -> Changes:
    if changes is not None and not isinstance(changes, Mapping):
        raise OptionError("changes must be a dict, such as {('trafo', 'tap_pos'): time × trafo}.")
    settings = [_read(net, key, frame, times) for key, frame in (changes or {}).items()]
    return Changes(
        [s for s in settings if affects_conversion(s.table, s.column)],
        [s for s in settings if not affects_conversion(s.table, s.column)],
    )


def _read(net: Net, key: Any, frame: Any, times: pd.Index) -> Setting:
    is_switch = require_column(net, key)
    (table, column), what = key, f"changes[{key!r}]"
    if not isinstance(frame, pd.DataFrame):
        raise OptionError(f"{what} must be a DataFrame: time × index of net.{table}.")
    by_index, by_name = match_labels(frame.columns, net[table], what)
    position = by_name if (by_name >= 0).all() else np.where(by_index >= 0, by_index, by_name)
    if len(unknown := frame.columns[position < 0]):
        hint = nearest(unknown[0], net[table].get("name", ()))
        raise OptionError(
            f"Column {listing(unknown)} of {what}{hint} is neither an index of net.{table} nor "
            "the name of just one of its rows."
        )
    if len(twice := frame.columns[pd.Index(position).duplicated()]):
        raise OptionError(f"Column {listing(twice)} of {what} stands twice: keep one.")
    frame = _aligned(frame, times, what)
    values = np.empty(frame.shape, bool if is_switch else float)
    for k, label in enumerate(frame.columns):
        cells = _states(frame.iloc[:, k]) if is_switch else read_numbers(frame.iloc[:, k])[0]
        if len(gaps := times[~np.isfinite(cells)]):
            wanted = "True or False" if is_switch else "number"
            raise OptionError(
                f"Column {label} of {what} has no {wanted} at {listing(gaps, 5)}. Fill it in; "
                "ffill() holds the last known value."
            )
        values[:, k] = cells + 0.0  # −0 is the same grid as 0
    return Setting(table, column, position, values)


def require_column(net: Net, key: Any) -> bool:
    """Insist on a (table, column) that can change, and return whether it holds True or False."""
    if not isinstance(key, tuple) or len(key) != 2:
        raise OptionError(f"A key of changes is a pair like ('trafo', 'tap_pos'), not {key!r}.")
    table, column = key
    if table not in _TABLES or table not in net:
        raise OptionError(
            f"changes names the table {table!r}{nearest(table, _TABLES)}. Use {listing(_TABLES)}."
        )
    kinds = {name: _kind(cells) for name, cells in net[table].items() if name not in _PLACES}
    known = [name for name, kind in kinds.items() if kind and name not in ("name", "geo")]
    if column not in known:
        raise OptionError(
            f"changes names the column {column!r}{nearest(column, known)}, but of net.{table} "
            f"only these can change: {listing(known, 40)}."
        )
    return kinds[column] == "switch" or column in ("closed", "in_service")


def _kind(cells: pd.Series) -> str:
    held = pd.api.types.infer_dtype(cells)
    if held == "boolean":
        return "switch"
    return "number" if held in ("integer", "floating", "mixed-integer-float", "empty") else ""


def _states(cells: pd.Series) -> Floats:
    codes = read_codes(cells, TRUTH)
    return np.where(codes < 0, np.nan, codes)


def _aligned(frame: pd.DataFrame, times: pd.Index, what: str) -> pd.DataFrame:
    """A time that is repeated, as at the change of clocks, is matched in its order."""
    if frame.index.equals(times):
        return frame
    zones = [getattr(index, "tz", None) for index in (frame.index, times)]
    if (zones[0] is None) != (zones[1] is None):
        raise OptionError(
            f"Of {what} and values, only one has a time zone. Use tz_localize on the other."
        )
    given = frame.index if zones[0] is None else frame.index.tz_convert(zones[1])
    have, wanted = (_numbered(index) for index in (given, times))
    rows = have.get_indexer(wanted)
    lacking, further = times[rows < 0], given[~have.isin(wanted)]
    if len(lacking) or len(further):
        complaints = [f"lacks {listing(lacking, 5)}"] if len(lacking) else []
        if len(further):
            complaints.append(f"has {listing(further, 5)} besides")
        raise OptionError(
            f"The times of {what} must be those of values, but it {' and '.join(complaints)}. "
            "reindex(values.index, method='ffill') holds each value until the next."
        )
    return frame.iloc[rows]


def _numbered(times: pd.Index) -> pd.MultiIndex:
    codes, _ = times.factorize(use_na_sentinel=False)
    repeat = pd.Series(codes).groupby(codes).cumcount()
    return pd.MultiIndex.from_arrays([times.to_flat_index(), repeat])
