"""Exact readings give the power flow, a refusal, or an uncertainty that covers the truth."""

import functools
from itertools import product

import numpy as np
import pandapower.networks
import pytest

from pp_robust_se import StateEstimation, Status, estimate, estimate_3ph
from tests import feeders, grids, layouts

pytestmark = pytest.mark.usefixtures("quiet")
GRIDS = ["case14", "case39", "case57", "create_cigre_network_mv", "example_multivoltage"]


@functools.cache
def every_meter(grid):
    return layouts.every_meter(grids.shipped(grid))


@pytest.mark.slow
@pytest.mark.parametrize("layout", layouts.LAYOUTS)
def test_no_layout_gives_a_wrong_state_as_certain_and_few_fail(layout):
    outcomes = []
    for seed, (grid, zeros) in enumerate(product(GRIDS * 2, ["aux_bus", "no_inj_bus"])):
        net = grids.shipped(grid)
        options = layouts.apply(layout, net, seed, every_meter(grid))
        outcomes.append(layouts.outcome(net, zero_injection=zeros, **options))
    assert "wrong" not in outcomes
    assert outcomes.count("exact") + outcomes.count("covered") >= 0.75 * len(outcomes)


@pytest.mark.slow
@pytest.mark.parametrize("name", grids.hazards("current_in_the_wrong_direction"))
def test_nothing_is_taken_as_sure_to_suit_currents_in_the_wrong_direction(name):
    net = grids.stored(name)
    findings = estimate(net).findings
    assert all(each.ambiguous for each in findings if each.applied or each.element is not None)
    assert layouts.outcome(net) in ("exact", "covered")


@pytest.mark.parametrize("name", grids.hazards("better_state_in_a_trial"))
def test_a_trial_that_only_finds_the_better_state_leaves_no_finding(name):
    result = estimate(grids.stored(name), allow_partial=True)
    assert result
    assert "impedance" not in grids.kinds_of(result)
    assert not result.bad


@pytest.mark.parametrize("algorithm", ["robust", "wls"])
def test_the_uncertainty_covers_a_leading_power_factor_and_no_more(algorithm):
    net = grids.radial(3)
    net.load["q_mvar"] *= -1
    grids.add(grids.flow(net), "v", "bus", 0, std=1e-5)
    grids.add(net, "p i", "line", net.line.index, "from", std=1e-4)
    assert "second state" in str(estimate(net, algorithm))
    error, stated = grids.errors(net)[2], net.res_bus_std_est.vm_pu[2]
    assert 1e-3 < error < 3 * stated < 30 * error


@pytest.mark.parametrize("grid", ["case118", "mv_oberrhein"])
def test_a_unique_state_keeps_its_linear_uncertainty(grid):
    """Bus powers alone in a mesh, or along a long feeder, pass no quick test of uniqueness."""
    net, _ = grids.snapshot(grid, "injections")
    estimation = StateEstimation(net)
    assert not estimation.estimate().findings
    model = estimation.model
    H = model.jacobian().toarray() / np.maximum(model.std_dev, 1e-7)[:, None]
    std = np.linalg.norm(np.linalg.pinv(H), axis=1)
    at_bus = (model.columns.quantity == "vm") & (model.columns.bus >= 0)
    stated = net.res_bus_std_est.vm_pu[model.columns.bus[at_bus]]
    assert np.allclose(stated, std[at_bus], rtol=1e-2)


@pytest.mark.parametrize("algorithm", ["robust", "wls"])
def test_a_low_voltage_solution_that_no_voltmeter_confirms_is_no_success(algorithm):
    net = grids.radial(2)
    net.line["length_km"], net.load["p_mw"] = 60.0, 8.0
    grids.add(grids.flow(net), "v", "bus", 0)
    grids.add(net, "p q", "bus", 1, std=1.0)
    impedance = complex(net.line.r_ohm_per_km[0], net.line.x_ohm_per_km[0])
    low = {"v_start": [1.0, 0.25], "delta_start": [0.0, -np.degrees(np.angle(impedance)) / 2]}
    result = StateEstimation(net, algorithm=algorithm).estimate(**low)
    assert result.status is Status.IMPLAUSIBLE
    assert "Add a voltage reading" in result.message


@pytest.mark.parametrize("algorithm", ["robust", "wls"])
def test_a_vague_angle_beyond_the_limit_of_stability_is_no_success(algorithm):
    net = grids.radial(2)
    grids.add(grids.flow(net), "v", "bus", [0, 1])
    grids.add(net, "q", "line", 0, "from", std=500.0)
    impedance = complex(net.line.r_ohm_per_km[0], net.line.x_ohm_per_km[0])
    beyond = {
        "v_start": [1.03, 1.03],
        "delta_start": [0.0, 2 * np.degrees(np.angle(impedance)) - 180],
    }
    result = StateEstimation(net, algorithm=algorithm).estimate(**beyond)
    assert result.status is Status.IMPLAUSIBLE
    assert "more than 90°" in result.message


def test_smart_meters_along_a_feeder_of_many_sections_leave_no_second_state():
    net = pandapower.networks.ieee_european_lv_asymmetric()
    phases = net.asymmetric_load.filter(regex="^p_._mw").to_numpy().argmax(axis=1)
    result = estimate_3ph(feeders.single_phase_day(net, phases, 1)[0], zero_injection="no_inj_bus")
    assert (result.success, result.findings, result.bad) == (True, [], [])


@pytest.mark.slow
@pytest.mark.parametrize("zeros", ["aux_bus", "no_inj_bus"])
@pytest.mark.parametrize("name", grids.hazards("slack_out_of_sight"))
def test_no_offset_of_the_phasors_is_stated_against_a_slack_that_is_not_observable(name, zeros):
    net, options = grids.stored(name), {"allow_partial": True, "zero_injection": zeros}
    assert "angle_reference" not in grids.kinds_of(estimate(net, **options))
    assert layouts.outcome(net, **options) != "wrong"
