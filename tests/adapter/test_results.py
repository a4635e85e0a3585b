import copy
import pickle

import numpy as np
import pandapower as pp
import pandapower.estimation
import pandas as pd
import pytest

from pp_robust_se import GridError, estimate
from tests import grids

pytestmark = pytest.mark.usefixtures("quiet")
ELEMENTS = ("bus", "line", "trafo", "trafo3w", "impedance", "switch", "shunt")
UNITS = ("load", "sgen", "gen", "ext_grid", "storage")
TAPS = ("trafo_tap", "trafo3w_tap")
ADDED = ("measurement", *TAPS, *UNITS, *(f"{name}_std" for name in (*ELEMENTS[:4], *UNITS)))
OURS = [f"res_{name}_est" for name in (*ELEMENTS, *ADDED)]
SHIPPED = [
    "case14",
    "case118",
    "case89pegase",
    "create_cigre_network_mv",
    "create_cigre_network_hv",
]


@pytest.mark.parametrize("grid", [*SHIPPED, "mv_oberrhein"])
def test_with_exact_readings_every_table_equals_pandapowers(grid):
    net = grids.metered(grids.shipped(grid))
    theirs = copy.deepcopy(net)
    assert pandapower.estimation.estimate(theirs, tolerance=1e-9)["success"]
    assert estimate(net)
    assert grids.errors(net).max() < 1e-8
    for name in OURS[: len(ELEMENTS)]:
        pd.testing.assert_frame_equal(net[name], theirs[name], atol=1e-5, check_dtype=False)


@pytest.mark.parametrize("grid", ["example_multivoltage", "create_cigre_network_lv"])
def test_where_pandapower_fails_or_merges_busbars_the_tables_equal_the_power_flow(grid):
    net = grids.shipped(grid)
    pp.set_user_pf_options(net, trafo_loading="current")
    assert estimate(grids.metered(net))
    for name in ELEMENTS:
        ours, true = net[f"res_{name}_est"], net[f"res_{name}"]
        if name == "switch":  # the power flow gives a coupler no flow
            ours, true = ours[net.switch.et != "b"], true[net.switch.et != "b"]
        assert np.allclose(ours, true[ours.columns].astype(float), atol=1e-5, equal_nan=True), name


@pytest.mark.parametrize(
    "option",
    [
        {"trafo_model": "pi"},
        {"calculate_voltage_angles": False},
        {"neglect_open_switch_branches": True},
        {"consider_line_temperature": True},
    ],
    ids=str,
)
def test_the_model_follows_user_pf_options(option):
    net = grids.shipped("create_cigre_network_mv")
    net.trafo["i0_percent"], net.line["temperature_degree_celsius"] = 3.0, 70.0
    net.line["alpha"] = 0.004
    pp.set_user_pf_options(net, **option)
    assert estimate(grids.metered(net))
    assert grids.errors(net).max() < 1e-8


def test_shunts_with_steps_ratings_and_tables():
    net = grids.radial()
    pp.create_shunt(net, 1, 0.2, 0.01, vn_kv=21.0, step=2, max_step=3)
    pp.create_shunt(net, 1, 0.3, in_service=False)
    pp.create_shunt(
        net, 2, 0.1, step=2, max_step=2, step_dependency_table=True, id_characteristic_table=0
    )
    steps = {"id_characteristic": 0, "step": [1, 2], "q_mvar": [0.1, 0.5], "p_mw": [0.0, 0.02]}
    net["shunt_characteristic_table"] = pd.DataFrame(steps)
    grids.add(grids.metered(net), "p q", "shunt", [0, 2])
    assert estimate(net).bad == []
    assert np.allclose(net.res_shunt_est, net.res_shunt, atol=1e-8)
    assert np.allclose(net.res_bus_est, net.res_bus, atol=1e-7)


def test_a_dc_line_and_an_svc_are_injections():
    net = grids.radial()
    pp.create_dcline(net, 1, 4, 0.5, 1.0, 0.01, 1.027, 1.02)
    pp.create_svc(net, 2, 400.0, -4000.0, 1.025, 140.0, controllable=False)
    assert estimate(grids.metered(net, "flows"), zero_injection="no_inj_bus").bad == []
    assert grids.errors(net).max() < 1e-8


def test_what_cannot_be_modelled_is_refused_by_name():
    net = grids.metered(grids.radial())
    pp.create_tcsc(net, 1, 3, 1.0, -10.0, 1.0, 140.0, index=7)
    with pytest.raises(GridError, match="tcsc 7"):
        estimate(net)
    net.tcsc["in_service"] = False
    assert estimate(net)
    net.line.loc[2, "length_km"] = 0.0
    with pytest.raises(GridError, match="line 2"):
        estimate(net)
    net.ext_grid["in_service"] = False
    with pytest.raises(GridError, match="reference bus"):
        estimate(net)


def test_only_the_estimation_tables_change():
    net, _ = grids.snapshot("example_multivoltage", share=0.02)
    net.line["max_loading_percent"] = 80.0  # the conversion hides this column
    before = copy.deepcopy(net)
    assert estimate(net)
    for name in net.keys() - OURS:
        assert not isinstance(net[name], pd.DataFrame) or net[name].equals(before[name]), name
    assert net.keys() - before.keys() == {f"res_{name}_est" for name in ADDED}
    assert net._options == before._options


@pytest.mark.parametrize(
    "trip",
    [
        lambda net: pp.from_json_string(pp.to_json(net)),
        lambda net: pickle.loads(pickle.dumps(net)),
        lambda net: grids.flow(copy.deepcopy(net)),
    ],
    ids=["json", "pickle", "deepcopy and runpp"],
)
def test_the_tables_survive(trip):
    net, _ = grids.snapshot("case14", share=0.05)
    net.measurement.loc[3, "value"] = np.nan
    result, after = estimate(net), trip(net)
    for name in OURS:
        pd.testing.assert_frame_equal(after[name], net[name], check_index_type=False)
    assert estimate(after).bad == pickle.loads(pickle.dumps(result)).bad
