"""The probabilities of readings and of findings, and the uncertainty of the losses."""

import copy

import numpy as np
import pandapower as pp
import pytest

from pp_robust_se import estimate, simulate
from tests import grids

pytestmark = pytest.mark.usefixtures("quiet")


@pytest.mark.slow
def test_readings_are_bad_about_as_often_as_their_probability_says():
    stated, is_bad = [], []
    for seed in range(30):
        net, planted = grids.snapshot("case57", "flows", 0.04, seed=seed)
        assert estimate(net)
        stated += [*net.res_measurement_est.probability]
        is_bad += [*net.measurement.index.isin(planted)]
    stated, is_bad = np.array(stated), np.array(is_bad)
    for low, high, within in [(0, 0.02, 0.01), (0.02, 0.3, 0.1), (0.3, 0.9, 0.25), (0.9, 1, 0.05)]:
        chosen = (stated >= low) & (stated <= high)
        assert is_bad[chosen].mean() == pytest.approx(stated[chosen].mean(), abs=within)


def test_two_meters_that_only_check_each_other_share_the_blame():
    net = grids.flow(grids.radial(2))
    grids.add(net, "v", "bus", 0)
    grids.add(net, "q", "line", 0, "from")
    twins = grids.add(net, "p", "line", [0, 0], "from")
    net.measurement.loc[twins[0], "value"] += 0.5
    assert estimate(net)
    assert net.res_measurement_est.probability[twins].tolist() == pytest.approx([0.5] * 2, abs=0.05)


def test_a_tap_and_the_only_voltmeter_above_it_share_the_blame():
    net = grids.radial()
    net.ext_grid["bus"] = top = pp.create_bus(net, 110.0)
    pp.create_transformer(net, top, 0, "25 MVA 110/20 kV")
    (row,) = grids.rows(grids.metered(net), "v", "bus", top)
    net.measurement.loc[row, "value"] += 0.031
    (tap,) = estimate(net).findings
    assert (tap.kind, tap.ambiguous) == ("tap_position", True)
    assert 0.1 < tap.probability < 0.9
    assert tap.probability + net.res_measurement_est.probability[row] == pytest.approx(1, abs=0.05)


def test_plain_least_squares_has_no_probabilities():
    net, _ = grids.snapshot("case14")
    assert estimate(net, "wls")
    assert net.res_measurement_est.probability.isna().all()


def test_the_losses_scatter_as_their_std_says():
    net, totals = grids.shipped("case14"), []
    exact = simulate.readings(net)
    for seed in range(60):
        net.measurement = simulate.add_noise(exact, seed)
        totals += [estimate(net, "wls").losses]
    true = net.res_line.pl_mw.sum() + net.res_trafo.pl_mw.sum()
    p_mw, stated = np.transpose(totals)
    assert p_mw[-1] == pytest.approx(net.res_line_est.pl_mw.sum() + net.res_trafo_est.pl_mw.sum())
    assert np.sqrt(np.mean((p_mw - true) ** 2)) == pytest.approx(stated.mean(), rel=0.25)


@pytest.mark.parametrize("fault", ["scattered", "open", "tap"])
def test_the_answer_does_not_depend_on_the_order_of_the_rows_or_the_ends_of_lines(fault):
    net = grids.telemetry("case57", fault, 3)[0]
    other = copy.deepcopy(net)
    other.line[["from_bus", "to_bus"]] = net.line[["to_bus", "from_bus"]].to_numpy()
    other.measurement["side"] = net.measurement.side.replace({"from": "to", "to": "from"})
    other.measurement, other.bus = other.measurement.sample(frac=1, random_state=0), net.bus[::-1]
    first, second = (estimate(each, zero_injection="no_inj_bus") for each in (net, other))
    assert sorted(first.bad) == sorted(second.bad)
    named = [[(f.kind, f.element) for f in r.findings if f.applied] for r in (first, second)]
    assert named[0] == named[1]
    gap = grids.phasors(net.res_bus_est) - grids.phasors(other.res_bus_est)
    assert gap.abs().max() < 1e-5
