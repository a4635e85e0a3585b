from unittest.mock import patch

import numpy as np
import pytest

from pp_robust_se import StateEstimation
from pp_robust_se.faults import joint_trial, search
from pp_robust_se.faults.fault import Fault, Nominee
from pp_robust_se.faults.interactions import interactions
from tests import grids

pytestmark = pytest.mark.usefixtures("quiet")


def test_a_trial_starts_from_a_grid_that_could_exist_however_large_its_forecast():
    estimation = StateEstimation(grids.snapshot("case30", share=0.0)[0], model_tolerance=0.03)
    assert estimation.estimate()
    solution = estimation._last.solution
    function, screen = solution.model.function, solution.explanation.screen
    for row in range(0, len(solution.model.source), 7):
        huge = Nominee(Fault(price=0.0), np.nan, np.array([row]), np.array([1e6]), False)
        x = screen.x + joint_trial.step_with(screen, [huge], screen.fit.rejected)
        assert np.abs(function.log_factors(x)).max() < 1
        assert np.abs(np.abs(function.voltages(x)) - 1).max() < 0.5


@pytest.mark.parametrize("fault", ["polarity", "dead", "swapped", "tap", "open", "impedance"])
def test_trials_on_a_subgrid_save_what_they_do_on_the_whole_grid(fault):
    net, _, _ = grids.telemetry("case1354pegase", fault)
    estimation = StateEstimation(net, zero_injection="no_inj_bus")
    assert estimation.estimate()
    current = estimation._last.solution.with_flags_alone
    families = search.METER_FAULTS + search.MODEL_FAULTS
    nominees = search._nominees(current.screen, families, current.flag_price, ())
    around = interactions(current.screen, nominees)
    cuts, gaps = [], []
    for k in np.argsort(-around.savings)[:10].tolist():
        with patch.object(joint_trial, "_refit", wraps=joint_trial._refit) as refit:
            (local,) = joint_trial.try_together(current, nominees, around, [k])
        cuts.append(refit.call_args.args[1] is not current)
        with patch.object(joint_trial, "vicinity_of", return_value=None):
            (whole,) = joint_trial.try_together(current, nominees, around, [k])
        assert local.fault.identity == whole.fault.identity
        if max(local.saving, whole.saving) > whole.fault.price:
            gaps.append(abs(local.saving - whole.saving) / (2 + 0.05 * abs(whole.saving)))
    assert sum(cuts) >= 5
    assert max(gaps) < 1
