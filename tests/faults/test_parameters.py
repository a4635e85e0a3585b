import numpy as np
import pytest

from pp_robust_se import StateEstimation, simulate
from pp_robust_se.faults.branches import WrongImpedance
from pp_robust_se.faults.parameters import fit_parameters
from pp_robust_se.settings import SETTINGS
from pp_robust_se.solver import least_squares
from pp_robust_se.solver.residuals import Fit
from tests import grids


@pytest.mark.parametrize("factor", [0.01, 0.4, 3.0])
def test_an_impedance_is_fitted_up_to_its_limit_and_the_state_goes_no_further(factor, quiet):
    net, line = grids.shipped("case30"), 2
    net.line.loc[line, "length_km"] *= factor
    net.measurement = simulate.readings(grids.flow(net), "full")
    net.line.loc[line, "length_km"] /= factor
    estimation = StateEstimation(net, algorithm="wls")
    estimation.estimate()
    solution = estimation._last.solution
    fault = WrongImpedance(price=0.0, branches=np.array([line]), model=solution.model, branch=line)
    snapshot = solution.snapshot.with_faults([fault.at(0.0, True)])

    none = np.zeros(len(snapshot.readings), bool)
    snapshot, fit = fit_parameters(snapshot, 0, solution.x, none, 1.0)
    x = fit.iterate.x if isinstance(fit, Fit) else fit
    expected = max(factor, 1 / SETTINGS.largest_impedance_factor)
    assert np.exp(snapshot.faults[0].log_factor) == pytest.approx(expected, rel=0.02)
    best = least_squares.fit(snapshot.problem, x, none, 1e-8, 20)[0].x
    assert np.abs(x - best).max() < 1e-4


def test_a_rough_fit_is_kept_only_under_its_own_flags(quiet):
    estimation = StateEstimation(grids.snapshot("case30", share=0.02)[0])
    assert estimation.estimate()
    fit = estimation._last.solution.fit
    assert least_squares.rough_fit(fit.problem, fit, fit.rejected.copy(), 3) is fit
    none = np.zeros_like(fit.rejected)
    plain = least_squares.fit(fit.problem, fit.iterate.x, none, 1e-8, 20)[0].x
    again = least_squares.rough_fit(fit.problem, fit, none, 3).iterate.x
    assert np.abs(again - plain).max() < 0.05 * np.abs(fit.iterate.x - plain).max()


def test_with_thin_metering_a_rough_fit_always_takes_another_step(quiet):
    estimation = StateEstimation(grids.snapshot("case30", "injections")[0])
    assert estimation.estimate()
    fit = estimation._last.solution.fit
    assert least_squares.rough_fit(fit.problem, fit, fit.rejected, 3).gain is not fit.gain
