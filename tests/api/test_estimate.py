"""The entry points, as scripts written for pandapower use them."""

import copy
import inspect

import numpy as np
import pandapower as pp
import pandapower.estimation as theirs
import pytest
from scipy.stats import chi2

import pp_robust_se as ours
from pp_robust_se import (
    MeasurementError,
    OptionError,
    StateEstimation,
    Status,
    chi2_analysis,
    estimate,
    remove_bad_data,
    simulate,
)
from tests import grids


@pytest.mark.parametrize(
    "path",
    [
        "estimate",
        "remove_bad_data",
        "chi2_analysis",
        "StateEstimation",
        "StateEstimation.estimate",
        "StateEstimation.perform_chi2_test",
        "StateEstimation.perform_rn_max_test",
    ],
)
def test_pandapowers_arguments_keep_their_place_and_default(path):
    def positional(module):
        for name in path.split("."):
            module = getattr(module, name)
        parameters = inspect.signature(module).parameters.values()
        return [
            (p.name, None if p.name == "algorithm" else p.default)
            for p in parameters
            if p.kind is p.POSITIONAL_OR_KEYWORD
        ]

    assert positional(ours) == positional(theirs)


def test_the_result_answers_pandapowers_keys():
    net, _ = grids.snapshot("case14")
    expected = theirs.estimate(copy.deepcopy(net), debug_mode=True)
    result = estimate(net, "wls", debug_mode=True, calculate_voltage_angles=True)
    assert dict(result).keys() == expected.keys()
    assert result["success"] is True
    assert result["objective_function_value"] == pytest.approx(expected["objective_function_value"])


def test_the_report_names_the_worst_readings_and_escapes_their_names():
    net, planted = grids.snapshot("case118", share=0.02)
    net.measurement["name"] = "<script>&"
    result = estimate(net)
    assert f"{len(planted)} bad" in repr(result)
    assert str(result).count("\n- Check row") == 10
    assert "5 more are in net.res_measurement_est" in str(result)
    assert "(<script>&)" in str(result)
    assert "<script>" not in result._repr_html_()
    assert "&lt;script&gt;&amp;" in result._repr_html_()


@pytest.mark.parametrize(
    "options",
    [
        {"algorithm": "ols"},
        {"init": "warm"},
        {"init": "results"},
        {"lam": 0},
        {"lam": "7"},
        {"lam": np.nan},
        {"lam": 7, "eps": 1},
        {"lam": 7, "algorithm": "wls"},
        {"eps": -1},
        {"threshold": None},
        {"tolerance": 0},
        {"maximum_iterations": 2.5},
        {"weighting": "equal"},
        {"solver": "gurobi"},
        {"refine": "no"},
        {"pseudo_measurements": True},
        {"zero_injection": "all"},
        {"zero_injection": [77]},
        {"fuse_buses_with_bb_switch": "some"},
        {"fuse_buses_with_bb_switch": [77]},
        {"lamda": 7},
        {"recycle": True},
    ],
    ids=str,
)
def test_a_bad_option_is_an_error_that_names_it(options):
    net = grids.metered(grids.radial())
    pp.reset_results(net)
    with pytest.raises(OptionError, match=next(iter(options))) as error:
        estimate(net, **options)
    assert isinstance(error.value, UserWarning)
    assert net.res_bus_est.empty


@pytest.mark.parametrize("options", [{}, {"algorithm": "wls"}, {"refine": False}], ids=str)
def test_a_failure_says_why_and_leaves_no_stale_tables(options):
    net, _ = grids.snapshot("case118", share=0.02)
    assert estimate(net)
    result = estimate(net, maximum_iterations=1, **options)
    assert not result
    assert (result["success"], result.status) == (False, Status.NOT_CONVERGED)
    assert "maximum_iterations=1" in str(result)
    assert all(net[name].empty for name in net if name.endswith("_est"))


@pytest.mark.parametrize("grid", ["example_multivoltage", "mv_oberrhein"])
def test_every_start_gives_the_same_state(grid):
    net, _ = grids.snapshot(grid, "full")
    estimate(net)
    expected = grids.phasors(net.res_bus_est)
    for init in ("slack", "results", "results"):
        assert estimate(net, init=init)
        assert np.abs(grids.phasors(net.res_bus_est) - expected).max() < 1e-6
        if init == "results":
            net.res_bus = net.res_bus.iloc[:0]


def test_start_values_are_used():
    net = grids.metered(grids.shipped("case118"))
    estimation = StateEstimation(net, algorithm="wls")
    assert (
        estimation.estimate(net.res_bus.vm_pu.to_numpy(), net.res_bus.va_degree).num_iterations == 1
    )
    with pytest.raises(OptionError, match="v_start"):
        estimation.estimate([1.0, 1.0])


def test_the_slack_start_with_a_transformer_fed_from_its_low_side():
    net = grids.radial()
    high = pp.create_bus(net, 110.0)
    pp.create_transformer(net, high, 3, "25 MVA 110/20 kV")
    pp.create_load(net, high, 0.4)
    assert estimate(grids.metered(net), init="slack")
    assert grids.errors(net).max() < 1e-8


def test_a_recycled_model_equals_a_rebuilt_one(monkeypatch):
    from pp_robust_se.adapter import grid

    conversions, convert = [], grid.convert
    monkeypatch.setattr(grid, "convert", lambda *own: conversions.append(1) or convert(*own))
    net, _ = grids.snapshot("case14")
    estimation = StateEstimation(net, recycle=True)
    estimation.estimate()
    earlier = net.res_bus_est
    net.measurement = grids.snapshot("case14", "full", seed=1)[0].measurement
    assert estimation.estimate()
    assert len(conversions) == 1
    assert not earlier.equals(net.res_bus_est)
    net.line.loc[0, "r_ohm_per_km"] *= 1.01
    estimation.estimate()
    recycled = net.res_line_est
    estimate(net)
    assert recycled.equals(net.res_line_est)


def test_lp_equals_pandapowers():
    net, _ = grids.snapshot("case14", share=0.03)
    other = copy.deepcopy(net)
    assert theirs.estimate(other, "lp")
    assert estimate(net, "lp", with_ortools=False)
    assert np.abs(grids.phasors(net.res_bus_est) - grids.phasors(other.res_bus_est)).max() < 1e-6


@pytest.mark.parametrize(
    "options",
    [
        {"algorithm": "irwls", "estimator": "wls", "a": 3},
        {"algorithm": "opt", "estimator": "wls", "opt_method": "Nelder-Mead"},
    ],
)
@pytest.mark.filterwarnings("ignore::scipy.optimize.OptimizeWarning")
def test_the_other_algorithms_run_in_pandapower(options):
    net = grids.metered(grids.radial(3), seed=0)
    other = copy.deepcopy(net)
    net.measurement["element_type"] = net.measurement.element_type.str.upper()
    assert theirs.estimate(other, **options)
    assert estimate(net, **options)
    assert np.allclose(net.res_bus_est, other.res_bus_est)
    assert net.res_measurement_est.value_est[:3].tolist() == net.res_bus_est.vm_pu.tolist()


def test_a_failure_in_pandapower_is_a_false_result():
    net, _ = grids.snapshot("case14", share=0.05)
    assert estimate(net)
    assert (
        estimate(net, "irwls", maximum_iterations=1, estimator="wls").status is Status.NOT_CONVERGED
    )
    assert net.res_bus_est.empty


def test_remove_bad_data_drops_any_number_of_errors():
    net, planted = grids.snapshot("case118", "full", 0.03)
    kept = net.measurement.index.difference(planted)
    assert remove_bad_data(net, rn_max_threshold=4.5) is True
    assert net.measurement.index.equals(kept)
    assert net.res_measurement_est.index.equals(kept)


@pytest.mark.parametrize("std", [0.01, 1e-3, 1e-4])
def test_one_precise_but_wrong_voltage_among_coarse_readings_is_removed(std):
    net = grids.flow(grids.radial(3))
    grids.add(net, "p q", "line", 0, "from", 0.1)
    grids.add(net, "p q", "bus", 2, std=0.1)
    grids.add(net, "v", "bus", [0, 2], std=0.04)
    (wrong,) = grids.add(net, "v", "bus", 1, std=std)
    net.measurement.loc[wrong, "value"] = 1.3
    assert chi2_analysis(net) is True
    assert remove_bad_data(net)
    assert net.measurement.index.tolist() == list(range(wrong))
    assert chi2_analysis(net) is False


def test_chi2_counts_the_true_degrees_of_freedom():
    net, _ = grids.snapshot("create_cigre_network_mv")
    freedom = len(net.measurement) - (2 * len(net.bus) - 1)  # auxiliary buses add none
    p_value = chi2.sf(estimate(net, "wls").objective_function_value, freedom)
    assert chi2_analysis(net, chi2_prob_false=1.01 * p_value)
    assert not chi2_analysis(net, chi2_prob_false=0.99 * p_value)


def test_chi2_answers_when_least_squares_does_not_converge():
    net, _ = grids.snapshot("case30", share=0.05, kind="unit")
    assert not estimate(net, "wls", maximum_iterations=10)
    assert chi2_analysis(net) is True
    assert chi2_analysis(grids.metered(net), maximum_iterations=1) is False


@pytest.mark.slow
def test_a_feeder_in_thousands_of_sections_is_estimated_through_its_bad_data():
    net = grids.cables(np.arange(3000), 10 / 3000)
    net.measurement = simulate.plant_errors(net.measurement, 0.02, seed=1)[0]
    result = estimate(net)
    assert result
    assert not result.findings
    assert grids.rmse(net) < 3e-4
    assert grids.deviations(net) < 4


def test_the_power_of_a_bus_with_hundreds_of_branches_is_refused_with_a_remedy():
    net = grids.cables(np.zeros(251, int), 1.0)
    at_hub = grids.rows(net, "p q", "bus", 0)
    with pytest.raises(MeasurementError, match=rf"Bus 0 .* 250 .* row {at_hub[0]}"):
        estimate(net)
    net.measurement = net.measurement.drop(at_hub)
    assert estimate(net)
    assert grids.rmse(net) < 1e-3
