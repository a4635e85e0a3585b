"""110 kV grids with their switchyards, and the meters of a control room."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd

from pp_robust_se import simulate
from tests import grids

OVERHEAD = "243-AL1/39-ST1A 110.0"
UNITS = {"p": "mw", "q": "mvar", "i": "ka"}


def add_bay(net, station, busbar=0):
    """Return the far bus of a new bay: a selector to each busbar, and then a breaker."""
    inner, outer = pp.create_buses(net, 2, 110.0, type="auxiliary")
    for k, bus in enumerate(station):
        pp.create_switch(net, bus, inner, "b", closed=k == busbar, type="DS")
    pp.create_switch(net, inner, outer, "b", type="CB")
    return outer


def double_busbars(infeeds=1):
    """A ring of four stations with a chord. Station k has buses 2k and 2k + 1, and coupler k.

    Each busbar has a load and a line.
    """
    net = grids.empty()
    stations = pp.create_buses(net, 8, 110.0).reshape(4, 2)
    for first, second in stations:
        pp.create_switch(net, first, second, "b", type="CB")
    pp.create_loads(net, range(8), p := np.array([5, 8, 10, 12, 40, 55, 4, 6]), p / 4)
    for near, far in ((0, 1), (1, 2), (2, 3), (3, 0), (0, 2)):
        bays = add_bay(net, stations[near]), add_bay(net, stations[far], 1)
        pp.create_line(net, *bays, 15 + 4 * near + far, OVERHEAD)
    for station in stations[[0, 2, 1][:infeeds]]:
        pp.create_ext_grid(net, top := pp.create_bus(net, 380.0), 1.04)
        pp.create_transformer(net, top, station[0], "160 MVA 380/110 kV")
    return net


def breakers_of(net, line):
    ends = net.line.loc[line, ["from_bus", "to_bus"]]
    return net.switch.index[(net.switch.et == "b") & net.switch.element.isin(ends)].tolist()


def read(model, real, seed=0, std_mw=0.5):
    """Give the model noisy readings of the real grid: V on busbars, and P, Q and I on all lines."""
    real = grids.flow(copy.deepcopy(real), 1e-7)
    is_supplied = real.res_bus.vm_pu[model.bus.index].notna()
    busbars = model.bus.index[(model.bus.type != "auxiliary") & is_supplied]
    parts = [("v", "bus", None, real.res_bus.vm_pu[busbars], 0.004)]
    for table, kinds in (("line", "pqi"), ("trafo", "pq")):
        for side, kind in ((side, kind) for side in grids.SIDES[table] for kind in kinds):
            values = real[f"res_{table}"][f"{kind}_{side}_{UNITS[kind]}"].fillna(0.0)
            kv = model.bus.vn_kv[model[table][f"{side}_bus"]].to_numpy()
            parts += [(kind, table, side, values, std_mw / (3**0.5 * kv if kind == "i" else 1))]
    columns = [
        pd.DataFrame({"element": values.index, "value": values.to_numpy(float)}).assign(
            measurement_type=kind, element_type=table, side=side, std_dev=std
        )
        for kind, table, side, values, std in parts
        if len(values)
    ]
    model.measurement = simulate.add_noise(pd.concat(columns, ignore_index=True), seed)
    is_current = model.measurement.measurement_type == "i"
    model.measurement.loc[is_current, "value"] = model.measurement.value[is_current].abs()
    return real


def has_wrong_flow(model, real, std_mw=0.5):
    """Whether a line's P is missing, or off by six stated std and six std_dev."""
    true = real.res_line.p_from_mw.fillna(0.0)
    off = (model.res_line_est.p_from_mw.fillna(0.0) - true).abs()
    return bool((off > 6 * np.fmax(model.res_line_std_est.p_from_mw, std_mw)).any())


def bays_moved(name, seed):
    """A shipped grid with the readings of a real one, and that real grid. In it, some branches and
    loads of one station are on a second busbar. None if that has no power flow."""
    model, real, random = grids.shipped(name), grids.shipped(name), np.random.default_rng(seed)
    lines_at = pd.concat([model.line.from_bus, model.line.to_bus]).value_counts()
    bus = random.choice(lines_at.index[lines_at > 2].difference(model.ext_grid.bus))
    second = pp.create_bus(real, real.bus.vn_kv[bus])
    ends = [
        (k, end) for end in ("from_bus", "to_bus") for k in real.line.index[real.line[end] == bus]
    ]
    for k in random.permutation(len(ends))[: random.integers(1, len(ends))]:
        real.line.loc[ends[k]] = second
    real.load.loc[real.load.bus == bus, "bus"] = second
    try:
        real = read(model, real, seed, 0.02 * model.res_line.p_from_mw.abs().median())
    except pp.LoadflowNotConverged:
        return None
    return (model, real) if real.res_bus.vm_pu.min(skipna=False) > 0.85 else None
