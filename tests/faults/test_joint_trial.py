import numpy as np

from pp_robust_se import StateEstimation
from pp_robust_se.faults.fault import Fault, Nominee
from pp_robust_se.faults.trials import start_with
from tests import grids


def test_a_trial_starts_from_a_grid_that_could_exist_however_large_its_forecast():
    estimation = StateEstimation(grids.snapshot("case30", share=0.0)[0], model_tolerance=0.03)
    assert estimation.estimate()
    solution = estimation._last.solution
    function, screen = solution.model.function, solution.explanation.screen
    for row in range(0, len(solution.model.source), 7):
        huge = Nominee(Fault(price=0.0), np.nan, np.array([row]), np.array([1e6]), False)
        x = start_with(screen, [huge])
        assert np.abs(function.log_factors(x)).max() < 1
        assert np.abs(np.abs(function.voltages(x)) - 1).max() < 0.5
