"""Start values, from `init` or from pandapower's `v_start` and `delta_start`."""

from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Floats
from ..errors import OptionError
from .internals import Net


def start_voltages(net: Net, v_start: Any, delta_start: Any) -> tuple[Floats, Floats]:
    """Each bus's magnitude in pu and angle in degrees; NaN where the no-load value holds."""
    magnitudes = _by_bus(net, "v_start", v_start, "vm_pu")
    return magnitudes, _by_bus(net, "delta_start", delta_start, "va_degree")


def _by_bus(net: Net, name: str, given: Any, column: str) -> Floats:
    if given is None or (isinstance(given, str) and given in ("flat", "dc", "auto")):
        given = np.nan
    elif isinstance(given, str) and given == "slack":
        # The no-load angles already follow the slacks through every transformer.
        setpoints = net.ext_grid.vm_pu[net.ext_grid.in_service.to_numpy(bool)]
        given = setpoints.mean() if column == "vm_pu" else np.nan
    elif isinstance(given, str) and given == "results":
        given = _last_results(net)[column]
    try:
        if isinstance(given, pd.Series):
            given = given.reindex(net.bus.index)
        values = np.full(len(net.bus), np.asarray(given, float))
    except (TypeError, ValueError) as error:
        raise OptionError(
            f"{name} must be 'flat', 'results', 'slack', a number, or {len(net.bus)} numbers in "
            "the order of net.bus."
        ) from error
    return np.where(np.isfinite(values), values, np.nan)


def _last_results(net: Net) -> pd.DataFrame:
    for name in ("res_bus", "res_bus_est", "res_bus_3ph", "res_bus_3ph_est"):
        table = net.get(name, pd.DataFrame()).rename(
            columns=lambda column: column.replace("_a_", "_")
        )
        if "vm_pu" in table and table.vm_pu.reindex(net.bus.index).notna().any():
            return table
    raise OptionError(
        "init='results' needs voltages in res_bus or res_bus_est. Run a power flow or an "
        "estimate first, or use init='flat'."
    )
