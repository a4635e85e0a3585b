"""Errors that touch many readings at once, and so could pass for something else."""

import copy
import re

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

from pp_robust_se import Status, base_case, calibrate, estimate, estimate_series, simulate
from pp_robust_se.simulate.model_faults import as_modelled
from tests import grids, switchyards

pytestmark = pytest.mark.usefixtures("quiet")


def flows_off(net, table="line", column="p_from_mw"):
    """The largest error of a flow, in stated standard deviations."""
    error = net[f"res_{table}_est"][column] - net[f"res_{table}"][column]
    return (error.abs() / (net[f"res_{table}_std_est"][column] + 1e-6)).max()


def metered_as(model, real, layout="full", seed=0):
    net = as_modelled(copy.deepcopy(grids.flow(real)), model)
    net.measurement = simulate.add_noise(simulate.readings(net, layout), seed)
    return net


def test_a_station_whose_readings_all_drop_to_zero_keeps_its_load():
    net = grids.radial(4)
    pp.create_transformer(net, 2, far := pp.create_bus(net, 0.4), "0.4 MVA 20/0.4 kV")
    pp.create_load(net, far, 0.38, 0.1)
    grids.add(grids.flow(net), "v", "bus", range(4))
    for side in ("from", "to"):
        grids.add(net, "p q", "line", range(3), side, 0.005)
    grids.add(net, "p q", "load", range(3), std=0.005)
    station = grids.add(net, "v", "bus", far) + grids.add(net, "p q", "trafo", 0, "lv", 0.005)
    station += grids.add(net, "p q", "bus", far, std=0.005)
    net.measurement.loc[station, "value"] = 0.0
    assert estimate(net).bad == station
    assert net.res_trafo_est.loading_percent[0] == pytest.approx(100, abs=5)


@pytest.mark.parametrize("seed", range(3))
def test_voltmeters_that_read_high_are_no_cable_that_raises_the_voltage(seed):
    net = grids.metered(grids.radial(10), seed=seed)
    high = grids.rows(net, "v", "bus", [7, 8, 9])
    net.measurement.loc[high, "value"] += 0.04
    result = estimate(net)
    assert (result.bad, [f for f in result.findings if f.applied]) == (high, [])
    assert grids.deviations(net) < 4


def test_warm_conductors_are_one_finding():
    model, real = grids.shipped("case_ieee30"), grids.shipped("case_ieee30")
    real.line["r_ohm_per_km"] *= 1.25
    result = estimate(net := metered_as(model, real))
    (finding,) = result.findings
    assert (finding.kind, result.bad) == ("line_temperature", [])
    assert finding.factor == pytest.approx(1.25, abs=0.03)
    assert np.allclose(base_case(net, result).line.r_ohm_per_km, real.line.r_ohm_per_km, rtol=0.03)


def test_a_resistance_that_no_temperature_explains_casts_doubt_on_the_readings():
    model, real = grids.shipped("case_ieee30"), grids.shipped("case_ieee30")
    real.line["r_ohm_per_km"] *= 1.8
    (finding,) = estimate(metered_as(model, real)).findings
    assert finding.kind == "line_temperature"
    assert "no temperature explains" in finding.message


@pytest.mark.parametrize("degrees", [-18.0, 5.0])
def test_a_phasor_unit_with_a_wrong_clock_is_one_error(degrees):
    net, _ = grids.snapshot("case_ieee30", "pmu")
    table = net.measurement
    is_at_bus = (table.element_type == "bus") & (table.element == 5)
    for side in ("from", "to"):
        lines = net.line.index[net.line[f"{side}_bus"] == 5]
        is_at_bus |= table.index.isin(grids.rows(net, "ia", "line", lines, side))
    is_at_bus |= table.index.isin(
        grids.rows(net, "ia", "trafo", net.trafo.index[net.trafo.hv_bus == 5], "hv")
    )
    angles = table.index[is_at_bus & table.measurement_type.isin(["va", "ia"])]
    table.loc[angles, "value"] += degrees
    result = estimate(net)
    assert {*result.bad} <= {*angles}
    assert net.res_measurement_est.reason[angles].str.startswith("wrong clock").all()
    assert grids.deviations(net) < 4


@pytest.mark.parametrize(
    ("kinds", "tables", "spoil", "remedy"),
    [
        ("q", "bus line trafo", np.negative, "every Q"),
        ("p q", "line trafo", np.negative, "every P and Q on a branch"),
        ("v", "bus", lambda values: values / np.sqrt(3), "Multiply the voltages by √3"),
        ("v", "bus", lambda values: values * np.sqrt(3), "Divide the voltages by √3"),
    ],
)
def test_a_convention_of_all_the_readings_is_named_and_undone(kinds, tables, spoil, remedy):
    net, _ = grids.snapshot("case_ieee30", "full")
    rows = [row for table in tables.split() for row in grids.rows(net, kinds, table)]
    net.measurement.loc[rows, "value"] = spoil(net.measurement.value[rows])
    (finding,) = [each for each in estimate(net).findings if each.applied]
    assert finding.kind == "convention"
    assert remedy in finding.message
    assert max(grids.deviations(net), flows_off(net)) < 4.5


@pytest.mark.parametrize(
    "reversals",
    [
        [("p q", "line"), ("p q", "trafo")],
        [("p q", "bus")],
        [("q", "line"), ("q", "trafo"), ("q", "bus")],
    ],
)
def test_a_convention_is_found_within_the_few_rounds_that_a_large_grid_has(reversals, monkeypatch):
    monkeypatch.setattr("pp_robust_se.method.effort._MOST_ROUNDS", 4)
    net, _ = grids.snapshot("case300", share=0.02)
    bad, voltages = estimate(net).bad, net.res_bus_est.vm_pu
    for kinds, table in reversals:
        net.measurement.loc[grids.rows(net, kinds, table), "value"] *= -1
    result = estimate(net)
    assert (grids.kinds_of(result), result.bad) == (["convention"], bad)
    assert np.allclose(net.res_bus_est.vm_pu, voltages, atol=1e-5)


@pytest.mark.parametrize("grid", ["case_ieee30", "case300", "mv_oberrhein", "case33bw"])
def test_a_snapshot_in_kv_and_kw_gives_no_state_and_names_both_units(grid):
    net, _ = grids.snapshot(grid)
    table, voltages = net.measurement, grids.rows(net, "v", "bus")
    table.loc[voltages, "value"] *= net.bus.vn_kv[table.element[voltages]].to_numpy()
    table.loc[table.index.difference(voltages), "value"] *= 1000
    result = estimate(net)
    assert (result.status, len(net.res_bus_est)) == (Status.IMPLAUSIBLE, 0)
    messages = " ".join(each.message for each in result.findings if not each.applied)
    assert "they are in kV" in messages
    assert "they are in kW" in messages


@pytest.mark.parametrize("share", [0.0, 0.02])
@pytest.mark.parametrize(
    ("grid", "layout"),
    [("case118", "scada"), ("case_ieee30", "full"), ("case14", "partial"), ("case14", "flows")],
)
def test_flows_without_a_sign_give_no_state(grid, layout, share):
    net, _ = grids.snapshot(grid, layout, share)
    flows = net.measurement.element_type != "bus"
    net.measurement.loc[flows, "value"] = net.measurement.value[flows].abs()
    result = estimate(net)
    assert (result.status, len(net.res_bus_est)) == (Status.IMPLAUSIBLE, 0)
    assert "have no sign" in result.message


def test_meters_without_a_sign_fail_a_series_only_while_the_feeder_feeds_back():
    net, rows = grids.radial(6), []
    pp.create_sgen(net, 5, 0.0)
    for seed, share in enumerate([0, 0, 3, 3, 0, 0]):
        net.sgen["p_mw"] = share * net.load.p_mw.sum()
        table = simulate.add_noise(simulate.readings(grids.flow(net), "scada"), seed)
        rows.append(table.value.where(table.element_type == "bus", table.value.abs()))
    net.measurement = table
    day = estimate_series(net, pd.DataFrame(rows).reset_index(drop=True), progress=False)
    assert day.vm_pu.notna().all(axis=1).tolist() == [True, True, False, False, True, True]


def exchange_p_and_q(net):
    types = net.measurement.measurement_type
    net.measurement["measurement_type"] = types.replace({"p": "q", "q": "p"})


def divide(kinds, divisor):
    def spoil(net):
        rows = net.measurement.measurement_type.isin(kinds.split())
        net.measurement.loc[rows, ["value", "std_dev"]] /= divisor

    return spoil


@pytest.mark.parametrize("grid", ["case_ieee30", "case118"])
@pytest.mark.parametrize(
    ("layout", "spoil", "remedy"),
    [
        ("scada", exchange_p_and_q, "Exchange the types"),
        ("partial", exchange_p_and_q, "Exchange the types"),
        ("scada", divide("p q", 3), "one phase"),
        ("scada", divide("p q", 100), "per unit"),
        ("pmu", divide("va ia", 180 / np.pi), "radians"),
    ],
)
def test_plausible_values_that_mean_something_else_give_no_state(grid, layout, spoil, remedy):
    net, _ = grids.snapshot(grid, layout, 0.02)
    spoil(net)
    result = estimate(net)
    assert (result.status, len(net.res_bus_est)) == (Status.IMPLAUSIBLE, 0)
    assert any(remedy in each.message for each in result.findings)


@pytest.mark.parametrize("seed", range(3))
def test_bays_on_a_second_busbar_have_their_flows_although_every_bay_is_metered(seed):
    model, real = grids.shipped("case39"), grids.shipped("case39")
    second = pp.create_bus(real, real.bus.vn_kv[15])
    moved = real.line.index[real.line.from_bus == 15][[0, 2]]
    real.line.loc[moved, "from_bus"] = second
    real.load.loc[real.load.bus == 15, "bus"] = second
    net = metered_as(model, real, seed=seed)
    net.measurement = net.measurement.drop(grids.rows(net, "p q", "bus"))
    ammeters = simulate.readings(real, "pmu").query("measurement_type == 'i'")
    net.measurement = pd.concat([net.measurement, simulate.add_noise(ammeters, seed)])
    net.measurement = net.measurement.reset_index(drop=True)
    result = estimate(net, zero_injection="no_inj_bus")
    assert not result.bad
    assert flows_off(net, column="loading_percent") < 4.5
    assert [(f.kind, f.element) for f in result.findings if f.applied] == [("bus_split", 15)]
    assert flows_off(net) < 4.5


def test_a_line_that_may_be_open_has_a_flow_that_is_uncertain():
    """Its only meter reads zero, and so may be dead. The other meters barely tell."""
    net = grids.radial(3)
    pp.create_line(net, 0, 2, 40.0, grids.CABLE)
    net.line["c_nf_per_km"] = 0.0
    grids.add(grids.flow(net), "v", "bus", range(3))
    grids.add(net, "p q", "line", [0, 1], "from")
    rows = grids.add(net, "p q", "line", 2, "from")
    net.measurement.loc[rows, "value"] = 0.0
    findings = estimate(net).findings
    assert [(f.kind, f.ambiguous) for f in findings if f.element == 2][:1] == [
        ("really_open", True)
    ]
    assert net.res_line_std_est.p_from_mw[2] > 0.2 * net.res_line.p_from_mw[2]
    assert flows_off(net) < 4.5


@pytest.mark.parametrize(("name", "seed"), [("case14", 0), ("case30", 6), ("case39", 1)])
def test_meters_that_agree_outvote_a_station_that_is_split(name, seed):
    model, real = switchyards.bays_moved(name, seed)
    assert estimate(model)
    assert not switchyards.has_wrong_flow(model, real, model.measurement.std_dev.max())


@pytest.mark.parametrize("seed", range(3))
def test_many_ratios_that_are_a_little_off_are_one_finding_and_open_no_branch(seed):
    net, wrong = grids.many_ratios_off(seed)
    result = estimate(net)
    (finding,) = result.findings
    assert (finding.kind, finding.applied, result.bad) == ("ratio_tolerance", True, [])
    named = [int(each) for each in re.findall(r"trafo (\d+)", finding.message)]
    assert np.isin(named, wrong).sum() >= 4
    assert max(grids.deviations(net), flows_off(net), flows_off(net, "trafo", "p_hv_mw")) < 4.5
    assert np.allclose(base_case(net, result).res_bus.vm_pu, net.res_bus_est.vm_pu, atol=1e-6)


@pytest.mark.parametrize("seed", range(2))
def test_ratios_and_impedances_that_are_all_a_little_off_get_a_tolerance_each(seed):
    net, _ = grids.many_ratios_off(seed, "scada", of_lengths=0.03)
    assert sorted(grids.kinds_of(estimate(net))) == ["model_tolerance", "ratio_tolerance"]
    assert max(grids.deviations(net), flows_off(net)) < 4.5


@pytest.mark.slow
def test_a_calibration_blames_neither_meters_nor_impedances_for_many_wrong_ratios():
    net, _ = grids.many_ratios_off(0)
    exact = simulate.readings(net, "injections")
    values = pd.DataFrame([simulate.add_noise(exact, seed).value for seed in range(8)])
    calibration = calibrate(net, values.reset_index(drop=True), progress=False)
    assert calibration.events.kind.tolist() == ["ratio_tolerance"]
    assert (calibration.meters.fault != "").sum() <= 1
    assert (calibration.branches.factor == 1).all()


@pytest.mark.parametrize("seed", range(3))
def test_a_split_is_found_although_the_branches_that_moved_have_no_meters(seed):
    model, real = grids.shipped("case39"), grids.shipped("case39")
    second = pp.create_bus(real, real.bus.vn_kv[5])
    real.line.loc[[10, 11], "from_bus"] = second
    net = metered_as(model, real, seed=seed)
    unmetered = grids.rows(net, "p q", "line", [10, 11]) + grids.rows(net, "p q", "bus", 5)
    net.measurement = net.measurement.drop(unmetered)
    result = estimate(net, zero_injection="no_inj_bus")
    assert ("bus_split", 5) in [(each.kind, each.element) for each in result.findings]
    assert grids.deviations(net) < 4.5
