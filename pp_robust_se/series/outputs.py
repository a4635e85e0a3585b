"""The columns of the result tables that a series is asked to keep."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from ..adapter.answers import UNITS
from ..adapter.internals import Net
from ..adapter.origin import origin_of
from ..adapter.report import estimate_tables, no_tables, uncertainty_tables
from ..adapter.results import ReadingResults
from ..errors import OptionError, listing, nearest
from ..method.estimate import Estimate

Output = tuple[str, str]
BLANK = {"f": np.nan, "b": False, "i": -1, "O": ""}  # for a snapshot that failed


def read_outputs(net: Net, outputs: Any, phases: int) -> list[Output]:
    if isinstance(outputs, tuple) and outputs and isinstance(outputs[0], str):
        outputs = [outputs]
    is_list = isinstance(outputs, Iterable) and not isinstance(outputs, str)
    wanted = [] if outputs is None else list(outputs) if is_list else [outputs]
    tables = no_tables(net, phases) if wanted else {}
    for output in wanted:
        if not isinstance(output, tuple | list) or [*map(type, output)] != [str, str]:
            raise OptionError(
                f"An output is a pair like ('res_line_est', 'loading_percent'), not {output!r}."
            )
        table, column = output
        if table not in tables:
            raise OptionError(
                f"outputs names the table {table!r}{nearest(table, tables)}. Use {listing(tables)}."
            )
        if column not in tables[table]:
            raise OptionError(
                f"outputs names the column {column!r}{nearest(column, tables[table])}, but {table} "
                f"has {listing(tables[table], 30)}."
            )
    return list(dict.fromkeys((table, column) for table, column in wanted))


def elements_of(net: Net, table: str) -> pd.Index:
    return net["ext_grid" if "ext_grid" in table else table.split("_")[1]].index


def blank_outputs(net: Net, outputs: list[Output], snapshots: int, phases: int) -> list[np.ndarray]:
    tables = no_tables(net, phases) if outputs else {}
    types = [tables[table][column].dtype for table, column in outputs]
    return [
        np.full((snapshots, len(elements_of(net, table))), BLANK[dtype.kind], dtype)
        for (table, _), dtype in zip(outputs, types, strict=True)
    ]


def outputs_of(
    estimate: Estimate, account: ReadingResults | None, outputs: list[Output]
) -> list[np.ndarray]:
    """Only the tables that are asked for are made."""
    origin = origin_of(estimate.best.model)
    names, tables = {table for table, _ in outputs}, {}
    if account is not None:
        tables["res_measurement_est"] = account.table(origin.readings.index)
    if any(name.endswith("_std_est") or name[4:-4] in UNITS for name in names):
        tables |= uncertainty_tables(estimate)
    if names - tables.keys():
        tables |= estimate_tables(estimate)
    net = origin.grid.net
    return [tables[t][column].reindex(elements_of(net, t)).to_numpy() for t, column in outputs]
