"""The programme on grids, without refinement."""

import cvxpy as cp
import numpy as np
import pytest

from pp_robust_se import StateEstimation, estimate
from pp_robust_se.adapter.grid import read_grid
from pp_robust_se.adapter.origin import build_model
from pp_robust_se.adapter.table import read_table
from pp_robust_se.options import Options
from pp_robust_se.solver.iteration import APPROACH_STEPS, approach
from pp_robust_se.solver.penalty import Penalty
from tests import grids, layouts

pytestmark = pytest.mark.usefixtures("quiet")
PAPER = {"weighting": "none", "refine": False}


@pytest.mark.parametrize(
    ("grid", "kind", "lam"),
    [
        ("case30", "gross", 7),
        ("case30", "unit", 7),
        ("case30", "flip", 20),
        ("case118", "flip", 7),
        ("create_cigre_network_mv", "gross", 4),
    ],
)
def test_the_state_is_stationary_for_the_papers_objective(grid, kind, lam):
    estimation = StateEstimation(grids.snapshot(grid, share=0.05, kind=kind)[0], lam=lam, **PAPER)
    result, model = estimation.estimate(), estimation.model
    assert result

    r, H, exact = model.y - model.h(), model.jacobian(), model.std_dev == 0
    step, z = cp.Variable(H.shape[1]), cp.Variable((~exact).sum())
    objective = cp.norm1(r[~exact] - H[~exact] @ step - z) + lam * cp.norm2(z)
    constraints = [H[exact] @ step == 0] if exact.any() else []
    best = cp.Problem(cp.Minimize(objective), constraints).solve(cp.CLARABEL)
    assert result.objective_function_value == pytest.approx(best, rel=1e-6)
    assert np.abs(r[exact]).max(initial=0) < 1e-8


@pytest.mark.parametrize("grid", ["case30", "create_cigre_network_mv"])
@pytest.mark.parametrize(
    "form",
    [{"lam": 0.5}, {"lam": 3}, {"lam": 7}, {"lam": 100}, {"eps": 0.0}, {"eps": 5.0}],
    ids=str,
)
def test_the_back_ends_agree(grid, form):
    net, _ = grids.snapshot(grid, share=0.05)
    native, reference = (
        estimate(net, refine=False, weighting="std_dev", solver=solver, **form)
        for solver in ("native", "cvxpy")
    )
    assert native
    assert reference
    assert native["objective_function_value"] == pytest.approx(
        reference["objective_function_value"], rel=1e-6
    )


@pytest.mark.parametrize("form", [{"lam": 0.5}, {"eps": 1e6}], ids=str)
def test_the_loose_limit_is_least_squares(form):
    net, _ = grids.snapshot("case30", share=0.05)
    estimate(net, "wls")
    expected = grids.phasors(net.res_bus_est)
    assert estimate(net, weighting="std_dev", refine=False, **form)
    assert np.abs(grids.phasors(net.res_bus_est) - expected).max() < 1e-6


@pytest.mark.parametrize("options", [PAPER, {"solver": "cvxpy"}, {"eps": 10}], ids=str)
def test_every_form_writes_the_flags(options):
    net, planted = grids.snapshot("case30", share=0.03)
    assert estimate(net, **options).bad == planted


def test_a_badly_corrupted_large_grid_converges():
    assert estimate(grids.snapshot("case300", share=0.1, kind="flip")[0], lam=25, **PAPER)


def test_an_approach_that_runs_out_of_steps_has_not_converged():
    net, _ = grids.snapshot("case118", share=0.05, kind="unit")
    readings = read_table(net, net.measurement)
    case = build_model(read_grid(net), readings, Options())
    problem = case.problem(readings.value)
    end = approach(problem, case.no_load_state, Penalty(15.0), np.ones(len(problem.std)), 50)
    assert (end.iterations, end.converged) == (APPROACH_STEPS, False)


def test_a_direction_that_the_readings_barely_fix_is_followed_to_its_minimum():
    """Gauss-Newton alone crawls here for hundreds of steps."""
    net = grids.shipped("GBreducednetwork")
    options = layouts.apply(layouts.ammeters_and_forecasts, net, 0)
    net.measurement = grids.simulate.add_noise(net.measurement, 0)
    estimation = StateEstimation(net, algorithm="wls", **options)
    assert estimation.estimate().num_iterations < 25
    model = estimation.model
    H, r = (
        model.jacobian().toarray() / model.std_dev[:, None],
        (model.y - model.h()) / model.std_dev,
    )
    assert np.abs(H @ np.linalg.lstsq(H, r)[0]).max() < 1e-3
