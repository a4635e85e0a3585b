"""Exact readings leave nothing to flag, whichever way the first fit has taken a flow."""

import pytest

from pp_robust_se import estimate, simulate
from pp_robust_se.method import restarts
from pp_robust_se.settings import Settings
from tests import grids, layouts

pytestmark = pytest.mark.usefixtures("quiet")


@pytest.mark.parametrize(
    ("grid", "layout", "seed"),
    [
        ("case30", layouts.ammeters, 38),
        ("case39", layouts.ammeters, 38),
        ("case57", layouts.thin_of_every_kind, 30),
        ("mv_oberrhein", layouts.ammeters, 24),
    ],
)
def test_a_restart_turns_a_flow_round(monkeypatch, grid, layout, seed):
    net = grids.shipped(grid)
    options = layouts.apply(layout, net, seed, layouts.every_meter(net))
    options["zero_injection"] = "no_inj_bus"
    assert layouts.outcome(net, **options) in ("exact", "covered")
    assert not net.res_measurement_est.bad.any()

    monkeypatch.setattr(restarts, "SETTINGS", Settings(restarts=0))
    without = estimate(net, **options)
    assert not without or without.bad


def test_ammeters_beside_full_metering_cost_no_restart(monkeypatch):
    net = grids.metered(grids.shipped("case14"), seed=0)
    grids.add(net, "i", "line", net.line.index, "from")
    net.measurement.loc[20, "value"] += 30 * net.measurement.std_dev[20]
    monkeypatch.setattr(restarts, "solve", None)
    assert estimate(net).bad == [20]


def test_flags_that_hide_a_wrong_direction_are_no_success():
    net = grids.shipped("case57")
    options = layouts.apply(layouts.thin_of_every_kind, net, 41, layouts.every_meter(net))
    net.measurement, _ = simulate.plant_errors(
        simulate.add_noise(net.measurement, 41), 0.02, seed=41
    )
    result = estimate(net, zero_injection="no_inj_bus", **options)
    assert not result or grids.deviations(net) < 6
