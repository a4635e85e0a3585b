import numpy as np
import pandapower as pp
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pp_robust_se import StateEstimation, estimate
from tests import grids
from tests.random_grids import meter_at_random, random_grid

pytestmark = pytest.mark.usefixtures("quiet")


@pytest.mark.parametrize("seed", range(6))
def test_the_jacobian_equals_finite_differences(seed):
    estimation = StateEstimation(
        meter_at_random(random_grid(seed), seed), bus_power_includes_shunts=True
    )
    assert estimation.estimate()
    model, random = estimation.model, np.random.default_rng(seed)
    x = model.x + 0.01 * random.standard_normal(len(model.x))
    H = model.jacobian(x).toarray()
    assert H.shape == (len(model.rows), len(model.columns))
    differences = (
        np.transpose([model.h(x + d) - model.h(x - d) for d in 1e-5 * np.eye(len(x))]) / 2e-5
    )
    assert np.all(np.abs(H - differences) <= 1e-3 * np.abs(H).max(axis=1, keepdims=True) + 1e-6)


@pytest.mark.slow
@settings(max_examples=40)
@given(st.integers(0, 10**6))
def test_exact_readings_give_the_power_flow_on_any_grid(seed):
    net = meter_at_random(random_grid(seed), seed)
    result = estimate(net, bus_power_includes_shunts=True)
    assert result
    assert result.bad == []
    assert grids.errors(net).max() < 1e-7
    powers = (net.res_bus_est - net.res_bus)[["p_mw", "q_mvar"]][net.res_bus.vm_pu.notna()]
    assert np.abs(powers.to_numpy()).max() < 1e-4


@pytest.mark.parametrize("seed", range(4))
def test_row_order_and_sn_mva_change_nothing(seed):
    net = meter_at_random(random_grid(seed), seed)
    net.measurement["value"] += net.measurement.std_dev * np.sin(net.measurement.index)
    first = estimate(net, bus_power_includes_shunts=True), grids.phasors(net.res_bus_est)
    net.measurement, net.sn_mva = net.measurement.sort_index(), 37.0
    assert sorted(estimate(net, bus_power_includes_shunts=True).bad) == sorted(first[0].bad)
    assert np.abs(grids.phasors(net.res_bus_est) - first[1]).max() < 1e-6


@pytest.mark.parametrize("km", [1e-2, 1e-4, 1e-6])
def test_a_very_short_line_costs_no_accuracy(km):
    net = grids.radial(6)
    net.line.loc[[0, 2, 3], "length_km"] = km
    grids.flow(net, 1e-5)
    grids.add(net, "v p q", "bus", net.bus.index)
    (row, *_) = grids.add(net, "p q", "line", [2, 0, 1, 3, 4], "from")
    net.measurement.loc[row, "value"] += 1
    assert estimate(net).bad == [row]
    assert grids.errors(net).max() < 1e-7
    assert np.allclose(net.res_line_est.p_from_mw, net.res_line.p_from_mw, atol=1e-4)
    assert np.allclose(net.res_bus_std_est.vm_pu, 0.004 / np.sqrt(6), rtol=0.02)


def test_shifts_that_differ_by_a_whole_turn_agree():
    net = grids.radial()
    source = pp.create_bus(net, 110.0)
    net.ext_grid["bus"] = source
    for _ in range(2):
        pp.create_transformer(net, source, 0, "40 MVA 110/20 kV")
    grids.metered(net)
    net.trafo["shift_degree"] = [150.0, -210.0]
    assert estimate(net)
    assert grids.errors(net).max() < 1e-8


def test_several_slacks_keep_their_angles():
    net = grids.radial()
    pp.create_ext_grid(net, 4, vm_pu=1.02, va_degree=-0.4)
    assert estimate(grids.metered(net, seed=0))
    assert np.allclose(net.res_bus_est.va_degree[[0, 4]], [0, -0.4])
