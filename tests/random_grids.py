"""Small grids made of whatever pandapower has, with meters of every kind."""

import numpy as np
import pandapower as pp

from tests.grids import CABLE, SIDES, add, empty, flow


def random_grid(seed):
    """A solved net. Its bus indices, elements, switches and sn_mva are all random."""
    random = np.random.default_rng(seed)
    net = empty(random.choice([0.1, 1.0, 100.0]))
    labels = iter(random.permutation(300).tolist())

    def bus(kv=20.0):
        return pp.create_bus(net, kv, index=next(labels))

    def line(a, b, km=None):
        return pp.create_line(net, a, b, km or random.uniform(0.5, 4), CABLE, index=next(labels))

    def maybe(chance=0.4):
        return random.random() < chance

    source, live, shift = bus(110.0), [bus()], random.choice([0.0, 150.0, -30.0])
    pp.create_ext_grid(net, source, vm_pu=1.02, va_degree=random.choice([0.0, 25.0, -170.0]))
    if maybe(0.6):
        pp.create_transformer(
            net, source, live[0], "40 MVA 110/20 kV", tap_pos=random.integers(-2, 3)
        )
        net.trafo["shift_degree"] = shift
    else:
        third = bus(10.0)
        pp.create_transformer3w(net, source, live[0], third, "63/25/38 MVA 110/20/10 kV")
        net.trafo3w["shift_mv_degree"] = shift
        pp.create_load(net, third, 2.0, 0.5)
        if maybe(0.2):
            pp.create_switch(net, third, 0, "t3", closed=False)
        elif maybe(0.2):
            net.bus.loc[third, "in_service"] = False

    for _ in range(random.integers(2, 8)):
        near, far = random.choice(live), bus()
        how = random.choice(
            ["line", "short", "coupler", "switch", "impedance"], p=[0.5, *[0.125] * 4]
        )
        if how in ("line", "short"):
            line(near, far, 10.0 ** random.integers(-5, -2) if how == "short" else None)
        elif how == "impedance":
            pp.create_impedance(net, near, far, 0.01, 0.03, 10.0, rtf_pu=0.012)
        else:
            pp.create_switch(net, near, far, "b", z_ohm=0.05 if how == "switch" else 0.0)
        live.append(far)
    for _ in range(random.integers(3)):
        a, b = random.choice(live, 2, replace=False)
        tie = line(a, b)
        if maybe():
            pp.create_switch(net, b, tie, "l", closed=False)
        elif maybe():
            net.line.loc[tie, "in_service"] = False
    if maybe(0.2):
        line(bus(), bus())  # an unsupplied island

    for at in live:
        p, q = random.uniform(0.2, 1.5), random.uniform(-0.2, 0.5)
        makers = [
            (0.7, pp.create_load, (p, q)),
            (0.2, pp.create_load, (p / 2, q)),
            (0.2, pp.create_sgen, (p, q / 2)),
            (0.15, pp.create_shunt, (q, 0.01)),
            (0.1, pp.create_ward, (p / 3, q, 0.1, 0.05)),
            (0.1, pp.create_xward, (p / 3, q, 0.1, 0.05, 1.0, 30.0, 1.0)),
            (0.05, pp.create_storage, (p, 1.0)),
            (0.05, pp.create_motor, (p, 0.9)),
        ]
        for chance, create, arguments in makers:
            if maybe(chance):
                create(net, at, *arguments, in_service=maybe(0.9))
    if maybe(0.3):
        far = bus()
        line(live[-1], far, 6.0)
        pp.create_gen(net, far, 1.0, 1.02)
    for option, value in (("trafo_model", "pi"), ("switch_rx_ratio", 0.5)):
        if maybe(0.2):
            pp.set_user_pf_options(net, **{option: value})
    return flow(net, 1e-6 / net.sn_mva)


def meter_at_random(net, seed):
    """Enough to be observable, and then some of everything. Bus powers include the shunts."""
    random = np.random.default_rng(seed)
    supplied = net.bus.index[net.res_bus.vm_pu.notna()]
    add(net, "v", "bus", net.ext_grid.bus)
    add(net, "p q", "bus", supplied)
    for kind in ("v", "va"):
        add(net, kind, "bus", supplied[random.random(len(supplied)) < 0.4])
    sites = [(table, side) for table, sides in SIDES.items() for side in sides]
    sites += [
        (table, None) for table in ("load", "sgen", "gen", "ext_grid", "shunt", "ward", "xward")
    ]
    for table, side in sites:
        for element in net[table].index:
            for kinds in ("p", "q", "i", "ia"):
                if random.random() < 0.45:
                    add(net, kinds, table, element, side)
    net.measurement = net.measurement.dropna(subset="value").sample(frac=1, random_state=seed)
    return net
