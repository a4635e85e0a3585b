"""Right models and sound meters, at hours when a whole table is far from its values."""

import copy

import numpy as np
import pandapower as pp

from pp_robust_se import simulate
from tests import grids


def substation(feeders, pv=0.0, sections=12):
    """Cable feeders of 2 MW each. Each bus has a load, and a plant of `pv` times that."""
    net = pp.create_empty_network()
    pp.create_ext_grid(net, pp.create_bus(net, 110.0), 1.02)
    bar = pp.create_bus(net, 20.0)
    pp.create_transformer_from_parameters(net, 0, bar, 4.0 * feeders, 110, 20, 0.3, 12, 0, 0)
    for _ in range(feeders):
        buses = pp.create_buses(net, sections, 20.0)
        pp.create_lines(net, [bar, *buses[:-1]], buses, 1.0, grids.CABLE)
        pp.create_loads(net, buses, 2 / sections, 0.5 / sections)
        if pv:
            pp.create_sgens(net, buses, 2 * pv / sections, sn_mva=2 * pv / sections)
    return net


def at_level(model, seed, **levels):
    """Return the model with the readings and `res_bus` of a grid whose tables are at these levels.

    Each element is up to 20 % off that. Only the busbars below the transformers are metered.
    """
    random, net, real = np.random.default_rng(seed), copy.deepcopy(model), copy.deepcopy(model)
    for table, level in levels.items():
        real[table]["scaling"] = level * random.uniform(0.8, 1.2, len(real[table]))
        real[table]["scaling"] *= model[table].scaling.replace(0.0, 1.0)
    real["measurement"] = grids.flow(real, 1e-7).measurement.iloc[:0]
    bars = real.trafo.lv_bus
    grids.add(real, "v", "bus", bars, std=0.004)
    grids.add(real, "p q", "trafo", real.trafo.index, "lv", std=0.02)
    for side in ("from", "to"):
        if len(heads := real.line.index[real.line[f"{side}_bus"].isin(bars)]):
            grids.add(real, "p q", "line", heads, side, std=0.02)
    net["measurement"], net["res_bus"] = simulate.add_noise(real.measurement, random), real.res_bus
    return net
