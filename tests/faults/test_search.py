from unittest.mock import patch

import numpy as np
import pytest

from pp_robust_se import StateEstimation, estimate, simulate
from pp_robust_se.faults import devices, search
from tests import grids

pytestmark = pytest.mark.usefixtures("quiet")


def test_a_fault_that_explains_only_its_own_flags_takes_one_pass(monkeypatch):
    passes, nominees = [], search._nominees
    monkeypatch.setattr(search, "_nominees", lambda *given: passes.append(1) or nominees(*given))
    net = grids.metered(grids.shipped("case118"), seed=0)
    rows = grids.rows(net, "p q", "line", 7, "from")
    net.measurement.loc[rows, "value"] *= -1
    assert estimate(net).bad == rows
    assert len(passes) == 1


def test_a_near_miss_is_adopted_once_enough_of_its_kind_are():
    net, bad, _ = grids.telemetry("case118", "polarity", 4)
    assert estimate(net, zero_injection="no_inj_bus").bad == sorted(bad)


def test_a_fault_that_others_have_hidden_is_found_in_a_later_pass():
    net, _, _ = grids.telemetry("case118", "tap", 1)
    assert estimate(net, zero_injection="no_inj_bus")
    with_the_tap_alone = grids.rmse(net)
    net.measurement, _ = simulate.plant_device_faults(net, "polarity", 0.08, 1)
    assert estimate(net, zero_injection="no_inj_bus")
    assert grids.rmse(net) < 1.5 * with_the_tap_alone


@pytest.mark.parametrize("seed", range(3))
def test_a_later_pass_near_the_changes_misses_no_nominee_elsewhere(seed, monkeypatch):
    monkeypatch.setattr(search, "_shows_more", lambda *_: True)
    net, _ = grids.snapshot("case1354pegase", share=0.02, seed=seed)
    net.measurement, _ = simulate.plant_device_faults(net, "polarity", 0.002, seed)
    with patch.object(search, "_nominees", wraps=search._nominees) as passes:
        assert estimate(net)
    screen, *others = passes.call_args_list[1].args
    assert screen.nodes.mean() < 0.5
    near, everywhere = (
        {nominee.fault.identity for nominee in search._nominees(own, *others)}
        for own in (screen, screen.at(screen.nodes | True))
    )
    assert near >= everywhere != set()


@pytest.mark.parametrize(("others", "is_a_fault"), [(5, True), (500, False)])
def test_a_reading_just_short_of_a_flag_shows_no_fault_among_many_lone_errors(others, is_a_fault):
    net = grids.metered(grids.shipped("case1354pegase"))
    table, (p, q) = net.measurement, grids.rows(net, "p q", "line", 0, "from")
    voltmeters = table.index[table.measurement_type == "v"]
    table.loc[np.random.default_rng(0).choice(voltmeters, others, replace=False), "value"] += 0.2
    table.loc[[p, q], "std_dev"] = np.abs(table.value[[p, q]]) / [2.35, 0.1]
    table.loc[p, "value"] *= -1
    estimation = StateEstimation(net)
    assert p not in estimation.estimate().bad
    faults = estimation._last.solution.meter_faults
    assert [type(fault) for fault in faults] == [devices.Reversed] * is_a_fault
