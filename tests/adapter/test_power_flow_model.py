"""The model is that of `runpp`, whatever an import has left in the tables."""

import copy
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

from pp_robust_se import GridError, StateEstimation, estimate, simulate
from tests import grids


def is_exact(net, result):
    return bool(result) and not result.bad and grids.errors(net).max() < 1e-7


def coupled(net, **switch):
    busbar = pp.create_bus(net, 20.0)
    pp.create_switch(net, 3, busbar, "b", **switch)
    pp.create_load(net, busbar, 0.4, 0.1)
    return net


def with_tabular_shunt(net, **columns):
    pp.create_shunt(
        net, 2, -1.0, step=2, max_step=2, step_dependency_table=True, id_characteristic_table=0
    )
    table = {"id_characteristic": 0, "step": [1, 2], "q_mvar": [-0.2, -0.5], "p_mw": 0.01}
    net["shunt_characteristic_table"] = pd.DataFrame(table | columns)
    return net


@pytest.mark.parametrize("weight", [0.1, 1.0])
def test_a_distributed_slack_holds_one_angle(weight):
    net = grids.radial()
    pp.create_ext_grid(net, 4, 1.02, slack_weight=weight)
    pp.set_user_pf_options(net, distributed_slack=True)
    assert is_exact(net, estimate(grids.metered(net, "scada")))
    assert abs(net.res_bus_est.va_degree[4]) > 1e-3


def test_a_coupler_with_a_blank_impedance_is_fused():
    net = grids.metered(coupled(grids.radial()))
    net.switch["z_ohm"] = np.nan
    assert is_exact(net, estimate(net))


@pytest.mark.parametrize("blank", ["p_mw", "q_mvar"])
def test_a_blank_in_a_shunts_table_is_zero(blank):
    net = grids.metered(with_tabular_shunt(grids.radial(), **{blank: np.nan}))
    assert is_exact(net, estimate(net))
    assert np.allclose(net.res_shunt_est, net.res_shunt.fillna(0.0))


@pytest.mark.parametrize("p_mw", [0.5, -0.5])
def test_bus_powers_count_a_dcline(p_mw):
    net = grids.radial()
    pp.create_dcline(net, 1, 4, p_mw, 1.0, 0.01, 1.028, 1.025)
    assert is_exact(net, estimate(grids.metered(net)))


@pytest.mark.parametrize(
    ("table", "column", "bus"),
    [
        ("load", "bus", np.nan),
        ("load", "bus", None),
        ("load", "bus", 99),
        ("ext_grid", "bus", np.nan),
        ("line", "to_bus", np.nan),
        ("line", "from_bus", 99),
        ("switch", "bus", np.nan),
    ],
)
def test_a_blank_or_unknown_bus_is_named(table, column, bus):
    net = grids.metered(coupled(grids.radial()))
    net[table][column] = pd.Series([bus, *net[table][column][1:]], dtype=object)
    with pytest.raises(GridError, match=f"{column} of {table} 0 "):
        estimate(net)


def test_buses_that_an_import_left_as_floats_are_read():
    net = grids.metered(grids.radial())
    net.line = net.line.astype({"from_bus": float, "to_bus": float})
    net.load = net.load.astype({"bus": float})
    assert is_exact(net, estimate(net))


@pytest.mark.parametrize(
    ("table", "column", "cell", "is_tabular"),
    [
        ("shunt", "id_characteristic_table", pd.NA, True),
        ("shunt", "id_characteristic_table", 7, True),
        ("shunt", "step", 7, True),
        ("shunt", "q_mvar", "x", False),
        ("shunt", "step", np.nan, False),
        ("load", "p_mw", "x", False),
    ],
)
def test_an_element_without_a_usable_power_is_refused(table, column, cell, is_tabular):
    net = grids.metered(with_tabular_shunt(grids.radial()))
    pp.create_shunt(net, 1, 0.1)
    net.shunt["step_dependency_table"] = [is_tabular, False]
    net[table][column] = cell
    with pytest.raises(GridError):
        estimate(net)


def change_a_step(net):
    net.shunt_characteristic_table.loc[1, "q_mvar"] = -0.9


def change_a_temperature(net):
    net.line["temperature_degree_celsius"] = 90.0


def change_an_option(net):
    pp.set_user_pf_options(net, consider_line_temperature=False)


@pytest.mark.parametrize("change", [change_a_step, change_a_temperature, change_an_option])
def test_recycling_notices_whatever_the_conversion_reads(change):
    net = with_tabular_shunt(grids.radial())
    net.line["temperature_degree_celsius"], net.line["alpha"] = 50.0, 0.004
    pp.set_user_pf_options(net, consider_line_temperature=True)
    grids.metered(net).user_pf_options["init_vm_pu"] = np.ones(len(net.bus))
    estimation = StateEstimation(net, recycle=True)
    assert is_exact(net, estimation.estimate())
    assert is_exact(net, estimation.estimate())
    del net.user_pf_options["init_vm_pu"]
    change(net)
    assert is_exact(grids.metered(net), estimation.estimate())


@pytest.mark.usefixtures("quiet")
def test_pandapowers_algorithms_say_which_options_they_ignore():
    net = grids.radial()
    net.line["temperature_degree_celsius"], net.line["alpha"] = 80.0, 0.004
    assert estimate(grids.metered(net), "irwls", estimator="wls").findings == []
    pp.set_user_pf_options(net, consider_line_temperature=True)
    (finding,) = estimate(grids.metered(net), "irwls", estimator="wls").findings
    assert finding.kind == "model_options"
    assert "consider_line_temperature" in finding.message


def test_pandapowers_algorithms_leave_no_residual_at_couplers_and_shunts():
    net = coupled(grids.radial())
    pp.create_shunts(net, [2, 3], -0.3, 0.01)
    assert estimate(grids.metered(net), "irwls", estimator="wls")
    assert net.res_measurement_est.residual.abs().max() < 1e-5


@pytest.mark.parametrize("table", ["bus", "line"])
def test_stale_power_flow_results_are_refused(table):
    net = grids.flow(grids.radial())
    if table == "bus":
        pp.create_bus(net, 20.0)
    else:
        net.line = net.line.drop(3)
    with pytest.raises(GridError, match=f"res_{table} no longer matches"):
        simulate.readings(net)


def test_threads_agree_and_leave_the_warning_filters_alone():
    net, interval = grids.metered(grids.radial(), seed=0), sys.getswitchinterval()
    nets = [copy.deepcopy(net) for _ in range(20)]
    estimate(net)
    before = list(warnings.filters)
    sys.setswitchinterval(1e-4)
    try:
        with ThreadPoolExecutor(2) as pool:
            assert all(pool.map(estimate, nets))
    finally:
        sys.setswitchinterval(interval)
    assert warnings.filters == before
    assert all(other.res_bus_est.equals(net.res_bus_est) for other in nets)
