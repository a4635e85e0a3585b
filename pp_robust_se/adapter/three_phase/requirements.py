"""Refuses the nets that `runpp_3ph` cannot model, or that lack its data."""

import numpy as np
import pandas as pd

from ...errors import GridError, listing
from ..internals import Net

# It raises on the first, and passes over the others without a word.
_NOT_MODELLED = ("trafo3w", "ward", "xward", "motor", "storage", "dcline", "svc", "ssc")
_EARTHED, _ISOLATED = ("Dyn", "YNyn", "Yzn"), ("Yy", "Yd", "Dy", "Dd")
_NEEDED = {
    "ext_grid": ("s_sc_max_mva", "rx_max", "x0x_max", "r0x0_max"),
    "line": ("r0_ohm_per_km", "x0_ohm_per_km", "c0_nf_per_km"),
    "trafo": ("vk0_percent", "vkr0_percent", "mag0_percent", "mag0_rx", "si0_hv_partial"),
    "impedance": ("rft0_pu", "xft0_pu", "rtf0_pu", "xtf0_pu"),
}


def require_three_phase_model(net: Net) -> None:
    _refuse_elements(net)
    lacking = []
    groups = net.trafo.get("vector_group", pd.Series(None, net.trafo.index, object))
    if (is_blank := groups.isna() | (groups == "")).any():
        lacking.append(f"vector_group of trafo {listing(groups.index[is_blank], 5)}")
    groups = groups.astype(str).str.lower()
    for table, columns in _NEEDED.items():
        is_used = net[table].in_service.to_numpy(bool)
        if table == "trafo":
            is_used = is_used & ~groups.isin([*map(str.lower, _ISOLATED)]).to_numpy()
        gaps = {column: _gaps(net[table], column, is_used) for column in columns}
        if names := [column for column in columns if gaps[column].any()]:
            rows = net[table].index[np.any([*gaps.values()], axis=0)]
            lacking.append(f"{', '.join(names)} of {table} {listing(rows, 5)}")
    if lacking:
        raise GridError(
            f"Three phases need data on the zero sequence and the source, and these are missing: "
            f"{'; '.join(lacking)}. Fill them in as for runpp_3ph; "
            "pandapower.add_zero_impedance_parameters takes some from the standard types."
        )
    if (is_other := ~groups.isin([*map(str.lower, _EARTHED + _ISOLATED)])).any():
        named = [f"trafo {k} ({group})" for k, group in net.trafo.vector_group[is_other].items()]
        raise GridError(
            f"runpp_3ph has no model for the vector group of {listing(named, 5)}. Use "
            f"{listing(_EARTHED + _ISOLATED)}, and give the clock number as shift_degree."
        )


def _refuse_elements(net: Net) -> None:
    found = {
        name: net[name].index[net[name].in_service.to_numpy(bool) | (name == "trafo3w")]
        for name in _NOT_MODELLED
        if len(net.get(name, ()))
    }
    if len(net.gen):
        found["the slack gen"] = net.gen.index[net.gen.slack.eq(True) & net.gen.in_service.eq(True)]
    if named := [f"{name} {listing(rows)}" for name, rows in found.items() if len(rows)]:
        raise GridError(
            f"runpp_3ph has no model for {'; '.join(named)}. Put a load, sgen, ext_grid or trafo "
            "in the place of each."
        )


def _gaps(table: pd.DataFrame, column: str, is_used: np.ndarray) -> np.ndarray:
    if column not in table:
        return is_used
    return is_used & np.isnan(
        pd.to_numeric(table[column], errors="coerce").astype(float).to_numpy()
    )
