import sys

import matplotlib.pyplot as plt
import numpy as np
import pandapower.toolbox
import pandas as pd
import pytest

from pp_robust_se import GridError, calibrate, estimate, estimate_series, plotting
from tests import grids, recordings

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
