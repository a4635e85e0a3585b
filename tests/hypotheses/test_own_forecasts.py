"""Forecasts fill gaps. They neither convict a meter nor stop the default from converging."""

import random

import pandapower.networks
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pp_robust_se import MeasurementError, StateEstimation, estimate, simulate
from tests import grids, layouts

pytestmark = pytest.mark.usefixtures("quiet")


def own_forecasts(factor, relative_std=0.3, on="bus"):
    """Forty loads, each `factor` times its forecast, behind one meter; and the forecasts' rows."""
    net = grids.flow(grids.radial(41))
    grids.add(net, "v", "bus", 0)
    grids.add(net, "p q", "line", 0, "from")
    rows = grids.add(net, "p q", on, net.load.bus if on == "bus" else net.load.index)
    net.measurement.loc[rows, "value"] /= factor
    net.measurement.loc[rows, "std_dev"] = relative_std * net.measurement.value[rows]
    return net, rows


@pytest.mark.slow
@pytest.mark.parametrize("on", ["bus", "load"])
@pytest.mark.parametrize("marked", [True, False])
@pytest.mark.parametrize(("factor", "std"), [(1.5, 0.5), (1.5, 0.1), (0.6, 0.3), (2.5, 0.3)])
def test_forecasts_that_err_together_take_the_gap(factor, std, marked, on):
    net, rows = own_forecasts(factor, std, on)
    if marked:
        net.measurement["pseudo"] = net.measurement.index.isin(rows)
    result = estimate(net)
    assert result.bad == []
    assert grids.deviations(net) < 3
    is_far = abs(factor - 1) > 4 * std
    assert grids.kinds_of(result) == ["pseudo_measurements"] * (is_far or not marked)


def test_a_marked_forecast_is_never_flagged_unless_it_is_impossible():
    net, rows = own_forecasts(1.0, 0.02)
    net.measurement.loc[rows, "pseudo"] = "Yes"
    net.measurement.loc[rows[0], "value"] *= 10
    estimation = StateEstimation(net)
    assert estimation.estimate().bad == []
    assert (estimation.model.rows.role == "pseudo").sum() == len(rows)
    net.measurement.loc[rows[0], "value"] *= 1e4
    assert estimate(net).bad == rows[:1]


def test_an_unclear_mark_is_an_error():
    net, rows = own_forecasts(1.0)
    net.measurement.loc[rows[3], "pseudo"] = "maybe"
    with pytest.raises(MeasurementError, match=f"pseudo in row {rows[3]}"):
        estimate(net)


def test_among_unmarked_forecasts_a_reversed_meter_is_still_named():
    net, _ = own_forecasts(1.0)
    net.measurement.loc[1, "value"] *= -1
    assert estimate(net).bad == [1]


def test_fine_readings_are_not_taken_for_forecasts():
    assert estimate(own_forecasts(1.5, 0.02)[0]).bad


@pytest.mark.slow
@given(
    st.sampled_from(["case14", "case30", "case118", "create_cigre_network_mv"]),
    st.sampled_from([layouts.voltmeters_and_forecasts, layouts.ammeters_and_forecasts]),
    st.integers(0, 10**6),
)
def test_on_clean_readings_the_default_converges_wherever_least_squares_does(grid, layout, seed):
    net = grids.shipped(grid)
    options = layouts.apply(layout, net, seed)
    net.measurement = simulate.add_noise(net.measurement, seed)
    if estimate(net, "wls", **options):
        result = estimate(net, **options)
        assert result
        assert "convention" not in grids.kinds_of(result)


@pytest.mark.parametrize(("std", "apart"), [(0.1, 10), (0.3, 20), (0.3, 40)])
def test_forecasts_of_the_wrong_sign_do_not_outvote_the_meters_that_feed_them(std, apart):
    net, rows = own_forecasts(1.0, std)
    net.measurement.loc[rows, "value"] *= -1
    grids.add(net, "p q", "line", range(apart, 40, apart), "from")
    result = estimate(net)
    assert (grids.kinds_of(result), result.bad) == (["convention"], [])
    assert grids.rmse(net) < 1e-6


def village(real_kw, marked):
    """Six feeders behind one meter. Each house is forecast at 2 kW, and each joint at nothing."""
    random.seed(0)  # the grid draws its house cables at random
    net = pandapower.networks.create_kerber_dorfnetz()
    net.load[["p_mw", "q_mvar"]] = real_kw / 1000, 0.0005
    grids.add(grids.flow(net), "v", "bus", 0)
    grids.add(net, "p q", "trafo", 0, "hv", std=0.002)
    rows = grids.add(net, "p q", "bus", net.bus.index[1:], std=1e-5)
    houses = net.measurement.index.isin(rows) & net.measurement.element.isin(net.load.bus)
    net.measurement.loc[houses, "std_dev"] = 0.001
    net.measurement.loc[houses & (net.measurement.measurement_type == "p"), "value"] = 0.002
    net.measurement["pseudo"] = net.measurement.index.isin(rows) & marked
    return net


@pytest.mark.slow
@pytest.mark.parametrize("marked", [True, False])
@pytest.mark.parametrize("real_kw", [0.5, 3, 3.3, 5])
def test_feeders_behind_one_meter_share_its_gap(real_kw, marked):
    net = village(real_kw, marked)
    assert estimate(net).bad == []
    assert (net.res_bus_est.vm_pu - net.res_bus.vm_pu).abs().max() < 0.001


def test_the_rows_of_one_sum_have_one_normalised_residual_however_stiff_they_are():
    net = village(0.5, marked=True)
    whole = estimate(net, "wls").objective_function_value ** 0.5
    normalised = net.res_measurement_est.normalized_residual
    assert (normalised > 1).sum() > 100
    assert normalised[normalised > 1].to_numpy() == pytest.approx(whole, rel=0.01)
