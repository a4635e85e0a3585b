"""What scripts do with pandapower's result and solver."""

import copy
import json
import pickle

import numpy as np
import pandapower.estimation as theirs
import pytest

from pp_robust_se import StateEstimation, estimate
from tests import grids


@pytest.mark.parametrize("algorithm", ["robust", "wls", "lp"])
def test_the_result_is_a_dict_and_compares_like_a_bool(algorithm):
    net, _ = grids.snapshot("case118", share=0.02)
    for iterations, success in ((50, True), (1, False)):
        result = estimate(net, algorithm, maximum_iterations=iterations)
        assert isinstance(result, dict)
        assert json.loads(json.dumps(result)) == dict(result) == result
        assert (result == success, result != success) == (True, False)
        assert (result == (not success)) is False
        for clone in (pickle.loads(pickle.dumps(result)), copy.deepcopy(result)):
            assert (clone["success"], clone.status) == (success, result.status)


def test_the_solver_has_pandapowers_matrices():
    net, _ = grids.snapshot("case14", "full")
    expected = theirs.StateEstimation(copy.deepcopy(net), 1e-9, algorithm="wls")
    found = StateEstimation(net, 1e-9, algorithm="wls")
    assert (found.solver.successful, found.solver.H) == (False, None)
    expected.estimate()
    found.estimate()
    ours, other = found.solver, expected.solver
    assert "H" not in vars(ours)  # dense, and so built on request
    assert ours.successful
    assert ours.iterations == found.result.num_iterations
    assert (ours.H.shape, ours.r.shape) == (other.H.shape, other.r.shape)
    assert np.allclose(ours.Gm, other.Gm, rtol=1e-5, atol=1e-2)
    assert np.allclose(ours.Gm, ours.H.T @ ours.R_inv @ ours.H)
    for name in ("hx", "r", "H", "R_inv"):
        assert np.allclose(getattr(ours, name), getattr(other, name), atol=1e-6), name
    assert (ours.r.T @ ours.R_inv @ ours.r).item() == pytest.approx(ours.obj_func)
    assert ours.pp_meas_indices.tolist() == other.pp_meas_indices.tolist()


def test_the_solver_leaves_out_the_bad_readings_and_is_empty_after_a_failure():
    net, planted = grids.snapshot("case30", share=0.03)
    estimation = StateEstimation(net)
    estimation.estimate()
    assert sorted(estimation.solver.pp_meas_indices) == net.measurement.index.drop(planted).tolist()
    estimation.estimate(maximum_iterations=1)
    assert (estimation.solver.successful, estimation.solver.r) == (False, None)
