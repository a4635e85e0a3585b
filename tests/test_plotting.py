import sys

import matplotlib.pyplot as plt
import numpy as np
import pandapower.toolbox
import pandas as pd
import pytest
from matplotlib.colors import to_hex

from pp_robust_se import GridError, calibrate, estimate, estimate_series, plotting
from tests import grids, recordings, switchyards

pytestmark = pytest.mark.usefixtures("quiet")


@pytest.fixture
def ax():
    figure, ax = plt.subplots()
    yield ax
    figure.canvas.draw()
    plt.close(figure)


def points(ax, label):
    (drawn,) = [c for c in ax.collections if c.get_label().startswith(label)]
    return np.asarray(drawn.get_offsets())


def test_residuals_mark_the_flags(ax):
    net, planted = grids.snapshot("case30", share=0.03)
    result = estimate(net)
    assert plotting.residuals(net, ax) is ax
    assert points(ax, "bad")[:, 0].tolist() == planted
    assert ax.lines[0].get_ydata()[0] == result.threshold


def test_the_profile_shows_the_band_and_the_others(ax):
    net, _ = grids.snapshot("case14")
    estimate(net)
    assert plotting.voltage_profile(net, ax, others={"truth": net.res_bus[::-1]}) is ax
    assert np.allclose(points(ax, "truth")[:, 1], net.res_bus.vm_pu)
    assert np.allclose([bar.get_height() for bar in ax.patches], 3.92 * net.res_bus_std_est.vm_pu)


@pytest.mark.parametrize("has_geodata", [True, False])
def test_the_grid_marks_bad_meters_and_unobservable_buses(ax, has_geodata):
    net = grids.metered(grids.radial(6))
    if has_geodata:
        net.bus["geo"] = [f'{{"type": "Point", "coordinates": [{bus}, 1]}}' for bus in range(6)]
    net = grids.without(
        net, grids.rows(net, "p q", "line", 4) + grids.rows(net, "p q", "bus", [4, 5])
    )
    net.measurement.loc[grids.rows(net, "v", "bus", 2), "value"] = 1.2
    estimate(net, allow_partial=True)
    assert plotting.grid(net, ax) is ax
    buses = points(ax, "bus")
    assert np.allclose(points(ax, "bad meter"), buses[[2]])
    assert np.allclose(points(ax, "unobservable"), buses[[5]])
    assert (buses[:, 0].tolist() == list(range(6))) == has_geodata


def test_the_flag_map_shows_flags_and_failures(ax):
    net = grids.metered(grids.radial())
    values = pd.DataFrame(3 * [net.measurement.value]).reset_index(drop=True)
    values.loc[0, 2], values.loc[2] = 0.0, np.nan
    assert plotting.flag_map(estimate_series(net, values, progress=False), ax) is ax
    assert ax.images[0].get_array().tolist() == [[1, 0, 2]]


def test_the_flag_map_names_meters_and_shows_events(ax):
    def change(real, time):
        real.line.loc[3, "in_service"] = time < 4

    recorded = recordings.record(grids.shipped("case14"), 8, change)
    recorded.net.measurement.loc[2, "name"] = "$north_"
    values = recorded.exact.copy()
    values.iloc[1:6, 2] = 0.0
    plotting.flag_map(
        estimate_series(recorded.net, values, progress=False), ax
    ).figure.canvas.draw()
    assert [label.get_text() for label in ax.get_yticklabels()] == ["line 3", "$north_: v at bus 2"]
    boxes = [(box.get_x() + 0.5, box.get_width(), round(box.get_y())) for box in ax.patches]
    assert boxes == [(1, 5, 1), (4, 4, 0)]


def test_the_calibration_is_drawn_with_its_intervals(ax):
    recorded = recordings.steady()
    values = recorded.noisy()
    values[3] += 0.01
    found = calibrate(recorded.net, values, progress=False)
    assert plotting.calibration(found, ax) is ax
    assert [label.get_text() for label in ax.get_yticklabels()] == ["3: v at bus 3"]
    ((low, _), (high, _)) = ax.collections[0].get_segments()[0]
    offset, std = 100 * found.meters.loc[3, ["offset", "offset_std"]]
    assert (low, high) == pytest.approx((offset - 1.96 * std, offset + 1.96 * std))


def test_the_errors_name_the_remedy(monkeypatch):
    with pytest.raises(GridError, match="estimate"):
        plotting.residuals(grids.radial())
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r"\[plot\]"):
        plotting.grid(grids.radial())


@pytest.mark.parametrize("draw", [plotting.grid, plotting.voltage_profile])
def test_results_that_reindexing_left_behind_are_refused(draw, ax):
    net = grids.metered(grids.radial())
    estimate(net)
    stale = net.res_bus_est.copy()
    pandapower.toolbox.reindex_buses(net, {bus: bus + 10 for bus in net.bus.index})
    net.res_bus_est = stale
    with pytest.raises(GridError, match="res_bus_est no longer matches"):
        draw(net, ax)


def test_a_bad_meter_that_was_dropped_with_its_line_is_refused(ax):
    net = grids.metered(grids.radial())
    net.measurement.loc[grids.rows(net, "p", "line", 3, "from"), "value"] += 1.0
    estimate(net)
    pandapower.toolbox.drop_lines(net, [3])
    with pytest.raises(GridError, match="no longer"):
        plotting.grid(net, ax)


@pytest.mark.usefixtures("quiet")
def test_the_grid_shows_findings_and_open_switches():
    real = grids.shipped("create_cigre_network_mv")
    real.switch.loc[real.switch.element == 14, "closed"] = True
    net = grids.shipped("create_cigre_network_mv")
    net.measurement = grids.metered(real).measurement
    ax = plotting.grid(net, result=estimate(net))
    assert {"open (3)", "finding (1)"} <= set(ax.get_legend_handles_labels()[1])
    assert "line 14: really closed" in [text.get_text() for text in ax.texts]


def test_a_switchyard_is_one_station_and_only_an_open_bay_is_marked(ax):
    net = switchyards.double_busbars()
    net.switch.loc[switchyards.breakers_of(net, 4)[0], "closed"] = False
    estimate(grids.metered(net))
    plotting.grid(net, ax, lines="loading_percent")
    assert len(points(ax, "station")) == 5
    assert len(points(ax, "open")) == 1
    boxes = [text.get_window_extent() for text in ax.texts]
    assert [box.count_overlaps(boxes) for box in boxes] == [1] * 5


@pytest.mark.parametrize(("limit", "colour"), [(100.0, "#8fb0cc"), (40.0, "#c0392b")])
def test_loadings_have_a_fixed_scale_on_which_only_a_limit_is_alarming(limit, colour, ax):
    net = switchyards.double_busbars()
    estimate(grids.metered(net))
    net.res_trafo_est["loading_percent"], net.trafo["max_loading_percent"] = 45.0, limit
    plotting.grid(net, ax, lines="loading_percent")
    (drawn,) = [each for each in ax.collections if each.get_label() == "transformer"]
    assert to_hex(drawn.to_rgba(drawn.get_array())[0]) == colour


def test_one_bus_of_another_level_does_not_squash_the_profile(ax):
    net = grids.shipped("create_cigre_network_mv")
    net.ext_grid["vm_pu"], net.trafo["vn_lv_kv"] = 1.2, 17.5
    estimate(grids.metered(net))
    assert plotting.voltage_profile(net, ax).get_ylim()[1] < 1.1
    assert "bus 0 (110 kV) at 1.200 pu" in ax.texts[0].get_text()


def test_the_flag_map_shows_the_positions_of_a_tap(ax):
    net = grids.shipped("case14")
    net.trafo.loc[0, ["tap_pos", "tap_step_percent", "tap_min", "tap_max"]] = 0, 4.0, -9, 9

    def change(real, time):
        real.trafo.loc[0, "tap_pos"] = [2, 2, -1, -1][time]

    recorded = recordings.record(grids.flow(net), 4, change)
    plotting.flag_map(estimate_series(recorded.net, recorded.exact, progress=False), ax)
    high, low = sorted(ax.texts, key=lambda text: text.get_position()[1])
    assert (high.get_text(), low.get_text()) == ("2", "-1")
