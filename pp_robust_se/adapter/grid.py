"""A net as a network with elements on its buses."""

import hashlib
import pickle
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Ints
from ..errors import GridError
from ..model.network import Network
from .elements import Elements, read_elements
from .internals import Conversion, Net, convert, model_options
from .validation import validate

SIDES = {"line": ("from", "to"), "trafo": ("hv", "lv"), "trafo3w": ("hv", "mv", "lv")}
_NOT_IN_CONVERSION = (
    *("measurement", "controller", "output_writer", "load", "sgen", "storage", "motor"),
    *("asymmetric_load", "asymmetric_sgen"),
)
_IN_CONVERSION = {
    "gen": ["bus", "slack", "in_service"],
    "ext_grid": ["bus", "va_degree", "in_service"],
}


@dataclass(frozen=True)
class Grid:
    net: Net
    conversion: Conversion
    network: Network
    elements: Elements

    @property
    def node_of_bus(self) -> Ints:
        return self.conversion.node_of_bus

    def branch_ends(self, table: str, position: Ints, side: Ints) -> Ints:
        """The network's branch end at each side of these elements; negative if it is dead."""
        if table == "trafo3w":  # three branches, that meet in the star point
            position = position + side * len(self.net.trafo3w)
        return 2 * self.conversion.branches[table][position] + (side > 0)


class GridReader:
    """Reads grids, and can keep the conversion while the tables behind it are unchanged."""

    def __init__(self) -> None:
        self._kept: tuple[bytes, Conversion] | None = None

    def read(self, net: Net, keep: bool) -> Grid:
        if not keep or not is_net(net):
            return read_grid(net)
        fingerprint = _fingerprint(net)
        if self._kept is not None and fingerprint == self._kept[0]:
            return read_grid(net, self._kept[1])
        grid = read_grid(net)
        self._kept = None if fingerprint is None else (fingerprint, grid.conversion)
        return grid


def is_net(net: Any) -> bool:
    return isinstance(net, Mapping) and "bus" in net


def require_net(net: Any) -> None:
    if not is_net(net):
        raise GridError(f"A pandapower net is needed, not {type(net).__name__}.")


def affects_conversion(table: str, column: str) -> bool:
    if table in _IN_CONVERSION:
        return column in _IN_CONVERSION[table]
    return table not in _NOT_IN_CONVERSION


def read_grid(net: Net, conversion: Conversion | None = None) -> Grid:
    """Convert the net, unless a `conversion` of its present branches is at hand."""
    require_net(net)
    validate(net)
    conversion = conversion or convert(net)
    elements = read_elements(net, conversion.node_of_bus)
    shunt, xwards = conversion.network.shunt.copy(), elements.table == "xward"
    nodes = conversion.node_of_bus[elements.busbar[xwards]]
    np.add.at(shunt, nodes, elements.shunt_power[xwards].conj())
    return Grid(net, conversion, replace(conversion.network, shunt=shunt), elements)


def _fingerprint(net: Net) -> bytes | None:
    """Of everything that the conversion may read; None if that cannot be told.

    It lists what to leave out, so that a table that pandapower adds later is noticed too.
    """
    tables = {
        name: table
        for name, table in net.items()
        if isinstance(table, pd.DataFrame) and len(table)
        if not name.startswith(("_", "res_")) and name not in _NOT_IN_CONVERSION
    }
    # The conversion holds the tables themselves, so another object is a change too.
    identities = {name: id(table) for name, table in tables.items() if name != "gen"}
    tables["gen"] = net.gen[_IN_CONVERSION["gen"]]
    try:
        basis = pickle.dumps([identities, tables, net.sn_mva, net.f_hz, model_options(net)])
    except Exception:  # a cell holds something like a lambda
        return None
    return hashlib.blake2b(basis).digest()
