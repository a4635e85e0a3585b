"""Errors of the model that have no name, and the names that are special cases of them."""

import copy
import re

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

from pp_robust_se import base_case, calibrate, estimate, estimate_3ph, estimate_series, simulate
from pp_robust_se.simulate.model_faults import as_modelled
from tests import feeders, grids, recordings, wrong_models
from tests.wrong_models import ZEROS

pytestmark = pytest.mark.usefixtures("quiet")


def read_from(real, model, std=None):
    """Return the model, with noisy readings of all that it has in the real grid."""
    net = as_modelled(copy.deepcopy(grids.flow(real)), model)
    net["switch"] = model.switch.copy()
    rows = simulate.partial_readings(net, 1.0, 0)
    if std:
        rows.loc[rows.measurement_type != "v", "std_dev"] = std
    net.measurement = simulate.add_noise(rows, 0, scale=0.8)
    return net


def applied(result):
    return [(f.kind, f.element_type, f.element) for f in result.findings if f.applied]


def assert_right_and_reproduced(net, result):
    assert not result.bad
    assert grids.deviations(net) < 4
    pp.runpp(case := base_case(net, result), init="results", numba=False, tolerance_mva=1e-5)
    flows = case.res_line.p_from_mw - net.res_line_est.p_from_mw
    assert flows.abs().max() < 0.05
    return case


def substation(transformers=2):
    net = grids.empty()
    pp.create_bus(net, 110.0)
    pp.create_buses(net, 4, 20.0)
    pp.create_ext_grid(net, 0, 1.02)
    for _ in range(transformers):
        pp.create_transformer(net, 0, 1, "25 MVA 110/20 kV", tap_pos=0)
    for bus in (2, 3, 4):
        pp.create_line(net, 1, bus, 3.0, grids.CABLE)
        pp.create_load(net, bus, bus, 1.0)
    return net


@pytest.mark.slow
@pytest.mark.parametrize("change", wrong_models.CHANGES)
def test_whatever_is_wrong_the_state_is_right_or_honest_and_something_is_said(change):
    scenarios = (wrong_models.scenario("case118", change, seed) for seed in range(8))
    runs = pd.DataFrame([wrong_models.judged(*each) for each in scenarios]).astype(float)
    assert runs.misled.sum() <= 1
    assert np.exp(np.log(runs.error).mean()) < 1.7
    # Where the buses at its ends are metered, a line's current looks like errors of their meters.
    is_told = (runs.found > 0) | (runs["false flags"] > 0)
    assert is_told.sum() >= 7
    looks_like_meters = change.__name__ in ("missing_circuit", "cable_for_a_line")
    assert runs["false flags"].mean() <= (4 if looks_like_meters else 1)


def test_a_split_busbar_is_named_with_its_branches_and_is_split_in_the_base_case():
    model, real = grids.shipped("case_ieee30"), grids.shipped("case_ieee30")
    real.line.loc[[2, 6], ["from_bus", "to_bus"]] = real.line.loc[
        [2, 6], ["from_bus", "to_bus"]
    ].replace(3, pp.create_bus(real, real.bus.vn_kv[3]))
    result = estimate(net := read_from(real, model), **ZEROS)
    assert applied(result) == [("bus_split", "bus", 3)]
    assert "line 2, line 6" in result.findings[0].message
    assert net.res_bus_std_est.vm_pu.max() < 0.002
    case = assert_right_and_reproduced(net, result)
    assert (len(case.bus), len(case.trafo)) == (len(real.bus), len(real.trafo))


def test_a_branch_that_no_name_fits_has_its_place_and_its_mismatch():
    model, real = grids.shipped("case_ieee30"), grids.shipped("case_ieee30")
    wrong_models.put_a_booster_into(real, 4)
    result = estimate(net := read_from(real, model, 0.1), **ZEROS)
    assert applied(result) == [("unexplained_branch", "line", 4)]
    assert "°" in result.findings[0].message
    assert grids.rmse(net) < 0.003
    assert len(base_case(net, result).trafo) == len(net.trafo) + 1


def test_a_line_with_the_data_of_another_conductor_gets_both_factors():
    model, real = grids.shipped("case_ieee30"), grids.shipped("case_ieee30")
    real.line.loc[4, ["r_ohm_per_km", "x_ohm_per_km"]] *= [3.0, 0.5]
    result = estimate(net := read_from(real, model, 0.1), **ZEROS)
    assert applied(result) == 2 * [("impedance", "line", 4)]
    assert [each.factor for each in result.findings] == pytest.approx([3.0, 0.5], rel=0.03)
    assert_right_and_reproduced(net, result)


def test_an_empty_bus_may_draw_power_after_all():
    model, real = grids.shipped("case_ieee30"), grids.shipped("case_ieee30")
    pp.create_load(real, 5, 20.0, 8.0)
    result = estimate(net := read_from(real, model), **ZEROS)
    assert applied(result) == [("unexplained_injection", "bus", 5)]
    assert net.res_bus_est.loc[5, ["p_mw", "q_mvar"]].tolist() == pytest.approx([20, 8], abs=2)
    said = float(re.search(r"drawing (\S+) MW", result.findings[0].message)[1])
    assert said == pytest.approx(net.res_bus_est.p_mw[5], rel=0.02)
    assert_right_and_reproduced(net, result)


def test_an_unknown_customer_on_one_phase():
    real, net = feeders.feeder(), feeders.feeder()
    bus = int(real.asymmetric_load.bus.iloc[2])
    real.asymmetric_load.loc[real.asymmetric_load.bus == bus, ["p_b_mw", "p_c_mw"]] = 0.0
    net.asymmetric_load = net.asymmetric_load[net.asymmetric_load.bus != bus]
    rows = simulate.readings(feeders.solved(real), "full")
    is_its_meter = (
        (rows.element_type == "bus") & (rows.element == bus) & (rows.measurement_type != "v")
    )
    net.measurement = simulate.add_noise(rows[~is_its_meter], 0)
    result = estimate_3ph(net, **ZEROS)
    assert (applied(result), result.bad) == ([("unexplained_injection", "bus", bus)], [])


@pytest.mark.parametrize(
    ("column", "given", "really", "size"),
    [
        ("step", 2, 4, 4),
        ("in_service", True, False, 0),
        ("in_service", False, True, 2),
        ("q_mvar", -1.2, -0.9, 0.75),
    ],
)
def test_a_shunt_is_named_for_its_step_state_or_size(column, given, really, size):
    pp.create_shunt(model := substation(), 1, -1.2, step=2, max_step=4)
    real = copy.deepcopy(model)
    model.shunt[column], real.shunt[column] = given, really
    net = read_from(real, model, 0.01)
    net.measurement = net.measurement.query(
        "element_type != 'bus' or element != 1 or measurement_type == 'v'"
    )
    result = estimate(net, **ZEROS)
    assert applied(result) == [("shunt", "shunt", 0)]
    (finding,) = [each for each in result.findings if each.applied]
    assert (finding.factor or finding.tap_pos) == pytest.approx(size, abs=0.02)
    assert net.res_shunt_est.q_mvar[0] == pytest.approx(real.res_shunt.q_mvar[0], abs=0.05)
    case = assert_right_and_reproduced(net, result)
    assert case.res_shunt.q_mvar[0] == pytest.approx(net.res_shunt_est.q_mvar[0], abs=1e-4)


def test_parallel_transformers_tap_together():
    model, real = substation(), substation()
    real.trafo["tap_pos"] = 3
    result = estimate(net := read_from(real, model, 0.01), **ZEROS)
    assert [(f.element, f.tap_pos, f.applied) for f in result.findings] == [
        (0, 3, True),
        (1, 3, True),
    ]
    assert_right_and_reproduced(net, result)


def test_both_changers_of_one_transformer():
    model = substation()
    second = {"side": "hv", "neutral": 0, "min": -9, "max": 9, "pos": 0, "step_degree": 1.0}
    for name, value in (second | {"step_percent": np.nan, "changer_type": "Ideal"}).items():
        model.trafo.loc[0, f"tap2_{name}"] = value
    real = copy.deepcopy(model)
    real.trafo.loc[0, ["tap_pos", "tap2_pos"]] = 2, -3
    result = estimate(net := read_from(real, model, 0.01), **ZEROS)
    assert [(f.element, f.tap_pos) for f in result.findings if f.applied] == [(0, 2), (0, -3)]
    assert_right_and_reproduced(net, result)


def test_a_bay_on_the_other_busbar_is_named_by_its_switches():
    model = substation()
    other, bay = pp.create_buses(model, 2, 20.0)
    model.trafo["lv_bus"], model.line["from_bus"] = [1, other], [bay, other, 1]
    selectors = [pp.create_switch(model, bay, bus, "b", closed=bus == 1) for bus in (1, other)]
    real = copy.deepcopy(model)
    real.switch["closed"] = ~real.switch.closed
    result = estimate(net := read_from(real, model, 0.01), **ZEROS)
    assert applied(result) == [
        ("really_closed", "switch", selectors[1]),
        ("really_open", "switch", selectors[0]),
    ]
    assert_right_and_reproduced(net, result)


@pytest.mark.slow
def test_an_open_line_on_a_heavily_loaded_grid_is_named():
    named = []
    for seed in range(12):
        net, _, line = grids.telemetry("case39", "open", seed, 0.8)
        findings = estimate(net, **ZEROS).findings
        named.append(("really_open", line) in [(f.kind, f.element) for f in findings])
    assert sum(named) >= 11


def test_many_like_findings_share_one_line_of_the_report():
    model, real = grids.shipped("case118"), grids.shipped("case118")
    real.line.loc[[10, 40, 70, 100, 130], "in_service"] = False
    result = estimate(read_from(real, model, 0.2), **ZEROS)
    assert grids.kinds_of(result).count("really_open") == 5
    assert str(result).count("in the model") == 1


def test_a_lasting_unknown_load_is_one_event_and_teaches_a_calibration_nothing():
    net = grids.shipped("case_ieee30")
    extra = pp.create_load(net, 5, 20.0, 8.0)
    recorded = recordings.record(grids.flow(net), 16)
    model, rows = recorded.net, recorded.net.measurement
    model.load = model.load.drop(extra)
    model.measurement = rows.drop(grids.rows(model, "p q", "bus", 5))
    values = recorded._replace(exact=recorded.exact[model.measurement.index]).noisy()
    events = estimate_series(model, values, **recordings.OPTIONS).events
    assert events[["kind", "element", "snapshots"]].to_numpy().tolist() == [
        ["unexplained_injection", 5, 16]
    ]
    found = calibrate(model, values, **recordings.OPTIONS)
    assert (found.meters.fault == "").all()
    assert (found.branches.factor == 1).all()


def test_an_impedance_that_nothing_checks_is_doubted_once_others_have_been_wrong():
    model, real = substation(1), substation(1)
    real.line["length_km"] *= 4, 4, 2
    for grid in (model, real):
        grid.load["p_mw"] = 6.0
    net = read_from(real, model, 0.01)
    net.measurement.loc[grids.rows(net, "v", "bus"), ["value", "std_dev"]] = np.column_stack(
        [net.res_bus.vm_pu, np.full(5, 2e-4)]
    )
    net.measurement = net.measurement.drop(grids.rows(net, "v", "bus", 4))
    net.measurement.loc[net.measurement.measurement_type != "v", "std_dev"] = 0.05
    assert {*applied(estimate(net, **ZEROS))} == {("impedance", "line", k) for k in (0, 1)}
    assert grids.errors(net)[4] > 0.005
    assert grids.deviations(net) < 4


def test_two_taps_that_one_ratio_nearly_fits_are_told_from_a_split():
    model, real = grids.shipped("case118"), grids.shipped("case118")
    real.trafo.loc[[8, 10], "tap_pos"] += 1  # but for the voltage at bus 80, one ratio fits both
    net = read_from(real, model)
    net.measurement = net.measurement.drop(grids.rows(net, "v", "bus", 80))
    assert applied(estimate(net, **ZEROS)) == [("tap_position", "trafo", k) for k in (8, 10)]
    assert grids.deviations(net) < 4
    assert net.res_bus_std_est.vm_pu.median() < 0.001
