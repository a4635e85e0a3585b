import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower.toolbox import nets_equal

from pp_robust_se import (
    EstimationWarning,
    GridError,
    OptionError,
    Status,
    estimate,
    estimate_series,
    simulate,
)
from pp_robust_se.adapter import grid
from tests import grids, recordings

TIMES = pd.date_range("2026-03-02", periods=6, freq="h")


def changing():
    net = grids.shipped("case14")
    switch = pp.create_switch(net, net.line.from_bus[4], 4, "l")
    changes = {
        ("trafo", "tap_pos"): pd.DataFrame({0: [-1, 0, -1, 0, -1, 0]}, TIMES),
        ("switch", "closed"): pd.DataFrame({switch: [1, 1, 0, 0, 1, 1]}, TIMES),
        ("line", "in_service"): pd.DataFrame({6: TIMES.hour < 4}, TIMES),
        ("shunt", "step"): pd.DataFrame({0: [1, 0, 1, 0, 1, 0]}, TIMES),
    }

    def change(real, time):
        for (table, column), frame in changes.items():
            real[table].loc[frame.columns, column] = frame.iloc[time].astype(
                real[table][column].dtype
            )

    recorded = recordings.record(grids.flow(net), 6, change)
    return recorded, recorded.exact.set_axis(TIMES), changes


def test_exact_readings_give_the_power_flow_of_each_grid():
    recorded, values, changes = changing()
    before, loading = copy.deepcopy(recorded.net), ("res_line_est", "loading_percent")
    day = estimate_series(recorded.net, values, changes=changes, outputs=[loading], progress=False)
    assert np.allclose(grids.phasors(day), recorded.voltages, atol=1e-7)
    assert np.allclose(day.outputs[loading].fillna(0), recorded.loadings.fillna(0), atol=1e-4)
    assert day.events.empty
    assert not day.bad.any(axis=None)
    assert nets_equal(recorded.net, before)


def test_each_distinct_grid_is_converted_once(monkeypatch):
    recorded, values, changes = changing()
    converted, convert = [], grid.convert
    monkeypatch.setattr(grid, "convert", lambda *own: converted.append(1) or convert(*own))
    twice = {key: pd.concat([frame] * 2) for key, frame in changes.items()}
    twice["load", "p_mw"] = pd.DataFrame({0: np.arange(12.0)}, TIMES.append(TIMES))
    options = {"changes": twice, "pseudo_measurements": 0.3, "progress": False}
    assert estimate_series(recorded.net, pd.concat([values] * 2), **options)
    assert len(converted) == 6


@pytest.mark.usefixtures("quiet")
def test_profiles_become_the_guesses():
    net = grids.metered(grids.radial(), "flows", seed=0)
    net.measurement = net.measurement.iloc[:1]
    net.load["name"] = ["a", "b", "c", "d"]
    values = pd.DataFrame([net.measurement.value] * 6, TIMES)
    loads = pd.DataFrame({"b": np.arange(1, 7) / 3, "d": 0.2}, TIMES)
    changes = {("load", "p_mw"): loads[::-1]}
    day = estimate_series(net, values, changes=changes, pseudo_measurements=0.3, progress=False)
    for time in TIMES:
        net.load.loc[[1, 3], "p_mw"] = loads.loc[time].to_numpy()
        estimate(net, pseudo_measurements=0.3)
        assert np.allclose(day.vm_pu.loc[time], net.res_bus_est.vm_pu, atol=1e-12, rtol=0)


def test_profiles_without_pseudo_measurements_are_warned_of():
    recorded = recordings.steady(snapshots=2)
    changes = {("load", "p_mw"): pd.DataFrame({0: 1.0}, recorded.exact.index)}
    with pytest.warns(EstimationWarning, match="load.p_mw add no readings"):
        estimate_series(recorded.net, recorded.exact, changes=changes, progress=False)


@pytest.mark.parametrize("zone", [None, "Europe/Berlin"])
def test_times_that_repeat_at_the_change_of_clocks_are_kept(zone):
    recorded, values, changes = changing()
    times = pd.date_range("2026-10-25 01:00", periods=6, freq="30min", tz="Europe/Berlin")
    times = times if zone else times.tz_localize(None)
    changes = {
        key: frame.set_axis(times).iloc[[1, 0, 2, 3, 4, 5]] for key, frame in changes.items()
    }
    changes = {key: frame.tz_convert("UTC") if zone else frame for key, frame in changes.items()}
    day = estimate_series(recorded.net, values.set_axis(times), changes=changes, progress=False)
    assert day.vm_pu.index.equals(times)
    assert np.allclose(grids.phasors(day), recorded.voltages, atol=1e-7)


def test_a_grid_without_supply_fails_only_its_own_snapshots():
    net = grids.metered(grids.radial())
    values = pd.DataFrame([net.measurement.value] * 6, TIMES)
    changes = {("ext_grid", "in_service"): pd.DataFrame({0: TIMES.hour > 0}, TIMES)}
    with pytest.warns(EstimationWarning, match="1 of 6 snapshots failed"):
        day = estimate_series(net, values, changes=changes, progress=False)
    assert day.failures.status.to_dict() == {TIMES[0]: Status.NO_MODEL}
    net.line["length_km"] = 0.0
    with pytest.raises(GridError):
        estimate_series(net, values, changes=changes, progress=False)


TAPS = pd.DataFrame({0: 1.0}, TIMES)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ([TAPS], "must be a dict"),
        ({"tap_pos": TAPS}, "is a pair like"),
        ({("trafos", "tap_pos"): TAPS}, "'trafos' .did you mean 'trafo'"),
        ({("trafo", "tap"): TAPS}, "column 'tap'.* only these can change"),
        ({("trafo", "hv_bus"): TAPS}, "only these can change"),
        ({("trafo", "tap_pos"): TAPS[0]}, "must be a DataFrame"),
        ({("trafo", "tap_pos"): TAPS.rename(columns={0: 99})}, "Column 99 .* index of net.trafo"),
        ({("trafo", "tap_pos"): TAPS[[0, 0]]}, "Column 0 .* stands twice"),
        ({("trafo", "tap_pos"): TAPS[1:]}, "lacks 2026-03-02 00:00:00. reindex"),
        ({("trafo", "tap_pos"): TAPS.shift(freq="h")}, "and has 2026-03-02 06:00:00 besides"),
        ({("trafo", "tap_pos"): TAPS.reset_index(drop=True)}, "lacks .* and has 0, 1"),
        ({("trafo", "tap_pos"): TAPS.tz_localize("UTC")}, "only one has a time zone"),
        ({("trafo", "tap_pos"): TAPS.shift()}, "no number at 2026-03-02 00:00"),
        ({("line", "in_service"): TAPS * 2}, "no True or False at"),
        ({("line", "in_service"): TAPS.shift()}, "no True or False at 2026-03-02 00:00:00. Fill"),
    ],
)
def test_bad_changes_are_named(changes, message):
    net = grids.shipped("case14")
    net.measurement = simulate.readings(net)
    with pytest.raises(OptionError, match=message):
        estimate_series(net, pd.DataFrame([net.measurement.value] * 6, TIMES), changes=changes)
