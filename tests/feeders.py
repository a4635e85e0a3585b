"""Unbalanced grids with every kind of element that runpp_3ph has."""

import copy
import functools

import numpy as np
import pandapower as pp
import pandas as pd

from pp_robust_se import simulate

SOURCE = {"s_sc_max_mva": 200, "rx_max": 0.1, "r0x0_max": 0.2, "x0x_max": 1.5}
ZERO = {"r0_ohm_per_km": 0.8, "x0_ohm_per_km": 0.3, "c0_nf_per_km": 150}
SHIFTS = {"Dyn": 150, "YNyn": 0, "Yzn": 150}
COLUMNS = ["measurement_type", "element_type", "element", "side", "phase", "value", "std_dev"]


def feeder(seed=0, group="Dyn", buses=12, kinds=("asymmetric_load",), delta=0.0, extras=False):
    """With `extras` it has a loop, an open line, a coupler, a shunt, and a load at the source."""
    rng, net = np.random.default_rng(seed), pp.create_empty_network(sn_mva=[1, 10][seed % 2])
    pp.create_ext_grid(net, pp.create_bus(net, 20.0), 1.02, 10 * (seed % 3), **SOURCE)
    pp.create_buses(net, buses, 0.4)
    zero = {"vk0_percent": 4, "vkr0_percent": 1, "mag0_percent": 100, "mag0_rx": 0}
    tap = {"tap_side": "hv", "tap_neutral": 0, "tap_min": -2, "tap_max": 2, "tap_pos": 0}
    pp.create_transformer_from_parameters(
        *(net, 0, 1, 0.4, 20, 0.4, 1.2, 4, 0.6, 0.2, SHIFTS.get(group, 0)),
        **zero | tap | {"si0_hv_partial": 0.9, "vector_group": group},
        tap_step_percent=2.5,
        tap_changer_type="Ratio",
    )

    def line(near, far):
        return pp.create_line_from_parameters(net, near, far, 0.05, 0.2, 0.08, 260, 0.27, **ZERO)

    for bus in range(2, buses + 1):
        line(rng.integers(max(1, bus - 3), bus), bus)
        for kind in kinds:
            how = {"type": "delta" if rng.random() < delta else "wye"}
            size = 0.3 if kind.endswith("sgen") else 1.0
            p, q = size * rng.uniform(0.001, 0.008, 3), size * rng.uniform(0, 0.002, 3)
            powers = (*p, *q) if kind.startswith("asymmetric") else (p.sum(), q.sum())
            getattr(pp, f"create_{kind}")(net, bus, *powers, **how)
    if extras:
        line(1, buses)
        pp.create_switch(net, 2, line(2, buses - 1), "l", closed=False)
        pp.create_switch(net, 3, coupled := pp.create_bus(net, 0.4), "b")
        pp.create_asymmetric_load(net, coupled, 0.004, 0.001, 0.0)
        pp.create_shunt(net, 4, -0.003)
        pp.create_bus(net, 0.4)  # without supply
    return solved(net)


def solved(net):
    pp.runpp_3ph(net, tolerance_mva=1e-10, numba=False)
    return net


@functools.cache
def _village():
    net = feeder(buses=16)
    net.measurement = simulate.readings(net, voltage_std=0.001)
    return net


def village(seed=None):
    """Fully metered, and noisy with a seed."""
    net = copy.deepcopy(_village())
    if seed is not None:
        net.measurement = simulate.add_noise(net.measurement, seed)
    return net


def with_totals(rows):
    """One row in place of each three."""
    groups = rows.fillna({"side": ""}).groupby(COLUMNS[:4], as_index=False)
    totals = groups[["value", "std_dev"]].mean().replace({"side": {"": None}})
    totals.loc[totals.measurement_type.isin(["p", "q"]), ["value", "std_dev"]] *= 3
    return totals


def element_readings(net, table):
    """From its own table, which for a delta holds the legs."""
    parts = 1 if table.startswith("asymmetric") else 3
    rows = [
        (
            kind,
            table,
            k,
            None,
            phase,
            own[f"{kind}{f'_{phase}' * (parts == 1)}_{unit}"] / parts,
            1e-4,
        )
        for k, own in net[table].iterrows()
        for kind, unit in (("p", "mw"), ("q", "mvar"))
        for phase in "abc"
    ]
    return pd.DataFrame(rows, columns=COLUMNS)


def phasors(table):
    angles = np.radians(table.filter(like="va_").to_numpy(float))
    return table.filter(like="vm_").to_numpy(float) * np.exp(1j * angles)


def error(net):
    """The largest."""
    found, true = phasors(net.res_bus_3ph_est), phasors(net.res_bus_3ph)
    assert np.array_equal(np.isnan(found), np.isnan(true))
    return np.nanmax(np.abs(found - true))


def single_phase_day(net, phases, snapshots, seed=0):
    """Put each asymmetric load on one of these phases, with a smart meter that is named after it.
    The busbar and the transformer are metered by phase.

    Returns the net with the last snapshot, the values, and time × bus × phase of true magnitudes.
    """
    random, loads, values, truth = np.random.default_rng(seed), net.asymmetric_load, [], []
    bar, on = net.trafo.lv_bus[0], np.eye(3)[phases]
    for _ in range(snapshots):
        p = random.lognormal(np.log(0.002), 0.6, len(loads))[:, None] * on
        loads[[f"p_{x}_mw" for x in "abc"]] = p
        loads[[f"q_{x}_mvar" for x in "abc"]] = p * random.uniform(0.1, 0.3, (len(loads), 1))
        vm, head = solved(net).res_bus_3ph, net.res_trafo_3ph.loc[0]
        rows = [("v", "bus", bar, None, x, vm[f"vm_{x}_pu"][bar], 1e-3, None) for x in "abc"]
        for kind, unit in (("p", "mw"), ("q", "mvar")):
            rows += [
                (kind, "trafo", 0, "lv", x, head[f"{kind}_{x}_lv_{unit}"], 1e-4, None)
                for x in "abc"
            ]
        for (k, load), x in zip(loads.iterrows(), np.array([*"abc"])[phases].tolist(), strict=True):
            rows += [("v", "bus", load.bus, None, x, vm[f"vm_{x}_pu"][load.bus], 1e-3, k)]
            rows += [("p", "asymmetric_load", k, None, x, load[f"p_{x}_mw"], 3e-5, k)]
            rows += [("q", "asymmetric_load", k, None, x, load[f"q_{x}_mvar"], 3e-5, k)]
        net.measurement = simulate.add_noise(pd.DataFrame(rows, columns=[*COLUMNS, "name"]), random)
        values.append(net.measurement.value)
        truth.append(vm.filter(like="vm_").to_numpy(float))
    return net, pd.DataFrame(values, range(snapshots)), np.array(truth)


def mislabelled(net, customers):
    """A copy that has these customers on the next phase, in their readings and in the table."""
    net = copy.deepcopy(net)
    rows = net.measurement.name.isin(customers)
    net.measurement.loc[rows, "phase"] = net.measurement.phase[rows].map(
        dict(zip("abc", "bca", strict=True))
    )
    for name in ("p_{}_mw", "q_{}_mvar"):
        columns = [name.format(x) for x in "abc"]
        net.asymmetric_load.loc[customers, columns] = np.roll(
            net.asymmetric_load.loc[customers, columns], 1, 1
        )
    return net
