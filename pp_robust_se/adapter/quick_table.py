"""Whole columns of a table, read and written as arrays.

On a small grid, pandas' checks and the Series that it makes take as long as the fit.
"""

from typing import Any

import numpy as np
import pandas as pd


def cells_of(table: pd.DataFrame, name: Any, dtype: Any = None) -> np.ndarray:
    """As `table[name].to_numpy(dtype)`. It may be the table's own array, so only read it."""
    position = table.columns.get_loc(name)
    if isinstance(position, int) and hasattr(table, "_get_column_array"):  # which is private
        cells = table._get_column_array(position)
        if isinstance(cells, np.ndarray):
            return np.asarray(cells, dtype)
    return table[name].to_numpy(dtype)


class QuickTable(pd.DataFrame):
    """Writes a whole column of numbers straight to its array, and leaves all else to pandas."""

    def __setitem__(self, key: Any, values: Any) -> None:
        if not _write_column(self, key, values):
            super().__setitem__(key, values)

    @property
    def loc(self) -> Any:
        return _Indexer(self, super().loc)


def plain(table: pd.DataFrame) -> pd.DataFrame:
    return pd.DataFrame(table) if isinstance(table, QuickTable) else table


class _Indexer:
    def __init__(self, table: pd.DataFrame, usual: Any) -> None:
        self.table, self.usual = table, usual

    def __getitem__(self, key: Any) -> Any:
        return self.usual[key]

    def __setitem__(self, key: Any, values: Any) -> None:
        match key:
            case (slice(start=None, stop=None, step=None), name):
                if _write_column(self.table, name, values):
                    return
        self.usual[key] = values


def _write_column(table: pd.DataFrame, name: Any, values: Any) -> bool:
    if not isinstance(name, str) or not isinstance(values, np.ndarray) or name not in table.columns:
        return False
    cells = table.values
    is_own = cells.flags.writeable and np.may_share_memory(cells, table.values)  # and not a copy
    if is_done := is_own and (values.dtype, values.shape) == (cells.dtype, cells.shape[:1]):
        cells[:, table.columns.get_loc(name)] = values
    return is_done
