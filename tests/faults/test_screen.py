import numpy as np
import pytest

from pp_robust_se import StateEstimation
from pp_robust_se.faults.screen import Screen
from tests import grids

pytestmark = pytest.mark.usefixtures("quiet")


def test_borrowed_draws_rule_out_no_fault_that_clearly_passes_the_exact_test():
    estimation = StateEstimation(grids.snapshot("case300", share=0.02)[0])
    assert estimation.estimate()
    solution = estimation._last.solution
    screen = Screen(solution.snapshot, solution.evidence, like=solution.with_flags_alone.screen)
    network = screen.model.function.network
    effects = screen.of_transfers(network.ends, network.end_numbers)[0]
    b, normal = screen.normal_equations(effects)
    passed = {own.number for own in screen.test([effects], 2.0)}
    clear, possible = ({*np.flatnonzero(b**2 / normal > least)} for least in (3.0, 2.0))
    assert len(clear) > 10
    assert clear <= passed <= possible
