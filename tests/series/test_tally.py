import numpy as np

from pp_robust_se import Status
from pp_robust_se.series.outcome import Outcome
from pp_robust_se.series.tally import Tally


def test_a_snapshot_that_fails_in_a_later_pass_keeps_nothing_of_the_earlier_one():
    first = Outcome(
        Status.SUCCESS, "", np.ones((2, 2)), np.ones(3), np.zeros(3, int), outputs=[np.ones(2)]
    )
    with Tally(1, 2, 3, [np.zeros((1, 2))]) as tally:
        tally.put(0, first)
        tally.put(0, Outcome(Status.NOT_CONVERGED, "why"))
        assert np.isnan([tally.vm, tally.va, tally.outputs[0]]).all()
        assert tally.failures == {0: (Status.NOT_CONVERGED, "why")}
        assert not np.any(tally.by_meter()[:3])
