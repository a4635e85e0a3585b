"""Looks up rows of a net's tables, and what a meter would read according to its results."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from ..arrays import Ints
from ..errors import GridError
from .internals import Net

_COLUMNS = {"v": "vm_pu", "va": "va_degree", "p": "p{}_mw", "q": "q{}_mvar", "i": "i{}_ka"}


def positions_in(index: pd.Index, labels: np.ndarray) -> Ints:
    """Return where these numbers stand among a table's labels; −1 for any that it lacks."""
    if index.dtype.kind in "iu" and labels.dtype.kind in "iu":
        return index.get_indexer(labels)
    return index.astype(float).get_indexer(labels.astype(float))


def metered_values(
    net: Net, kind: str, table: str, side: str | None, suffix: str = ""
) -> pd.Series:
    """The column of a bus or branch result table."""
    column = _COLUMNS[kind].format(f"_{side}" if side else "")
    return net[f"res_{table}{suffix}"][column].astype(float)


def bus_powers(net: Net, kind: str) -> pd.Series:
    """P or Q of the last power flow as a bus meter reads it. Unlike `res_bus`, that leaves out the
    constant admittances and counts the dclines."""
    column, buses = _COLUMNS[kind].format(""), net.res_bus.index

    def at_buses(power: pd.Series, bus: pd.Series) -> pd.Series:
        return power.astype(float).groupby(bus).sum().reindex(buses, fill_value=0.0)

    total = net.res_bus[column].astype(float)
    if len(net.shunt):
        total -= at_buses(net.res_shunt[column], net.shunt.bus)
    for wards in (net.ward, net.xward):
        rated = wards[column.replace("_", "z_")] * wards.in_service
        total -= at_buses(rated, wards.bus) * net.res_bus.vm_pu.astype(float) ** 2
    for side in ("from", "to") if len(net.dcline) else ():
        total += at_buses(metered_values(net, kind, "dcline", side), net.dcline[f"{side}_bus"])
    return total


def require_results(net: Net, tables: Iterable[str], suffix: str, remedy: str) -> None:
    """Insist that the result tables have the rows of these element tables, as they are now."""
    for name in tables:
        results = net.get(f"res_{name}{suffix}")
        rows = pd.Index([]) if results is None else results.index
        if len(rows) != len(net[name]) or not rows.isin(net[name].index).all():
            state = f"no longer matches net.{name}" if len(rows) else "is empty"
            raise GridError(f"net.res_{name}{suffix} {state}. Call {remedy} first.")
