import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

from pp_robust_se import calibrate, estimate_3ph, estimate_series, plotting, simulate
from pp_robust_se.cli import main
from tests.feeders import error, feeder, solved, village

pytestmark = pytest.mark.usefixtures("quiet")


def said(result):
    return [(own.kind, own.element_type, own.element, own.applied) for own in result.findings]


def single_phase_customers():
    net = feeder(buses=10)
    for k in net.asymmetric_load.index:
        unused = [f"_{phase}_" for phase in "abc" if phase != "abc"[k % 3]]
        net.asymmetric_load.loc[k, net.asymmetric_load.columns.str.contains("|".join(unused))] = 0
    rows = simulate.readings(solved(net), voltage_std=2e-4)
    is_own = rows.phase == np.array(list("abc"))[(rows.element - 2) % 3]
    return net, rows[
        (rows.element_type != "bus") | (rows.element == 1) | (is_own & (rows.element > 1))
    ].copy()


@pytest.mark.parametrize("real", ["bac", "cba", "bca"])
@pytest.mark.parametrize("kinds", ["vpq", "pq"])
def test_a_meter_on_other_phases_is_one_finding_and_is_mended(real, kinds):
    net = village()
    rows = net.measurement
    own = (rows.element_type == "bus") & (rows.element == 9) & rows.measurement_type.isin([*kinds])
    rows.loc[own, "phase"] = rows.phase[own].map(dict(zip(real, "abc", strict=True)))
    result = estimate_3ph(net)
    assert said(result) == [("wrong_phase", "bus", 9, True)]
    assert f"a as {real[0]}" in result.findings[0].message
    assert not result.bad
    assert error(net) < 1e-6


def test_several_wrong_phases_among_noise_and_errors():
    net = village(0)
    net.measurement, moved = simulate.plant_device_faults(net, "wrong_phase", 0.3, seed=0)
    net.measurement.loc[
        wrong := net.measurement.query("element_type == 'line'").index[7], "value"
    ] *= 3
    result = estimate_3ph(net)
    assert {own.element for own in result.findings} == set(net.measurement.element[moved])
    assert result.bad == [wrong]


def test_a_meter_of_one_phase_is_given_its_real_one():
    net, rows = single_phase_customers()
    rows.loc[(rows.element_type == "bus") & (rows.element == 6), "phase"] = "c"
    net.measurement = rows
    result = estimate_3ph(net)
    assert said(result) == [("wrong_phase", "bus", 6, True)]
    assert "records as phase c fits phase b" in result.findings[0].message
    assert not result.bad
    assert error(net) < 1e-6


def test_a_customer_that_the_net_too_has_on_the_wrong_phase():
    net, rows = single_phase_customers()
    rows.loc[(rows.element_type == "bus") & (rows.element == 6), "phase"] = "c"
    net.measurement = rows.query("measurement_type != 'v' or element == 1")
    loads = net.asymmetric_load
    loads.loc[4, ["p_b_mw", "q_b_mvar", "p_c_mw", "q_c_mvar"]] = 0, 0, 0.001, 0
    assert said(estimate_3ph(net, zero_injection="zero_pwr_bus")) == [
        ("wrong_phase", "bus", 6, True)
    ]
    assert error(net) < 1e-6


@pytest.mark.parametrize(
    ("table", "element", "column", "value", "kind"),
    [
        ("trafo", 0, "tap_pos", 2, "tap_position"),
        ("line", 0, "length_km", 0.15, "impedance"),
        ("line", 11, "in_service", False, "really_open"),
        ("switch", 0, "closed", True, "really_closed"),
    ],
)
def test_faults_of_the_model_are_mended(table, element, column, value, kind):
    net = feeder(extras=True)
    real = copy.deepcopy(net)
    real[table].loc[element, column] = value
    net.measurement = simulate.readings(solved(real), voltage_std=1e-4, relative_std=0.003)
    net["res_bus_3ph"] = real.res_bus_3ph
    findings = [own for own in estimate_3ph(net).findings if own.kind != "skipped"]
    assert [(own.kind, own.applied) for own in findings] == [(kind, True)]
    assert error(net) < 2e-5


def test_a_tolerance_on_the_impedances():
    net = village(0)
    net.line["length_km"] *= np.exp(0.1 * np.random.default_rng(0).standard_normal(len(net.line)))
    assert not estimate_3ph(net, model_tolerance=0.1).bad
    assert error(net) < 2e-3


@pytest.fixture
def recorded():
    net, times = village(), pd.date_range("2026-03-02", periods=8, freq="h")
    net.measurement, moved = simulate.plant_device_faults(net, "wrong_phase", seed=0)
    values = pd.DataFrame([simulate.add_noise(net.measurement, k).value for k in range(8)], times)
    return net, values, net.measurement.element[moved[0]]


def test_a_series_has_each_phase_and_one_event(recorded):
    net, values, bus = recorded
    loading = ("res_line_3ph_est", "loading_percent")
    day = estimate_series(
        net, values, outputs=[loading, ("res_bus_3ph_std_est", "vm_a_pu")], progress=False
    )
    assert (
        np.abs(day.vm_pu.xs("b", axis=1, level="phase") - net.res_bus_3ph.vm_b_pu).max(axis=None)
        < 0.004
    )
    assert np.abs(day.outputs[loading] / net.res_line_3ph.loading_percent - 1).max(axis=None) < 0.1
    assert day.events[["kind", "element", "snapshots"]].to_numpy().tolist() == [
        ["wrong_phase", bus, 8]
    ]


def test_a_calibration_finds_the_gain_of_one_phase():
    net = village()
    row = net.measurement.query("measurement_type == 'p' and element_type == 'line'").index[20]
    values = pd.DataFrame([simulate.add_noise(net.measurement, k).value for k in range(12)])
    values[row] *= 1.06
    found = calibrate(net, values.reset_index(drop=True), progress=False).meters
    assert row in found.index[found.fault != ""]
    assert (found.fault != "").sum() <= 2


def test_the_command_line_goes_by_the_table(recorded, tmp_path, monkeypatch, capsys):
    net, values, _ = recorded
    monkeypatch.chdir(tmp_path)
    pp.to_json(net, "grid.json")
    net.measurement.replace({"a": "L1", "b": "L2", "c": "L3"}).to_csv("meters.csv")
    values.to_csv("day.csv")
    assert main(["estimate", "grid.json", "--readings", "meters.csv", "--out", "now.csv"]) == 0
    assert "Relabel" in capsys.readouterr().out
    assert pd.read_csv("now.csv").vm_c_pu.tolist() == pytest.approx(net.res_bus_3ph.vm_c_pu)
    assert main(["series", "grid.json", "day.csv", "--out", "all.csv"]) == 0
    assert pd.read_csv("all.csv").columns[1:4].tolist() == ["0.a", "0.b", "0.c"]


def test_the_plot_has_three_profiles():
    import matplotlib.figure

    estimate_3ph(net := village())
    ax = plotting.phase_profiles(net, matplotlib.figure.Figure().subplots())
    lines = [own for own in ax.collections if own.get_label().startswith("phase")]
    lowest = [np.min(own.get_segments(), axis=(0, 1))[1] for own in lines]
    assert lowest == pytest.approx(net.res_bus_3ph.filter(like="vm_").min().tolist())


def test_wrong_phases_at_a_bus_and_at_a_line_of_the_same_number_are_two_events():
    net = village()
    rows = net.measurement
    number = max({*rows.element[rows.element_type == "line"]} & {*net.asymmetric_load.bus})
    for table, labels in ("bus", "bac"), ("line", "bac"):
        at = (rows.element_type == table) & (rows.element == number)
        rows.loc[at, "phase"] = rows.phase[at].map(dict(zip("abc", labels, strict=True)))
    values = pd.DataFrame([simulate.add_noise(rows, k).value for k in range(4)], range(4))
    events = estimate_series(net, values, progress=False).events
    assert sorted(events[["kind", "element_type", "element"]].to_numpy().tolist()) == [
        ["wrong_phase", "bus", number],
        ["wrong_phase", "line", number],
    ]
