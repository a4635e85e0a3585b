"""Exact readings leave nothing to flag, whichever way the first fit has taken a flow."""

import numpy as np
import pytest

from pp_robust_se import estimate, simulate
from pp_robust_se.method.effort import Effort
from tests import grids, layouts

pytestmark = pytest.mark.usefixtures("quiet")


@pytest.mark.parametrize("name", grids.hazards("flow_to_turn_round"))
def test_a_restart_turns_a_flow_round(name):
    net, options = grids.stored(name), {"zero_injection": "no_inj_bus", "allow_partial": True}
    assert layouts.outcome(net, **options) in ("exact", "covered")
    assert not net.res_measurement_est.bad.any()


@pytest.mark.slow
def test_with_thin_metering_and_gross_errors_most_estimates_succeed_and_cover_the_truth():
    outcomes = []
    for seed in range(30, 50):
        net = grids.shipped("case57")
        options = layouts.apply(layouts.thin_of_every_kind, net, seed, layouts.every_meter(net))
        noisy = simulate.add_noise(net.measurement, seed)
        net.measurement, _ = simulate.plant_errors(noisy, 0.02, seed=seed)
        result = estimate(net, zero_injection="no_inj_bus", **options)
        outcomes.append(grids.deviations(net) < 6 if result else None)
    assert outcomes.count(None) <= 3
    assert outcomes.count(False) <= 3  # a reading that nothing checks can be wrong unseen


@pytest.mark.usefixtures("quiet")
def test_the_result_says_when_the_search_has_reached_its_limit(monkeypatch):
    net, _ = grids.snapshot("case118", share=0.1)
    assert "search_limit" not in grids.kinds_of(estimate(net))
    monkeypatch.setattr("pp_robust_se.method.effort._MOST_ROUNDS", 1)
    result = estimate(net)
    assert result
    assert "search_limit" in grids.kinds_of(result)


@pytest.mark.parametrize(("share", "is_stopped"), [(0.05, False), (0.3, True)])
def test_a_round_that_is_crowded_with_errors_counts_as_several(share, is_stopped):
    effort = Effort(rows := 40_000)
    for _ in range(6):
        effort.spend(int(share * rows))
    assert effort.is_spent == is_stopped


def test_a_vague_bus_is_named_although_other_buses_may_have_a_second_state():
    """Its two large currents are not believed, which leaves bus 136 with one ammeter."""
    net = grids.shipped("case145")
    options = layouts.apply(layouts.some_phasor_units, net, 100, layouts.every_meter(net))
    result = estimate(net, **options | {"zero_injection": "no_inj_bus"})
    (finding,) = [each for each in result.findings if each.kind == "barely_observable"]
    assert "a second state" in finding.message
    assert "136" in finding.message.partition("see res_bus_std_est")[2]
    assert "reversed sign" not in {*net.res_measurement_est.reason}


@pytest.mark.parametrize("layout", ["scada", "pmu"])
def test_a_huge_flow_is_not_flagged_where_other_readings_bear_it_out(layout):
    """Some equivalent branches of case145 have 60° across them, which no real line has."""
    net, _ = grids.snapshot("case145", layout)
    assert not estimate(net).bad
    assert grids.deviations(net) < 4.5


def test_a_start_from_plain_least_squares_finds_the_exact_state_that_the_programme_misses():
    net = grids.shipped("case145")
    options = layouts.apply(layouts.ammeters, net, 702)
    assert layouts.outcome(net, **options) == "exact"


def test_a_bus_that_hangs_on_a_singular_one_does_not_get_a_std_of_zero():
    """Two ammeters alone fix bus 50, and their circles barely meet."""
    net = grids.shipped("case118")
    options = layouts.apply(layouts.some_phasor_units, net, 700)
    assert layouts.outcome(net, **options) == "covered"


def test_the_angle_of_a_small_current_does_not_fail_the_fit_when_its_magnitude_is_bad():
    net, planted = grids.snapshot("case1354pegase", "pmu", 0.03, seed=1001)
    (ammeter,) = {*planted} & {*grids.rows(net, "i", "line", 1640)}
    assert ammeter in estimate(net).bad
    assert grids.deviations(net) < 6


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1021, 1024, 1029, 1049])
def test_a_bad_magnitude_on_a_very_short_line_does_not_stop_the_fit(seed):
    """No other reading keeps such a current off zero, where its angle has no tangent."""
    net, _ = grids.snapshot("case1354pegase", "pmu", 0.03, seed=seed)
    assert estimate(net)
    assert np.median(np.abs(net.res_bus_est.vm_pu - net.res_bus.vm_pu)) < 3e-4
