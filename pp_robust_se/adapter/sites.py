"""Where each row of the model measures."""

from dataclasses import dataclass, fields

import numpy as np
import scipy.sparse as sp

from ..arrays import Floats, Ints, Mask
from ..errors import MeasurementError, listing
from ..model.metered_network import Role, Scope
from ..model.quantities import (
    QUANTITIES,
    Kind,
    is_angle,
    is_power,
    is_voltage,
)
from ..solver.sparse import product, selection, stacked, transposed
from .coupler_flows import place_on_switches
from .grid import SIDES, Grid
from .table import TABLES, Readings


@dataclass(frozen=True)
class Sites:
    """Rows of the model. `value` and `std` are per unit."""

    role: Ints
    kind: Ints
    scope: Ints
    target: Ints
    node: Ints
    is_total: Mask  # of three phases; its target and node are those of phase a
    value: Floats
    std: Floats
    covered_by: sp.csr_array

    @classmethod
    def joined(cls, pieces: list["Sites"]) -> "Sites":
        names = [field.name for field in fields(cls) if field.name != "covered_by"]
        arrays = {name: np.concatenate([getattr(p, name) for p in pieces]) for name in names}
        return cls(**arrays, covered_by=stacked([p.covered_by for p in pieces]))

    def targets(self, scope: Scope, count: int, phases: int) -> Mask:
        """Which of the `count` targets in that scope have a row, on any of their phases."""
        rows = np.bincount(self.target[self.scope == scope] // phases, minlength=count // phases)
        return np.repeat(rows > 0, phases)

    def matching(self, keys: Ints, own_keys: Ints, among: Mask) -> sp.csr_array:
        """keys × rows: which of the rows `among` have each key."""
        count = max(keys.max(initial=0), own_keys.max(initial=0)) + 1
        holders = transposed(selection(np.where(among, own_keys, -1), count))
        return product(selection(keys, count), holders)

    def covering(self, keys: Ints, own_keys: Ints, among: Mask) -> sp.csr_array:
        """The same, where a total has the keys of all its phases."""
        matching = self.matching(keys, own_keys, among)
        for phase in (1, 2) if self.is_total.any() else ():
            matching += self.matching(keys, own_keys + phase, among & self.is_total)
        return matching

    def virtual_rows(
        self,
        role: Role,
        kind: Ints | int,
        scope: Ints | int,
        target: Ints,
        node: Ints,
        covered_by: sp.csr_array | None = None,
        value: Floats | float = 0.0,
        std: Floats | float = 0.0,
    ) -> "Sites":
        """Further rows, that yield to the readings in `covered_by`. By default they are exact."""
        count = len(target)
        if covered_by is None:
            covered_by = selection(np.full(count, -1), len(self.role))
        return Sites(
            role=np.full(count, int(role)),
            kind=np.full(count, kind, np.int64),
            scope=np.full(count, scope, np.int64),
            target=target,
            node=node,
            is_total=np.zeros(count, bool),
            value=np.full(count, value, float),
            std=np.full(count, std, float),
            covered_by=covered_by,
        )


def place_readings(grid: Grid, readings: Readings) -> tuple[Sites, Ints]:
    """The readings on energised elements, and the position of each in the table."""
    if readings.phases > (phases := grid.phases):
        rows = readings.index[readings.phase >= 0]
        raise MeasurementError(
            f"Row {listing(rows, 5)} of net.measurement reads a single phase, and this estimate is "
            "of a balanced grid. Use estimate_3ph.",
            rows,
        )
    scope, target, node = np.full((3, len(readings.kind)), -1)
    for code in np.flatnonzero(np.bincount(readings.table)):
        name, rows = TABLES[code], readings.table == code
        position, phase = readings.position[rows], np.maximum(readings.phase[rows], 0)
        if name == "bus":
            scope[rows] = np.where(is_voltage(readings.kind[rows]), Scope.VOLTAGE, Scope.BUSBAR)
            target[rows] = phases * position + phase
            node[rows] = grid.node_of_bus[target[rows]]
        elif name == "switch":
            scope[rows], target[rows], node[rows] = place_on_switches(
                grid, readings, np.flatnonzero(rows)
            )
        elif name in SIDES:
            end = grid.branch_ends(name, position, readings.side[rows]) + phase
            scope[rows], target[rows] = Scope.BRANCH_END, end
            node[rows] = np.append(grid.network.ends, np.full(2 * phases, -1))[end]
        else:
            number = grid.elements.first[name] + phases * position + phase
            at_node = grid.node_of_bus[grid.elements.busbar[number]]
            scope[rows], target[rows] = Scope.ELEMENT, number
            node[rows] = np.where(grid.elements.alive[number], at_node, -1)

    # One fixed order, so that the table's own order cannot break a tie between two suspects.
    angles = is_angle(readings.kind)  # it is that of phase a
    is_total = (readings.phase < 0) & ~angles & (phases > 1)
    place = (node * len(Scope) + scope) * (target.max(initial=0) + 1) + np.maximum(target, 0)
    keys = (2 * place + is_total) * len(Kind) + readings.kind
    order = np.argsort(keys, kind="stable")
    if not np.diff(keys[order]).all():  # twin meters
        order = np.lexsort((readings.std, keys))
    source = order[node[order] >= 0]
    kind, node, count = readings.kind[source], node[source], len(source)
    std = np.fmin(readings.std * readings.scale, np.inf)[source]
    sites = Sites(
        role=np.full(count, int(Role.READING)),
        kind=kind,
        scope=scope[source],
        target=target[source],
        node=node,
        is_total=is_total[source],
        value=np.full(count, np.nan),
        std=std * per_unit(grid, kind, node, is_total[source]),
        covered_by=selection(np.full(count, -1), count),
    )
    return sites, source


def per_unit(grid: Grid, kind: Ints, node: Ints, is_total: Mask) -> Floats:
    """The factor from pu, degrees, MW, Mvar and kA to the model's units, in which a total is the
    mean of its phases."""
    power, current = 1 / grid.net.sn_mva, np.sqrt(3) / grid.net.sn_mva / grid.phases
    of_unit = {"pu": 1.0, "degree": np.pi / 180, "MW": power, "Mvar": power, "kA": current}
    factor = np.array([of_unit[quantity.unit] for quantity in QUANTITIES.values()])[kind]
    factor[is_total & is_power(kind)] /= 3
    return np.where(kind == Kind.I, factor * grid.network.base_kv[node], factor)
