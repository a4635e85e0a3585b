"""A base case with any kind of finding serves for outages, with the defaults of `runpp`."""

import copy

import numpy as np
import pandapower as pp
import pytest

from pp_robust_se import base_case, estimate, simulate
from pp_robust_se.simulate.model_faults import as_modelled
from tests import grids

pytestmark = pytest.mark.usefixtures("quiet")
RING = [(1, 2), (2, 3), (3, 4), (4, 5), (5, 6), (6, 1), (1, 4), (2, 4), (2, 6), (4, 6)]
# The voltage of the mesh, the ohms of a line, and the MW of a load.
LEVELS = {
    "lv": (0.4, 0.02 + 0.01j, 0.05),
    "mv": (20.0, 0.8 + 0.6j, 3.0),
    "hv": (380.0, 2 + 20j, 300.0),
}


def mesh(level, sn_mva=1.0):
    """Six buses behind two transformers. Bus 6 is empty, and no outage cuts off a bus."""
    (kv, ohm, mw), net = LEVELS[level], grids.empty(sn_mva)
    pp.create_buses(net, 7, [2 * kv] + 6 * [kv])
    pp.create_ext_grid(net, 0, 1.02)
    taps = {"tap_side": "hv", "tap_neutral": 0, "tap_pos": 0, "tap_min": -9, "tap_max": 9}
    taps |= {"tap_step_percent": 1.5, "tap_changer_type": "Ratio", "shift_degree": 150}
    for _ in range(2):
        pp.create_transformer_from_parameters(net, 0, 1, 8 * mw, 2 * kv, kv, 0.4, 10, 0, 0, **taps)
    pp.create_lines_from_parameters(net, *zip(*RING, strict=True), 1.0, ohm.real, ohm.imag, 0, 2)
    pp.create_loads(net, [2, 3, 4, 5], mw * np.array([0.6, 1.4, 1.0, 1.2]), 0.3 * mw)
    pp.create_shunt(net, 3, -0.2 * mw, step=1, max_step=4)
    return net


def add_boosters(*nets):
    """Put transformer 2 in the place of line 1, in each net."""
    for net in nets:
        kv, rating = net.bus.vn_kv[2], 3 * net.load.p_mw[2]
        pp.create_transformer_from_parameters(net, 2, 3, rating, kv, kv, 0.4, 6, 0, 0)
        net.line = net.line.drop(1)


def tap_position(model, real):
    real.trafo.loc[0, "tap_pos"] = 3


def really_open(model, real):
    real.line.loc[6, "in_service"] = False


def really_closed(model, real):
    model.line.loc[6, "in_service"] = False


def impedance(model, real):
    real.line.loc[1, "length_km"] = 3.0


def phase_shift(model, real):
    add_boosters(model, real)
    real.trafo.loc[2, "shift_degree"] = 5.0


def shunt(model, real):
    real.shunt["step"] = 4


def bus_split(model, real):
    second = pp.create_bus(real, real.bus.vn_kv[4])
    real.line.loc[[2, 6], "to_bus"] = second


def unexplained_branch(model, real):
    add_boosters(model, real)
    real.trafo.loc[2, ["vn_hv_kv", "shift_degree"]] = 1.04 * real.bus.vn_kv[2], 1.0


def unexplained_injection(model, real):
    pp.create_load(real, 6, 0.2 * real.load.p_mw[0], 0.2 * real.load.q_mvar[0])


def model_tolerance(model, real):
    real.line["length_km"] = 1 + 0.06 * (-1) ** np.arange(len(real.line))


FINDINGS = [
    tap_position,
    really_open,
    really_closed,
    impedance,
    phase_shift,
    shunt,
    bus_split,
    unexplained_branch,
    unexplained_injection,
    model_tolerance,
]


def estimated(model, real):
    """Return the base case of the model and the kinds of its findings, from the real readings."""
    net = as_modelled(copy.deepcopy(grids.flow(real, 1e-8)), model)
    rows = simulate.readings(net, "full", relative_std=0.002, voltage_std=2e-4, angle_std=0.005)
    is_power = rows.measurement_type.isin(["p", "q"])
    net.measurement = rows[~(is_power & (rows.element_type == "bus") & (rows.element == 6))]
    result = estimate(net, zero_injection="no_inj_bus")
    return base_case(net, result), grids.kinds_of(result)


def voltages(net, outage=None):
    """Return those of a power flow with default options, and with this branch out of service."""
    net = copy.deepcopy(net)
    if outage:
        net[outage[0]].loc[outage[1], "in_service"] = False
    pp.runpp(net, numba=False)
    return grids.phasors(net.res_bus)[:7]


def outages(net):
    return [("trafo", 1), *(("line", k) for k in net.line.index)]


@pytest.mark.slow
@pytest.mark.parametrize("level", LEVELS)
@pytest.mark.parametrize("change", FINDINGS)
def test_each_outage_converges_near_that_of_the_real_grid(change, level):
    change(model := mesh(level), real := mesh(level))
    case, kinds = estimated(model, real)
    assert change.__name__ in kinds
    assert (voltages(case) - voltages(real)).abs().max() < 1e-3
    for outage in outages(real):
        assert (voltages(case, outage) - voltages(real, outage)).abs().max() < 0.003, outage


@pytest.mark.slow
@pytest.mark.parametrize("level", LEVELS)
@pytest.mark.parametrize("sn_mva", [1.0, 100.0])
def test_a_ratio_acts_as_an_ideal_transformer_in_every_outage(level, sn_mva):
    model, real = mesh(level, sn_mva), mesh(level, sn_mva)
    add_boosters(model, real)
    real.trafo.loc[2, ["vn_hv_kv", "shift_degree"]] = 1.06 * real.bus.vn_kv[2], 2.0
    case, kinds = estimated(model, real)
    assert "unexplained_branch" in kinds
    assert case.res_trafo.loading_percent[case.trafo.name == "unexplained"].max() < 25
    for outage in [None, *outages(real)]:
        assert (voltages(case, outage) - voltages(real, outage)).abs().max() < 1e-4, outage
