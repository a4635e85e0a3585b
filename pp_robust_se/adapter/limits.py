"""The limits on generation that a power flow may be told to enforce."""

import numpy as np
import pandas as pd

from ..errors import listing, warn
from .internals import Net

LIMITS = {"enforce_p_lims": "p_mw", "enforce_q_lims": "q_mvar"}  # each option, and what it limits


def widen_limits(net: Net) -> None:
    """Widen the enforced limits of a solved net until they hold its present powers."""
    widened = []
    for column in (LIMITS[option] for option in LIMITS if net.user_pf_options.get(option)):
        for name in (table for table in ("gen", "sgen") if len(net[table])):
            table, power = net[name], net[f"res_{name}"][column]
            low, high = _limits(net, name, column)
            if (beyond := table.in_service & ((power < low) | (power > high))).any():
                room = 1e-6 * (1 + power.abs())  # so that rounding does not bind them
                table.loc[beyond, f"min_{column}"] = np.minimum(low, power - room)
                table.loc[beyond, f"max_{column}"] = np.maximum(high, power + room)
                if column == "q_mvar" and "reactive_capability_curve" in table:
                    table.loc[beyond, "reactive_capability_curve"] = False
                widened += [f"{column} of {name} {k}" for k in table.index[beyond]]
    if widened:
        warn(f"The estimated {listing(widened)} is beyond its limit, which was widened.")


def _limits(net: Net, name: str, column: str) -> tuple[pd.Series, pd.Series]:
    """Return the lowest and the highest value of each element; NaN where there is no limit."""
    table = net[name]
    limits = table.reindex(columns=[f"min_{column}", f"max_{column}"]).astype(float)
    if column == "q_mvar" and "q_capability_characteristic" in net:
        for k in table.index[table.reactive_capability_curve.eq(True).fillna(False)]:
            curves = net.q_capability_characteristic.loc[table.id_q_capability_characteristic[k]]
            limits.loc[k] = [
                curves[f"q_{end}_characteristic"](table.p_mw[k]) for end in ("min", "max")
            ]
    return limits.iloc[:, 0], limits.iloc[:, 1]
