"""Refuses the nets that cannot be modelled, before pandapower trips over them."""

import numpy as np
import pandas as pd

from ..errors import GridError, listing
from .internals import BUS_COLUMNS, Net, ratings_in, trafo_loading
from .lookup import positions_in

_NOT_MODELLED = ("tcsc", "vsc", "vsc_stacked", "vsc_bipolar", "b2b_vsc", "bi_vsc", "line_dc")


def validate(net: Net) -> None:
    _refuse_what_is_not_modelled(net)
    require_unique_index(net, "bus")
    _require_buses(net)
    _require_ratings(net)


def require_unique_index(net: Net, table: str) -> None:
    if not (index := net[table].index).is_unique:
        raise GridError(
            f"Several rows of net.{table} have the index {listing(index[index.duplicated()], 5)}. "
            "Give each its own, or drop the copies."
        )


def _refuse_what_is_not_modelled(net: Net) -> None:
    found = [
        f"{name} {listing(net[name].index[net[name].in_service.to_numpy(bool)])}"
        for name in _NOT_MODELLED
        if len(net.get(name, ())) and net[name].in_service.any()
    ]
    if found:
        raise GridError(
            f"These elements cannot be modelled: {'; '.join(found)}. Set them out of service, "
            "and put a load, sgen or impedance in their place."
        )
    if net.get("user_pf_options", {}).get("tdpf"):
        raise GridError(
            "The temperature-dependent power flow (tdpf in net.user_pf_options) cannot be "
            "modelled. Give the line temperatures and use consider_line_temperature."
        )


def _require_buses(net: Net) -> None:
    buses, found = net.bus.index, []
    given = {
        (name, column): _numbers(net[name][column].to_numpy())
        for name, columns in BUS_COLUMNS.items()
        if len(net.get(name, ()))
        for column in columns
    }
    if not given or positions_in(buses, np.concatenate([*given.values()])).min() >= 0:
        return
    for (name, column), bus in given.items():
        faulty = positions_in(buses, bus) < 0
        if column == "bus":  # a power flow passes over a load or the like whose bus was deleted
            faulty &= ~((bus >= 0) & (bus <= buses.to_numpy().max(initial=0)))
        if faulty.any():
            found.append(f"{column} of {name} {listing(net[name].index[faulty], 5)}")
    if found:
        raise GridError(
            f"The {'; the '.join(found)} is blank or not in net.bus. Connect these elements, or "
            "drop them."
        )


def _require_ratings(net: Net) -> None:
    """Refuse the ratings from which no loading follows. A blank or a zero is no fault."""
    if (by := trafo_loading(net)) not in ("power", "current"):
        raise GridError(
            f"trafo_loading in net.user_pf_options is {by!r}. Set it to 'power' or 'current'."
        )
    for name, columns in ratings_in(net).items():
        table = net[name]
        if missing := [column for column in columns if column not in table]:
            raise GridError(
                f"net.{name} has no column {listing(missing)}, which the loading of {name} "
                f"{listing(table.index, 5)} needs. Add it: df and parallel are 1 as a rule, and a "
                "line's max_i_ka may be NaN if it is not known."
            )
        for column in columns:
            cells = table[column].to_numpy()
            if (faulty := ~(_numbers(cells) >= 0) & ~pd.isna(cells)).any():
                raise GridError(
                    f"{column} of {name} {listing(table.index[faulty], 5)} is negative or not a "
                    "number. Correct it; a rating that is not known may be NaN."
                )


def _numbers(cells: np.ndarray) -> np.ndarray:
    if cells.dtype.kind in "iuf":
        return cells
    return pd.to_numeric(pd.Series(cells), errors="coerce").astype(float).to_numpy()
