import copy

import numpy as np
import pandapower as pp
import pytest

from pp_robust_se import estimate, simulate
from tests import grids
from tests.benchmarks.model_errors import with_tap_changers

pytestmark = pytest.mark.usefixtures("quiet")
CIGRE = "create_cigre_network_mv"


def findings(model, real):
    model.measurement = simulate.add_noise(simulate.readings(grids.flow(real), "full"), 0)
    before = copy.deepcopy(model)
    found = [finding for finding in estimate(model).findings if finding.element_type]
    assert all(model[name].equals(before[name]) for name in ("line", "trafo", "switch"))
    assert all("A refit" in finding.message for finding in found)
    return [(f.kind, f.element_type, f.element, f.tap_pos) for f in found]


@pytest.mark.parametrize(
    ("grid", "trafo", "steps"), [("case118", 0, 3), ("case118", 9, -2), (CIGRE, 0, 4)]
)
def test_a_wrong_tap_is_named_with_the_position_that_fits(grid, trafo, steps):
    model = with_tap_changers(grid)
    real = copy.deepcopy(model)
    real.trafo.loc[trafo, "tap_pos"] += steps
    assert findings(model, real) == [("tap_position", "trafo", trafo, real.trafo.tap_pos[trafo])]
    assert model.res_measurement_est.reason.str.contains(f"trafo {trafo}").any()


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


def negate(net, buses):
    net.measurement.loc[grids.rows(net, "p q", "bus", buses), "value"] *= -1


def scale(net, kinds, factor):
    chosen = net.measurement.measurement_type.isin(kinds)
    net.measurement.loc[chosen, "value"] *= factor


def include_shunts(net):
    rows = grids.rows(net, "q", "bus")
    net.measurement.loc[rows, "value"] = net.res_bus.q_mvar.to_numpy()


@pytest.mark.parametrize(
    ("grid", "spoil", "message"),
    [
        ("case118", include_shunts, "bus_power_includes_shunts=True"),
        ("case14", include_shunts, "bus_power_includes_shunts=True"),
        ("case30", lambda net: negate(net, net.bus.index), "every bus P and Q"),
        (
            "case30",
            lambda net: negate(net, np.r_[net.gen.bus, net.ext_grid.bus]),
            "generating buses",
        ),
        ("case30", lambda net: scale(net, ["v"], 135), "in kV"),
        ("case30", lambda net: scale(net, ["p", "q"], 1000), "in kW"),
    ],
)
def test_a_convention_that_is_wrong_throughout_is_named(grid, spoil, message):
    net, _ = grids.snapshot(grid, "full")
    spoil(net)
    (finding,) = [finding for finding in estimate(net).findings if finding.kind == "convention"]
    assert message in finding.message


@pytest.mark.parametrize("kind", ["gross", "flip", "zero"])
def test_scattered_errors_get_no_finding(kind):
    for seed in range(10):
        assert estimate(grids.snapshot("case118", "full", 0.05, kind, seed)[0]).findings == []


def test_a_refit_that_merely_converges_is_no_evidence():
    """The cable cannot deliver these powers. It could take them in, but nothing says it does."""
    net = grids.flow(grids.radial(12))
    grids.add(net, "v", "bus", 0)
    rows = grids.add(net, "p q", "bus", net.load.bus)
    net.measurement.loc[rows, "value"] *= 14
    result = estimate(net)
    assert not result or result.bad
    assert "convention" not in grids.kinds_of(result)


@pytest.mark.parametrize("limits", [(9, -9), (np.nan, np.nan), (-1, np.nan)])
def test_a_tap_is_named_whatever_its_limits(limits):
    model = with_tap_changers(CIGRE)
    model.trafo["tap_min"], model.trafo["tap_max"] = limits
    real = copy.deepcopy(model)
    real.trafo.loc[0, "tap_pos"] += 4
    assert findings(model, real) == [("tap_position", "trafo", 0, real.trafo.tap_pos[0])]


def test_an_island_without_a_slack_is_no_wrong_switch():
    net = grids.radial()
    pp.create_switch(net, 2, 2, "l", closed=False)
    pp.create_gen(net, 4, 0.0, slack=True)
    grids.metered(net).gen["slack"] = False
    assert grids.kinds_of(estimate(net)) == ["no_slack", "skipped"]
