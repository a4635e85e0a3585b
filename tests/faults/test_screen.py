from unittest.mock import patch

import numpy as np
import pytest

from pp_robust_se import StateEstimation
from pp_robust_se.faults.screen import Screen
from pp_robust_se.settings import Settings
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


def test_only_faults_that_may_pass_are_worth_a_full_solve(monkeypatch):
    """Beside zero injections, the floor against rounding hides some savings."""
    estimation = StateEstimation(grids.telemetry("case1354pegase")[0], zero_injection="no_inj_bus")
    assert estimation.estimate()
    screen = estimation._last.solution.explanation.screen
    network = screen.model.function.network
    effects = screen.of_transfers(network.ends, network.end_numbers)[:1]
    monkeypatch.setattr(screen, "_promising", lambda *_: np.arange(len(network.ends)))
    monkeypatch.setattr("pp_robust_se.faults.screen.SETTINGS", Settings(projected_faults=10**6))
    with patch.object(screen, "_projected", wraps=screen._projected) as solves:
        passed = {own.number for own in screen.test(effects, 2.0)}
        few = solves.call_count
        b, normal = screen.normal_equations(effects[0])
    assert 0 < few < (solves.call_count - few) / 2
    assert passed == {*np.flatnonzero(b**2 / normal > 2.0)}
