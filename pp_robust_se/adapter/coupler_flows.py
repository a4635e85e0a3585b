"""The flows through bus-bus switches: as rows of the model, and as results."""

import numpy as np
import pandas as pd
import scipy.sparse as sp

from ..arrays import Complexes, Floats, Ints
from ..errors import MeasurementError, listing
from ..model.metered_network import Scope
from ..model.network import Network
from ..solver.sparse import product, selection, transposed
from .couplers import busbar_of_end, couplers_of
from .grid import Grid
from .table import Readings, read_numbers

IN_A_RING = "switch is in a ring of closed switches, so its flow is not determined"


def place_on_switches(grid: Grid, readings: Readings, rows: Ints) -> tuple[Ints, Ints, Ints]:
    """Return the scope, the target and the node of these readings on switches.

    A switch with an impedance is a branch. The node is −1 if a switch is open or in a ring.
    """
    position, side = readings.position[rows], readings.side[rows]
    if grid.phases > 1:
        raise MeasurementError(
            f"Row {listing(readings.index[rows], 5)} of net.measurement is on a switch, which an "
            "estimate of three phases cannot use. Drop that row.",
            readings.index[rows],
        )
    net, couplers, conversion = grid.net, couplers_of(grid), grid.conversion
    coupler, branch = np.full((2, len(net.switch)), -1)
    coupler[couplers.position] = np.arange(len(couplers.position))
    if "switch" in conversion.branches:
        branch[conversion.with_impedance] = conversion.branches["switch"]
    coupler, branch = coupler[position], branch[position]

    fused = grid.node_of_bus[net.bus.index.get_indexer(net.switch.bus.to_numpy()[position])]
    at_end = np.append(grid.network.ends, [-1, -1])[2 * branch + side]
    scope = np.where(coupler >= 0, Scope.COUPLER, Scope.BRANCH_END)
    return scope, 2 * np.maximum(coupler, branch) + side, np.where(coupler >= 0, fused, at_end)


def rows_in_rings(grid: Grid, readings: Readings) -> Ints:
    """Return the readings on closed couplers that have others in parallel."""
    if not len(rows := np.flatnonzero(readings.on("switch"))):
        return rows
    switch, position = grid.net.switch, readings.position[rows]
    buses = (switch[column].to_numpy()[position] for column in ("bus", "element"))
    near, far = (grid.node_of_bus[grid.net.bus.index.get_indexer(each)] for each in buses)
    is_fused = switch.closed.to_numpy(bool)[position] & (near == far) & (near >= 0)
    return rows[is_fused & ~np.isin(position, couplers_of(grid).position)]


def fed_through(grid: Grid, scope: Ints, target: Ints) -> tuple[sp.csr_array, sp.csr_array]:
    """Return rows × busbars and rows × branch ends: what each row on a coupler feeds."""
    rows, count = np.flatnonzero(scope == Scope.COUPLER), len(grid.node_of_bus)
    if not len(rows):
        return selection(np.full(len(scope), -1), count), selection(np.full(len(scope), -1), 1)
    coupler, side = np.divmod(target[rows], 2)
    own = selection(
        np.where(scope == Scope.COUPLER, np.cumsum(scope == Scope.COUPLER) - 1, -1), len(rows)
    )
    busbars = product(own, couplers_of(grid).busbars(coupler, 1 - side, count))
    return busbars, product(busbars, transposed(selection(busbar_of_end(grid), count)))


def write_flows(
    table: pd.DataFrame, grid: Grid, network: Network, voltage: Complexes, drawn: Floats
) -> None:
    """Fill the couplers' rows of res_switch_est, from the P and Q that each busbar has `drawn`.

    A flow is known if the powers of all the busbars on one side of its coupler are.
    """
    net, couplers = grid.net, couplers_of(grid)
    columns = {name: table[name].to_numpy(float).copy() for name in table.columns}
    is_open = (net.switch.et.to_numpy() == "b") & ~net.switch.closed.to_numpy(bool)

    leaving, busbar = np.append(drawn @ [1, 1j], 0), busbar_of_end(grid)
    into_ends = voltage[network.ends.ravel()] * np.conj(network.end_currents @ voltage)
    np.add.at(leaving, busbar, net.sn_mva * into_ends)
    sums, unknown = (couplers.totals(each) for each in (np.nan_to_num(leaving), np.isnan(leaving)))
    flow = np.select(
        [unknown[:, 1] == 0, unknown[:, 0] == 0], [sums[:, 1], -sums[:, 0]], np.nan * 1j
    )

    node = grid.node_of_bus[couplers.order[couplers.fused[:, 0]]]
    current = np.abs(flow) / (np.sqrt(3) * np.abs(voltage[node]) * network.base_kv[node])
    found = {"p_from_mw": flow.real, "q_from_mvar": flow.imag, "i_ka": current}
    found |= {"p_to_mw": -flow.real, "q_to_mvar": -flow.imag}
    if "in_ka" in net.switch:
        with np.errstate(divide="ignore", invalid="ignore"):
            rating = read_numbers(net.switch.in_ka.to_numpy())[0][couplers.position]
            found["loading_percent"] = 100 * current / rating
    for name, values in found.items():
        columns[name][couplers.position], columns[name][is_open] = values, 0.0
        table[name] = columns[name]
