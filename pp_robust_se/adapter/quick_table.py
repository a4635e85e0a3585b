"""A table for pandapower to fill with results.

It writes each column with `.loc[:, name] = values`. On a small grid, pandas' checks of those
assignments take half as long as the fit.
"""

from typing import Any

import numpy as np
import pandas as pd


class QuickTable(pd.DataFrame):
    @property
    def loc(self) -> Any:
        return _Indexer(self, super().loc)


class _Indexer:
    """Writes a whole column straight to the table's array, and leaves all else to pandas."""

    def __init__(self, table: pd.DataFrame, usual: Any) -> None:
        self.table, self.usual = table, usual

    def __getitem__(self, key: Any) -> Any:
        return self.usual[key]

    def __setitem__(self, key: Any, values: Any) -> None:
        match key, values:
            case (slice(start=None, stop=None, step=None), str(name)), np.ndarray():
                cells, columns = self.table.values, self.table.columns
                is_own = cells.flags.writeable and np.may_share_memory(cells, self.table.values)
                if is_own and name in columns and values.dtype == cells.dtype:
                    cells[:, columns.get_loc(name)] = values
                    return
        self.usual[key] = values
