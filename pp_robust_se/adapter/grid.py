"""A net as a network with elements on its buses."""

from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Ints
from ..errors import GridError
from ..model.network import Network
from .elements import Elements, read_elements
from .internals import Conversion, Net, convert, model_options
from .three_phase.network import by_phase, phase_network
from .three_phase.requirements import require_three_phase_model
from .validation import validate

SIDES = {"line": ("from", "to"), "trafo": ("hv", "lv"), "trafo3w": ("hv", "mv", "lv")}
_NOT_IN_CONVERSION = (
    *("measurement", "controller", "output_writer", "load", "sgen", "storage", "motor"),
    *("asymmetric_load", "asymmetric_sgen"),
)
_IN_CONVERSION = {
    "gen": ["bus", "slack", "in_service"],
    "ext_grid": ["bus", "va_degree", "in_service", "s_sc_max_mva", "rx_max", "x0x_max", "r0x0_max"],
}


@dataclass(frozen=True)
class Grid:
    net: Net
    conversion: Conversion
    network: Network
    elements: Elements
    node_of_bus: Ints  # by position in net.bus and then by phase; −1 where it is not energised
    positive_sequence: "Grid | None" = None  # of a grid with three phases
    bus_power_by_leg: bool = False  # whether it counts a delta's legs, as res_bus_3ph does

    @property
    def phases(self) -> int:
        return self.network.phases

    @cached_property
    def memo(self) -> dict[Hashable, Any]:
        """Room for what every snapshot on this grid would work out again."""
        return {}

    def branch_ends(self, table: str, position: Ints, side: Ints) -> Ints:
        """The network's first branch end at each side of these elements; negative if it is dead."""
        if table == "trafo3w":  # three branches, that meet in the star point
            position = position + side * len(self.net.trafo3w)
        return self.phases * (2 * self.conversion.branches[table][position] + (side > 0))

    def with_net(self, net: Net, keeps_branches: bool = False) -> "Grid":
        """Another net, read as this one was."""
        grid = read_grid(net, self.conversion if keeps_branches else None, self.phases)
        return replace(grid, bus_power_by_leg=self.bus_power_by_leg)


class Copies:
    """Some settings and tables of a net as they once were, to tell whether they have changed."""

    def __init__(self, settings: Any, tables: dict[str, pd.DataFrame]) -> None:
        self._settings, self.tables = settings, {name: each.copy() for name, each in tables.items()}

    def match(self, settings: Any, tables: dict[str, pd.DataFrame]) -> bool:
        """An object in a table, such as a characteristic, may change within, and never matches."""
        return settings == self._settings and all(
            "object" not in table and table.equals(self.tables[name])
            for name, table in tables.items()
        )


class GridReader:
    """Reads grids, and can keep the conversion while the tables behind it are unchanged."""

    def __init__(self) -> None:
        self._kept: tuple[Copies, Conversion] | None = None

    def read(self, net: Net, keep: bool, phases: int) -> Grid:
        if not keep or not is_net(net) or phases > 1:
            return read_grid(net, phases=phases)
        basis = _basis(net)
        if self._kept and self._kept[0].match(*basis):
            return read_grid(net, self._kept[1])
        grid = read_grid(net)
        self._kept = Copies(*basis), grid.conversion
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


def read_grid(net: Net, conversion: Conversion | None = None, phases: int = 1) -> Grid:
    """Convert the net, unless a `conversion` of its present branches is at hand."""
    require_net(net)
    validate(net)
    if phases == 3:
        require_three_phase_model(net)
    conversion = conversion or convert(net, phases)
    elements = read_elements(net, conversion.node_of_bus)
    shunt = conversion.network.shunt.copy()
    is_left_out = np.isin(elements.table, conversion.left_out)
    np.add.at(
        shunt,
        conversion.node_of_bus[elements.busbar[is_left_out]],
        elements.shunt_power[is_left_out].conj(),
    )
    network = replace(conversion.network, shunt=shunt)
    grid = Grid(net, conversion, network, elements, conversion.node_of_bus)
    if phases == 1:
        return grid
    network, elements = phase_network(net, conversion, elements)
    return Grid(net, conversion, network, elements, by_phase(grid.node_of_bus), grid)


def contents_of(net: Net, left_out: Collection[str]) -> tuple[Any, dict[str, pd.DataFrame]]:
    """Return a net's settings, and its tables but for these and the results.

    It lists what to leave out, so that a table that pandapower adds later is noticed too.
    """
    tables = {
        name: table
        for name, table in net.items()
        if isinstance(table, pd.DataFrame) and name not in left_out
        if not name.startswith(("_", "res_")) and len(table)
    }
    # A conversion holds the tables themselves, so another object is a change too.
    identities = {name: id(table) for name, table in tables.items()}
    return (identities, net.sn_mva, net.f_hz, model_options(net)), tables


def _basis(net: Net) -> tuple[Any, dict[str, pd.DataFrame]]:
    """Return all the settings and tables that the conversion may read."""
    settings, tables = contents_of(net, (*_NOT_IN_CONVERSION, "gen"))
    return settings, tables | {"gen": net.gen[_IN_CONVERSION["gen"]]}
