import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

from pp_robust_se import base_case, estimate, simulate
from tests import grids
from tests.benchmarks.model_errors import with_tap_changers

pytestmark = pytest.mark.usefixtures("quiet")
FITTED = ("impedance", "phase_shift")
CIGRE = "create_cigre_network_mv"


def findings(model, real, layout="full"):
    """Also checks that the net is unchanged, and that the tables are those of the real grid."""
    model.measurement = simulate.add_noise(simulate.readings(grids.flow(real), layout), 0)
    before, result = copy.deepcopy(model), estimate(model)
    found = [finding for finding in result.findings if finding.element_type]
    assert all(model[name].equals(before[name]) for name in ("line", "trafo", "trafo3w", "switch"))
    assert all(finding.applied and not finding.ambiguous for finding in found)
    assert result.bad == []
    real.measurement = model.measurement
    assert estimate(real, "wls")
    gap = grids.phasors(model.res_bus_est) - grids.phasors(real.res_bus_est)
    assert gap.abs().max() < (1e-3 if any(f.kind in FITTED for f in found) else 1e-6)
    solved = grids.flow(base_case(model, result), 1e-7)
    assert (grids.phasors(solved.res_bus) - grids.phasors(model.res_bus_est)).abs().max() < 1e-6
    assert np.allclose(solved.res_line.p_from_mw, model.res_line_est.p_from_mw, atol=1e-3)
    return [(f.kind, f.element_type, f.element, f.tap_pos) for f in found]


@pytest.mark.parametrize(
    ("grid", "trafo", "steps"), [("case118", 0, 3), ("case118", 9, -2), (CIGRE, 0, 4)]
)
def test_a_wrong_tap_is_named_with_the_position_that_fits(grid, trafo, steps):
    model = with_tap_changers(grid)
    real = copy.deepcopy(model)
    real.trafo.loc[trafo, "tap_pos"] += steps
    assert findings(model, real) == [("tap_position", "trafo", trafo, real.trafo.tap_pos[trafo])]

    (finding,) = estimate(model, mend_model=False).findings
    assert (finding.element, finding.applied, finding.ambiguous) == (trafo, False, False)
    assert model.res_measurement_est.reason.str.contains(f"trafo {trafo}").any()
    assert estimate(model, "wls").findings == estimate(model, refine=False).findings == []


@pytest.mark.parametrize("line", [0, 9, 15])
def test_a_branch_in_the_wrong_state_is_named(line):
    whole, cut = grids.shipped("case_ieee30"), grids.shipped("case_ieee30")
    cut.line.loc[line, "in_service"] = False
    assert findings(cut, copy.deepcopy(whole)) == [("really_closed", "line", line, None)]
    cut.line.loc[line, "in_service"] = True
    pp.create_switch(cut, cut.line.to_bus[line], line, "l", closed=False)
    assert findings(whole, cut) == [("really_open", "line", line, None)]


def test_a_closed_tie_switch_and_a_closed_coupler_are_named():
    real = grids.shipped(CIGRE)
    real.switch.loc[real.switch.element == 14, "closed"] = True
    assert findings(grids.shipped(CIGRE), real) == [("really_closed", "line", 14, None)]
    model, real = grids.shipped(CIGRE), grids.shipped(CIGRE)
    coupler = pp.create_switch(model, 1, 12, "b", closed=False)
    pp.create_switch(real, 1, 12, "b")
    assert findings(model, real) == [("really_closed", "switch", coupler, None)]


def test_a_feeder_end_that_reads_dead_is_an_open_line():
    net = grids.radial()
    grids.metered(net)
    real = grids.metered(grids.radial(3))
    real.load[["p_mw", "q_mvar"]] = net.load[["p_mw", "q_mvar"]][:2]
    keys = ["measurement_type", "element_type", "element", "side"]
    read = net.measurement[keys].merge(grids.metered(real).measurement, "left", keys).value
    net.measurement["value"] = read.fillna(0.0)
    (finding,) = estimate(net).findings[:1]
    assert (finding.kind, finding.element) == ("really_open", 2)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["gross", "flip", "zero"])
def test_scattered_errors_give_no_finding(kind):
    nets = (grids.snapshot("case118", "full", 0.05, kind, seed)[0] for seed in range(10))
    assert not [finding for net in nets for finding in estimate(net).findings]


@pytest.mark.parametrize("limits", [(9, -9), (np.nan, np.nan), (-1, np.nan)])
def test_a_tap_is_named_whatever_its_limits(limits):
    model = with_tap_changers(CIGRE)
    model.trafo["tap_min"], model.trafo["tap_max"] = limits
    real = copy.deepcopy(model)
    real.trafo.loc[0, "tap_pos"] += 4
    assert findings(model, real) == [("tap_position", "trafo", 0, real.trafo.tap_pos[0])]


@pytest.mark.parametrize(
    "other",
    [
        {"tap_step_percent": 25.0, "tap_side": "hv"},  # four steps down, its ratio would be zero
        {"tap_step_percent": 25.0, "tap_side": "lv", "pfe_kw": 10.0, "i0_percent": 0.1},
        {"in_service": False, "vk_percent": np.nan},
    ],
)
def test_a_tap_is_named_whatever_another_transformer_is_like(other):
    model = with_tap_changers(CIGRE)
    spare = pp.create_transformer(model, 0, pp.create_bus(model, 20.0), "25 MVA 110/20 kV")
    model.trafo["tap_min"] = model.trafo["tap_max"] = np.nan
    for column, value in ({"pfe_kw": 0.0, "i0_percent": 0.0} | other).items():
        model.trafo.loc[spare, column] = value
    real = copy.deepcopy(model)
    real.trafo.loc[0, "tap_pos"] -= 4
    assert findings(model, real) == [("tap_position", "trafo", 0, real.trafo.tap_pos[0])]


def test_an_island_without_a_slack_is_no_wrong_switch():
    net = grids.radial()
    pp.create_switch(net, 2, 2, "l", closed=False)
    pp.create_gen(net, 4, 0.0, slack=True)
    grids.metered(net).gen["slack"] = False
    assert grids.kinds_of(estimate(net)) == ["no_slack", "skipped"]


def test_any_number_of_faults_is_mended():
    model = with_tap_changers("case118")
    real, lines = copy.deepcopy(model), [3, 40, 100, 150]
    real.line.loc[lines, "in_service"] = False
    real.trafo.loc[[0, 5], "tap_pos"] += 3
    expected = [("really_open", "line", line) for line in lines]
    expected += [("tap_position", "trafo", 0), ("tap_position", "trafo", 5)]
    assert sorted(found[:3] for found in findings(model, real)) == expected


@pytest.mark.parametrize("columns", [["length_km"], ["r_ohm_per_km", "x_ohm_per_km"]])
@pytest.mark.parametrize("factor", [0.5, 1.6])
def test_a_wrong_impedance_is_named_with_its_factor(columns, factor):
    model, real = grids.shipped("case118"), grids.shipped("case118")
    real.line.loc[34, columns] *= factor
    assert findings(model, real) == [("impedance", "line", 34, None)]
    assert estimate(model).findings[0].factor == pytest.approx(factor, rel=0.03)


def parallel_trafos():
    net = grids.empty()
    pp.create_buses(net, 3, [110.0, 20.0, 20.0])
    pp.create_ext_grid(net, 0, 1.02)
    for _ in range(3):
        pp.create_transformer(net, 0, 1, "40 MVA 110/20 kV")
    pp.create_line(net, 1, 2, 3.0, grids.CABLE)
    pp.create_loads(net, [1, 2], [40.0, 4.0], [12.0, 1.0])
    return net


def test_a_wrong_phase_shift_is_named():
    model, real = parallel_trafos(), parallel_trafos()
    real.trafo.loc[1, "shift_degree"] += 2.5
    assert findings(model, real) == [("phase_shift", "trafo", 1, None)]


def test_a_second_tap_changer_is_searched_too():
    model = parallel_trafos()
    second = {"side": "hv", "neutral": 0, "pos": 0.0, "step_degree": 1.0, "changer_type": "Ideal"}
    for name, value in (second | {"step_percent": np.nan}).items():
        model.trafo[f"tap2_{name}"] = value
    real = copy.deepcopy(model)
    real.trafo.loc[2, "tap2_pos"] = -3.0
    assert findings(model, real) == [("tap_position", "trafo", 2, -3.0)]


@pytest.mark.parametrize("tap_pos", [-2, 1, 2])
def test_a_tabular_tap_is_found_within_its_table(tap_pos):
    model = parallel_trafos()
    steps = {"step": range(-2, 3), "voltage_ratio": [0.95, 0.98, 1.0, 1.03, 1.07], "angle_deg": 0.0}
    steps |= {"id_characteristic": 0, "vk_percent": [15, 15.5, 16.2, 17, 18], "vkr_percent": 0.34}
    model["trafo_characteristic_table"] = pd.DataFrame(steps)
    model.trafo["tap_dependency_table"] = [True, False, False]
    model.trafo["id_characteristic_table"] = pd.array([0, None, None], "Int64")
    real = copy.deepcopy(model)
    real.trafo.loc[0, "tap_pos"] = tap_pos
    assert findings(model, real) == [("tap_position", "trafo", 0, tap_pos)]


def test_the_tap_of_a_three_winding_transformer_is_found():
    model = grids.empty()
    pp.create_buses(model, 3, [110.0, 20.0, 10.0])
    pp.create_ext_grid(model, 0, 1.02)
    for _ in range(3):
        pp.create_transformer3w(model, 0, 1, 2, "63/25/38 MVA 110/20/10 kV")
    pp.create_loads(model, [1, 2], [30.0, 40.0], [8.0, 10.0])
    real = copy.deepcopy(model)
    real.trafo3w.loc[1, "tap_pos"] = 4
    assert findings(model, real) == [("tap_position", "trafo3w", 1, 4)]


def test_a_closed_coupler_that_is_really_open_is_named():
    model = grids.shipped("case_ieee30")
    busbar = pp.create_bus(model, model.bus.vn_kv[5])
    model.line.loc[model.line.index[model.line.from_bus == 5][:2], "from_bus"] = busbar
    coupler = pp.create_switch(model, 5, busbar, "b")
    real = copy.deepcopy(model)
    real.switch.loc[coupler, "closed"] = False
    assert findings(model, real) == [("really_open", "switch", coupler, None)]


@pytest.mark.parametrize("seed", range(3))
def test_a_tap_with_one_voltmeter_above_it_is_ambiguous_and_covered(seed):
    real = grids.shipped("mv_oberrhein")
    trafo, model = real.trafo.index[0], copy.deepcopy(real)
    real.trafo.loc[trafo, "tap_pos"] += 2
    grids.metered(real, "flows", seed=seed).trafo = model.trafo
    real.measurement = real.measurement.drop(grids.rows(real, "p q", "trafo"))
    grids.add(real, "p q", "trafo", real.trafo.index, "lv", std=0.3)
    (finding,) = [each for each in estimate(real).findings if each.element_type]
    assert (finding.kind, finding.element) == ("tap_position", trafo)
    assert finding.ambiguous
    assert "single readings are wrong" in finding.message
    # Three readings explain it equally well, and rounding picks one. The voltmeter is covered.
    assert real.res_bus_std_est.vm_pu[real.trafo.hv_bus[trafo]] > 0.01
    assert grids.deviations(real) < 3


@pytest.mark.parametrize("is_open", [True, False])
def test_a_dead_meter_on_a_line_that_may_be_open_is_ambiguous(is_open):
    real = grids.radial()
    tie = pp.create_line(real, 0, 4, 6.0, grids.CABLE, in_service=not is_open)
    grids.add(grids.flow(real), "v", "bus", real.bus.index)
    grids.add(real, "p q", "line", [0, 1, 2, 3], "from")
    rows = grids.add(real, "p q", "line", tie, "from")
    real.measurement.loc[rows, "value"] = 0.0
    real.line["in_service"] = True
    (finding,) = estimate(real).findings
    assert (finding.kind, finding.element) == ("really_open", tie)
    assert finding.ambiguous
    assert "dead meter" in finding.message


@pytest.mark.slow
@pytest.mark.parametrize("fault", ["tap", "open", "impedance"])
def test_on_partial_metering_most_faults_are_named_and_the_truth_is_covered(fault):
    named = wrong = misled = 0
    for seed in range(20):
        net, _, element = grids.telemetry("case118", fault, seed)
        found = [f for f in estimate(net, zero_injection="no_inj_bus").findings if f.element_type]
        wrong += any(not finding.ambiguous and finding.element != element for finding in found)
        named += any(finding.element == element for finding in found)
        misled += grids.deviations(net) > 6
    assert named >= 14
    assert max(wrong, misled) <= 4  # some faults move no reading, or a gross error masks them
