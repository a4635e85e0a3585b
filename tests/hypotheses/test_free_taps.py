"""Taps without telemetry, and positions that pandapower ignores."""

import copy

import numpy as np
import pandapower as pp
import pytest

from pp_robust_se import OptionError, base_case, estimate, estimate_3ph, estimate_series, simulate
from tests import feeders, grids, recordings
from tests.switchyards import double_busbars, read

pytestmark = pytest.mark.usefixtures("quiet")


def with_a_pair(changer="Ratio", position=0):
    net = double_busbars()
    pp.create_transformer(net, net.trafo.hv_bus[0], 1, "160 MVA 380/110 kV")
    net.trafo[["tap_pos", "tap_min", "tap_max"]] = position, -16, 16
    net.trafo["tap_step_percent"], net.trafo["tap_changer_type"] = 1.0, changer
    return net


@pytest.mark.parametrize(
    ("changer", "position"), [("Ratio", 0), ("Ratio", np.nan), (None, 0), (None, 3)]
)
def test_free_taps_are_estimated_without_a_finding(changer, position):
    model, real = with_a_pair(changer, position), with_a_pair()
    real.trafo["tap_pos"] = [7, 5]
    real, before = read(model, real), model.trafo.copy()
    result = estimate(model, estimate_taps=True)
    assert (result.bad, result.findings, model.trafo.equals(before)) == ([], [], True)
    table = model.res_trafo_tap_est
    assert ((table.tap_pos - [7, 5]).abs() < 3 * table.tap_pos_std).all()
    assert table.tap_pos_std.between(0.1, 1).all()
    assert table.tap_pos.diff()[1] == pytest.approx(-2, abs=0.3)  # the reactive flows tell that
    case = base_case(model, result)
    assert np.allclose(case.trafo.tap_pos, table.tap_pos)
    assert np.allclose(case.res_trafo.q_hv_mvar, real.res_trafo.q_hv_mvar, atol=2)


@pytest.mark.slow
def test_the_positions_scatter_as_their_std_says():
    model, real, deviations = with_a_pair(), with_a_pair(position=-9), []
    for seed in range(25):
        read(model, real, seed)
        assert estimate(model, estimate_taps=True)
        deviations += [
            (model.res_trafo_tap_est.tap_pos[0] + 9) / model.res_trafo_tap_est.tap_pos_std[0]
        ]
    assert np.sqrt(np.mean(np.square(deviations))) == pytest.approx(1, abs=0.35)


def test_only_the_taps_that_are_named_are_free():
    model, real = with_a_pair(), with_a_pair()
    real.trafo["tap_pos"] = [0, 4]
    read(model, real)
    assert not estimate(model, estimate_taps=[1]).findings
    assert model.res_trafo_tap_est.tap_pos.tolist() == pytest.approx([0, 4], abs=0.3)
    assert model.res_trafo_tap_est.tap_pos_std.isna().tolist() == [True, False]
    assert grids.kinds_of(estimate(model)) == ["tap_position"]
    assert model.res_trafo_tap_est.tap_pos.tolist() == [0, 4]


def test_a_tap_that_no_voltmeter_checks_leaves_the_voltage_behind_it_open():
    model, real = with_a_pair(), with_a_pair(position=6)
    real = read(model, real)
    model.measurement = model.measurement.drop(grids.rows(model, "v", "bus", model.ext_grid.bus))
    assert estimate(model, estimate_taps=True)
    assert (model.res_trafo_tap_est.tap_pos_std > 2).all()
    model.res_bus = real.res_bus
    assert grids.deviations(model) < 3


def test_a_three_winding_transformer_has_its_own_table():
    net = grids.empty()
    buses = pp.create_buses(net, 3, [110.0, 20.0, 10.0])
    pp.create_ext_grid(net, 0)
    pp.create_transformer3w(net, *buses, "63/25/38 MVA 110/20/10 kV", tap_pos=4)
    pp.create_loads(net, buses[1:], [10, 20], [3, 5])
    grids.metered(net).trafo3w["tap_pos"] = 0
    assert not estimate(net, estimate_taps=True).findings
    assert net.res_trafo3w_tap_est.tap_pos[0] == pytest.approx(4, abs=0.05)


def test_with_three_phases():
    real = feeders.feeder()
    real.trafo[["tap_side", "tap_changer_type"]] = "hv", "Ratio"
    real.trafo[["tap_neutral", "tap_min", "tap_max", "tap_step_percent", "tap_pos"]] = (
        0,
        -2,
        2,
        2.5,
        1,
    )
    net = copy.deepcopy(feeders.solved(real))
    net.measurement, net.trafo["tap_pos"] = simulate.readings(real, "full"), 0
    assert not estimate_3ph(net, estimate_taps=True).findings
    assert net.res_trafo_tap_est.tap_pos[0] == pytest.approx(1, abs=0.05)


def test_a_series_gives_the_positions_by_time_and_no_event():
    positions = [0, 0, 1, 1, 3, 3, 2, 2]

    def change(real, time):
        real.trafo["tap_pos"] = positions[time]

    recorded = recordings.record(grids.flow(with_a_pair(), 1e-7), 8, change)
    recorded.net.trafo["tap_pos"], output = 0, ("res_trafo_tap_est", "tap_pos")
    day = estimate_series(
        recorded.net, recorded.exact, estimate_taps=True, outputs=[output], progress=False
    )
    assert day.events.empty
    assert day.outputs[output][0].tolist() == pytest.approx(positions, abs=0.05)


@pytest.mark.parametrize(
    ("options", "remedy"),
    [
        ({"estimate_taps": [7]}, "does not have"),
        ({"estimate_taps": [1]}, "no tap changer"),
        ({"estimate_taps": "all"}, "True, False or a list"),
        ({"estimate_taps": True, "algorithm": "wls"}, "needs algorithm='robust'"),
    ],
)
def test_a_choice_that_cannot_be_met_is_refused(options, remedy):
    read(model := with_a_pair(), model)
    model.trafo.loc[1, "tap_step_percent"] = np.nan
    with pytest.raises(OptionError, match=remedy):
        estimate(model, **options)


@pytest.mark.parametrize("seed", range(3))
def test_a_position_that_is_ignored_for_want_of_a_changer_type_is_named(seed):
    model = with_a_pair(None, 5)
    read(model, with_a_pair("Ratio", 5), seed)
    result = estimate(model)
    assert (result.bad, [f.element for f in result.findings if f.applied]) == ([], [0, 1])
    assert "tap_changer_type is blank" in result.findings[0].message
    assert (base_case(model, result).trafo.tap_changer_type == "Ratio").all()
    read(model, model, seed)
    assert not estimate(model).findings
