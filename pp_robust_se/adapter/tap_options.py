"""The taps that `estimate_taps` names, and the tables of all taps' positions."""

import numpy as np
import pandas as pd

from ..arrays import Ints, Mask
from ..errors import OptionError, listing
from ..hypotheses.free_taps import FreeTap
from ..hypotheses.taps import WrongTap
from ..method.estimate import Estimate
from .edits import NetEditor
from .grid import Grid
from .internals import Net, has_tap_table, lacks_changer_type
from .table import read_numbers

TAP_TABLES = ("trafo", "trafo3w")
_COLUMNS = pd.Index(["tap_pos", "tap_pos_std"])


def with_working_taps(grid: Grid, choice: bool | tuple[int, ...]) -> Grid:
    """Return the grid in which each chosen tap has a position, and that position has an effect."""
    editor, is_edited = NetEditor(grid.net), False
    for table in TAP_TABLES:
        rows = grid.net[table]
        is_idle = np.isnan(_numbers(rows, "tap_pos")) | lacks_changer_type(rows)
        for element in rows.index[_chosen(grid.net, table, choice) & is_idle]:
            editor.enable_tap(table, element)
            is_edited = True
    return grid.with_net(editor.net) if is_edited else grid


def free_tap_branches(grid: Grid, choice: bool | tuple[int, ...]) -> Ints:
    branches = [np.zeros(0, np.int64)]
    for table in {*TAP_TABLES} & grid.conversion.branches.keys() if choice else ():
        windings = grid.conversion.branches[table].reshape(-1, len(grid.net[table]))
        branches.append(windings[:, _chosen(grid.net, table, choice)].ravel())
    return np.setdiff1d(np.concatenate(branches), -1)


def tap_tables(net: Net, estimate: Estimate | None) -> dict[str, pd.DataFrame]:
    """Return the position under which each transformer was estimated. Only a tap that was free has
    a standard deviation. Without an estimate, the tables have no rows."""
    values = {table: np.full((len(net[table]), 2), np.nan) for table in TAP_TABLES}
    if estimate is None:
        return {f"res_{t}_tap_est": _frame(values[t][:0], net[t].index[:0]) for t in TAP_TABLES}
    for table in TAP_TABLES:
        values[table][:, 0] = _numbers(net[table], "tap_pos")
    for site, error in estimate.best.error_at.items():
        for part in error.parts:
            is_free = isinstance(part, FreeTap)
            if isinstance(part, FreeTap) or (
                isinstance(part, WrongTap) and part.column == "tap_pos"
            ):
                std = estimate.size_std(site) if is_free else np.nan
                values[part.table][net[part.table].index.get_loc(part.element)] = part.tap_pos, std
    return {f"res_{t}_tap_est": _frame(values[t], net[t].index) for t in TAP_TABLES}


def _chosen(net: Net, table: str, choice: bool | tuple[int, ...]) -> Mask:
    rows = net[table]
    steps = np.nan_to_num([_numbers(rows, f"tap_step_{unit}") for unit in ("percent", "degree")])
    has_changer = (steps.any(axis=0) & ~np.isnan(_numbers(rows, "tap_neutral"))) | has_tap_table(
        rows
    )
    if isinstance(choice, bool) or table != "trafo":
        return has_changer & (choice is True)
    if unknown := [k for k in choice if k not in rows.index]:
        raise OptionError(f"estimate_taps names {listing(unknown)}, which net.trafo does not have.")
    if len(fixed := rows.index[rows.index.isin(choice) & ~has_changer]):
        raise OptionError(
            f"estimate_taps names trafo {listing(fixed)}, which has no tap changer. Give it a "
            "tap_side, a tap_neutral and a tap_step_percent, or leave it out."
        )
    return rows.index.isin(choice)


def _numbers(rows: pd.DataFrame, column: str) -> np.ndarray:
    if column not in rows or not len(rows):
        return np.full(len(rows), np.nan)
    return read_numbers(rows[column].to_numpy())[0]


def _frame(values: np.ndarray, index: pd.Index) -> pd.DataFrame:
    return pd.DataFrame(values, index.copy(), _COLUMNS.copy())
