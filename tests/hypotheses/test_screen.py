import numpy as np
import pytest

from pp_robust_se import StateEstimation
from pp_robust_se.hypotheses.screen import Screen
from tests import grids

pytestmark = pytest.mark.usefixtures("quiet")


@pytest.mark.parametrize("zeros", ["aux_bus", "no_inj_bus"])
def test_what_passes_the_screen_is_what_dense_least_squares_would_save_on(zeros):
    estimation = StateEstimation(grids.snapshot("case118", "flows", 0.02)[0], zero_injection=zeros)
    assert estimation.estimate()
    best = estimation._last.best
    screen, network, fit = Screen(best.snapshot, best.fit), best.model.function.network, best.fit
    effects = screen.of_transfers(network.ends, network.end_numbers)[0]
    kept = fit.problem.active & ~fit.rejected
    basis = np.linalg.qr(fit.gain.jacobian.to_sparse().toarray()[kept][:, ~fit.problem.pinned])[0]
    left = effects.toarray()[:, kept] - effects.toarray()[:, kept] @ basis @ basis.T
    savings = (left @ fit.residual[kept]) ** 2 / (np.sum(left**2, axis=1) + 1e-6)
    passed = {each.number: each.saving for each in screen.test([effects], 2.0)}
    assert {*np.flatnonzero(savings > 3)} <= passed.keys()
    assert [*passed.values()] == pytest.approx(savings[[*passed]], rel=0.01)
    assert len(passed) > 5
