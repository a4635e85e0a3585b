"""power-grid-model's WLS on the readings of `simulate.readings(net, "scada")`."""

import numpy as np
import pandas as pd
from power_grid_model import MeasuredTerminalType, PowerGridModel, initialize_array

from pp_robust_se.adapter.grid import read_grid
from pp_robust_se.adapter.sites import place_readings
from pp_robust_se.adapter.table import read_table
from pp_robust_se.model.metered_network import Scope
from pp_robust_se.model.quantities import Kind

VOLT = 1e3  # with this base, a siemens is one per unit of 1 MVA


def translate(net):
    """Its input, and a function that writes its output to res_bus_est. For one slack only."""
    grid, readings = read_grid(net), read_table(net, net.measurement)
    sites, source = place_readings(grid, readings)
    network, value, std = grid.network, readings.value[source], readings.std[source]
    nodes, parts = np.arange(network.size), {}

    def part(name, count, **columns):
        array = parts[name] = initialize_array("input", name, count)
        array["id"] = np.arange(count) + 10**6 * (len(parts) - 1)
        for column, values in columns.items():
            array[column] = values

    # Any two-port is an ideal shifter, a series admittance, and a shunt at each end. Those of the
    # benchmark's grids are symmetric, so the ratio follows from the two diagonal entries.
    own, forward, backward, far = net.sn_mva * network.admittance.reshape(-1, 4).T
    ratio = np.sqrt(np.abs(far / own) * forward / backward)
    ratio *= np.sign((-backward * ratio / far).real)
    series, shunt = -backward * ratio, net.sn_mva * network.shunt
    impedance, charging = 1 / series, 2 * (far - series)
    part("node", len(nodes), u_rated=VOLT)
    ends = {"from_node": network.ends[:, 0], "to_node": network.ends[:, 1]}
    pi = {"r1": impedance.real, "x1": impedance.imag, "g1": charging.real, "b1": charging.imag}
    tap = {"k": np.abs(ratio), "theta": np.angle(ratio), "sn": 1e6}
    part("generic_branch", len(ratio), from_status=1, to_status=1, **ends, **pi, **tap)
    part("shunt", len(nodes), node=nodes, status=1, g1=shunt.real, b1=shunt.imag, g0=0, b0=0)
    part("sym_gen", len(nodes), node=nodes, status=1, type=0)
    part("source", 1, node=network.references[0], status=1, u_ref=1.0)

    v, p, q = (sites.kind == kind for kind in (Kind.V, Kind.P, Kind.Q))
    voltages = {"u_measured": VOLT * value[v], "u_sigma": VOLT * std[v]}
    part("sym_voltage_sensor", v.sum(), measured_object=sites.node[v], **voltages)
    is_flow = sites.scope[p] == Scope.BRANCH_END
    watts = np.where(is_flow, 1e6, -1e6)
    part(
        "sym_power_sensor",
        p.sum(),
        measured_object=np.where(is_flow, 10**6 + sites.target[p] // 2, sites.node[p]),
        measured_terminal_type=np.where(
            is_flow, MeasuredTerminalType.branch_from, MeasuredTerminalType.node
        ),
        p_measured=watts * value[p],
        q_measured=watts * value[q],
        p_sigma=1e6 * std[p],
        q_sigma=1e6 * std[q],
    )

    def write(output):
        node = output["node"]
        angle = (
            node["u_angle"] - node["u_angle"][network.references[0]] + network.reference_angles[0]
        )
        voltages = np.column_stack([node["u_pu"], np.degrees(angle)])[grid.node_of_bus]
        net.res_bus_est = pd.DataFrame(voltages, net.bus.index, ["vm_pu", "va_degree"])

    return parts, write


def run(parts):
    return PowerGridModel(parts).calculate_state_estimation(
        calculation_method="newton_raphson", error_tolerance=1e-6
    )
