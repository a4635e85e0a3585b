"""What a meter would read, according to a net's result tables."""

import numpy as np
import pandas as pd

from ..arrays import Floats
from .internals import Net

_COLUMNS = {"v": "vm_pu", "va": "va_degree", "p": "p{}_mw", "q": "q{}_mvar", "i": "i{}_ka"}


def metered_values(
    net: Net, kind: str, table: str, side: str | None, suffix: str = ""
) -> pd.Series:
    """For each element of a bus or branch table. Bus power leaves out constant admittances."""
    results = net[f"res_{table}{suffix}"]
    values = results[_COLUMNS[kind].format(f"_{side}" if side else "")].astype(float)
    if table == "bus" and kind in ("p", "q"):
        return values - _shunt_power(net, kind, suffix)
    return values


def _shunt_power(net: Net, kind: str, suffix: str) -> Floats:
    column = _COLUMNS[kind].format("")
    squared = net[f"res_bus{suffix}"].vm_pu.astype(float) ** 2
    drawn = net[f"res_shunt{suffix}"][column].astype(float).groupby(net.shunt.bus).sum()
    total = drawn.reindex(squared.index, fill_value=0.0)
    for wards in (net.ward, net.xward):
        rated = wards[column.replace("_", "z_")] * wards.in_service
        total += rated.groupby(wards.bus).sum().reindex(squared.index, fill_value=0.0) * squared
    return np.asarray(total, float)
