"""A branch has one loading: in its table, its std, the violations and the suggested meters."""

import numpy as np
import pandapower as pp
import pytest

from pp_robust_se import (
    GridError,
    estimate,
    estimate_3ph,
    estimate_series,
    simulate,
    suggest_meters,
)
from tests import feeders, grids

pytestmark = pytest.mark.usefixtures("quiet")


def station(vm_pu, p_mw, **options):
    """One transformer of 25 MVA, whose voltage is known far less well than its power."""
    net = grids.empty()
    pp.create_buses(net, 2, [110.0, 20.0])
    pp.create_ext_grid(net, 0, vm_pu)
    pp.create_transformer(net, 0, 1, "25 MVA 110/20 kV")
    pp.create_load(net, 1, p_mw, 6.0)
    pp.set_user_pf_options(net, **options)
    grids.add(grids.flow(net), "v", "bus", 0, std=0.01)
    grids.add(net, "p q", "trafo", 0, "hv", std=0.05)
    return net


@pytest.mark.parametrize(
    ("vm_pu", "p_mw", "overloaded_by"), [(1.08, 24.0, "power"), (0.93, 22.0, "current")]
)
@pytest.mark.parametrize("options", [{}, {"trafo_loading": "current"}], ids=str)
def test_a_transformer_is_listed_if_its_table_has_it_overloaded(
    vm_pu, p_mw, overloaded_by, options
):
    net, by = station(vm_pu, p_mw, **options), options.get("trafo_loading", "power")
    pp.runpp(net, numba=False, trafo_loading=by)
    true = net.res_trafo.loading_percent.tolist()
    day = estimate_series(net, net.measurement.value.to_frame().T, progress=False)
    for result in (estimate(net), day):
        assert result.violations.value.tolist() == pytest.approx(true * (by == overloaded_by))
    assert net.res_trafo_est.loading_percent.tolist() == pytest.approx(true)


def test_a_loading_by_power_is_as_sure_as_the_power_meters():
    assert estimate(net := station(1.0, 20.0))
    assert net.res_trafo_std_est.loading_percent[0] == pytest.approx(100 * 0.05 / 25, rel=1e-3)


def test_a_loading_by_power_gains_from_a_power_meter_and_not_from_a_voltmeter():
    net = station(1.0, 20.0)
    offered = net.measurement.assign(std_dev=[1e-4, 0.05, 0.05])
    found = suggest_meters(net, 1, candidates=offered, target="loading_percent")
    assert found.measurement_type.tolist() == ["p", "q"]
    assert found.std_left.iloc[0] == pytest.approx(100 * 0.05 / 25 / np.sqrt(2), rel=1e-3)


@pytest.mark.parametrize("options", [{}, {"trafo_loading": "current"}], ids=str)
def test_three_phases_have_the_same_definition(options):
    net = feeders.feeder(buses=2)
    pp.runpp_3ph(net, numba=False, trafo_loading=options.get("trafo_loading", "power"))
    pp.set_user_pf_options(net, **options)
    net.measurement, net.trafo["max_loading_percent"] = simulate.readings(net, "full"), 0.0
    listed = estimate_3ph(net).violations.query("element_type == 'trafo'").set_index("quantity")
    true = net.res_trafo_3ph.filter(like="loading").loc[0]
    assert np.allclose(net.res_trafo_3ph_est.loc[0, true.index], true, rtol=1e-4)
    assert len(listed) == 3
    assert np.allclose(listed.value, true[listed.index], rtol=1e-4)
    assert np.allclose(listed["std"], net.res_trafo_3ph_std_est.loc[0, listed.index])


@pytest.mark.parametrize(
    "options",
    [{"algorithm": "irwls", "estimator": "wls"}, {"algorithm": "opt", "estimator": "wls"}],
    ids=str,
)
def test_the_algorithms_that_pandapower_runs_list_what_is_beyond_its_limit(options):
    net = grids.metered(station(1.08, 24.0))
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = [0.9, 1.07], [1.07, 1.1]
    result = estimate(net, **options)
    assert result.violations[["element_type", "element", "limit"]].to_numpy().tolist() == [
        ["trafo", 0, 100.0],
        ["bus", 1, 1.07],
        ["bus", 0, 1.07],
    ]
    pp.runpp(net, numba=False, trafo_loading="power")
    true = [net.res_trafo.loading_percent[0], net.res_bus.vm_pu[1], 1.08]
    assert np.allclose(result.violations.value, true, rtol=1e-3)
    assert result.violations[["std", "probability"]].isna().all(axis=None)
    assert "trafo 0: the loading is 10" in str(result)


@pytest.mark.parametrize("column", ["max_i_ka", "df"])
@pytest.mark.parametrize("options", [{}, {"algorithm": "irwls", "estimator": "wls"}], ids=str)
def test_a_line_with_a_rating_of_zero_is_overloaded_unless_it_is_dead(column, options):
    net = grids.radial()
    spare = pp.create_line(net, 0, 4, 1.0, grids.CABLE, in_service=False)
    grids.metered(net).line.loc[[1, spare], column] = 0.0
    net.line.loc[2, "max_i_ka"] = np.nan
    result = estimate(net, **options)
    assert result.violations[["element", "value"]].to_numpy().tolist() == [[1, np.inf]]
    assert options or result.violations.probability[0] == 1
    assert "line 1: the loading is infinite, as its rating is zero" in str(result)


def test_so_it_is_on_each_of_three_phases():
    net = feeders.feeder(buses=2)
    net.measurement = simulate.readings(net, "full")
    net.line.loc[0, "max_i_ka"] = 0.0
    listed = estimate_3ph(net).violations.query("element_type == 'line' and element == 0")
    assert listed.value.tolist() == [np.inf] * 3


@pytest.mark.parametrize(
    ("table", "column"),
    [
        *(("line", column) for column in ("max_i_ka", "df", "parallel")),
        *(("trafo", column) for column in ("sn_mva", "df", "parallel")),
        ("trafo3w", "sn_mv_mva"),
        ("switch", "in_ka"),
    ],
)
def test_a_rating_that_is_missing_or_no_rating_is_refused_by_name(table, column):
    net = grids.metered(grids.shipped("example_multivoltage"))
    row, net[table][column] = net[table].index[-1], net[table][column].astype(object)
    for cell in ("high", -1):
        net[table].loc[row, column] = cell
        with pytest.raises(GridError, match=f"{column} of {table} {row} is negative or not a"):
            estimate(net)
    del net[table][column]
    if table == "switch":  # which need not have a rating
        assert estimate(net)
    else:
        with pytest.raises(GridError, match=f"net.{table} has no column {column}"):
            estimate(net)


@pytest.mark.parametrize("dtype", [object, "Float64"])
def test_a_blank_rating_leaves_that_loading_open(dtype):
    net = grids.metered(grids.radial())
    net.line["max_i_ka"] = net.line.max_i_ka.astype(dtype)
    net.line.loc[1, "max_i_ka"], net.res_line.loc[1, "loading_percent"] = None, np.nan
    assert estimate(net)
    found, true = net.res_line_est.loading_percent, net.res_line.loading_percent
    assert np.allclose(found, true, equal_nan=True)


def test_an_unknown_kind_of_loading_is_refused():
    pp.set_user_pf_options(net := station(1.0, 20.0), trafo_loading="mva")
    with pytest.raises(GridError, match="'power' or 'current'"):
        estimate(net)
