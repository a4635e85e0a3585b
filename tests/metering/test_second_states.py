"""Exact readings give the power flow, a refusal, or an uncertainty that covers the truth."""

import functools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pp_robust_se import StateEstimation, Status, estimate
from tests import grids, layouts

pytestmark = pytest.mark.usefixtures("quiet")
GRIDS = ["case14", "case39", "case57", "create_cigre_network_mv", "example_multivoltage"]


@functools.cache
def every_meter(grid):
    return layouts.every_meter(grids.shipped(grid))


@pytest.mark.parametrize("layout", layouts.LAYOUTS)
@settings(max_examples=15)
@given(st.sampled_from(GRIDS), st.sampled_from(["aux_bus", "no_inj_bus"]), st.integers(0, 10**6))
def test_no_layout_gives_a_wrong_state_as_certain(layout, grid, zero_injection, seed):
    net = grids.shipped(grid)
    options = layouts.apply(layout, net, seed, every_meter(grid))
    assert layouts.outcome(net, zero_injection=zero_injection, **options) != "wrong"


@pytest.mark.parametrize(
    ("grid", "seed"), [("case118", 100), ("case118", 247), ("case57", 235), ("case39", 229)]
)
def test_no_branch_is_mended_to_suit_a_current_in_the_wrong_direction(grid, seed):
    net = grids.shipped(grid)
    options = layouts.apply(layouts.ammeters, net, seed, every_meter(grid))
    findings = estimate(net, **options).findings
    assert all(finding.ambiguous for finding in findings if finding.element is not None)
    assert layouts.outcome(net, **options) != "wrong"


def test_ammeters_at_zero_do_not_make_a_wrong_direction_of_others_certain():
    net = grids.shipped("iceland")
    options = layouts.apply(layouts.ammeters, net, 101, every_meter("iceland"))
    assert layouts.outcome(net, **options) in ("exact", "covered")


@pytest.mark.parametrize(("grid", "seed"), [("case118", 242), ("case57", 238), ("case39", 237)])
def test_no_tolerance_is_allowed_to_suit_currents_in_the_wrong_direction(grid, seed):
    net = grids.shipped(grid)
    result = estimate(net, **layouts.apply(layouts.ammeters, net, seed, every_meter(grid)))
    assert result.model_tolerance == 0
    assert not any(finding.applied for finding in result.findings)


def test_a_trial_that_only_finds_the_better_state_leaves_no_finding():
    net = grids.shipped("case118")
    options = layouts.apply(layouts.thin_of_every_kind, net, 303, every_meter("case118"))
    assert not [f for f in estimate(net, **options).findings if f.kind == "impedance"]
    assert not net.res_measurement_est.bad.any()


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
