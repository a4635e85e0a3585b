"""The flows' uncertainty, elements' powers, limits, the protection level and the next meter."""

import copy
import json

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from scipy.stats import norm

from pp_robust_se import (
    OptionError,
    bounds,
    estimate,
    estimate_3ph,
    estimate_series,
    plotting,
    simulate,
    suggest_meters,
)
from pp_robust_se.cli import main
from tests import feeders, grids

pytestmark = pytest.mark.usefixtures("quiet")
FORECASTS = {"pseudo_measurements": 0.3}


def propagated(net, run, tables):
    """The std of each result, from moving one reading after another by its std_dev."""
    assert run(net)
    stated, squares = copy.deepcopy(net), dict.fromkeys(tables, 0.0)
    for row in net.measurement.index:
        net.measurement.loc[row, "value"] += 0.01 * net.measurement.std_dev[row]
        run(net)
        net.measurement["value"] = stated.measurement.value
        for name in tables:
            squares[name] += (100 * (net[f"{name}_est"] - stated[f"{name}_est"])) ** 2
    return {name: (stated[f"{name}_std_est"], squares[name] ** 0.5) for name in tables}


def head_only():
    net = grids.shipped("create_cigre_network_mv")
    grids.add(net, "v", "bus", 0)
    grids.add(net, "p q", "trafo", [0, 1], "hv")
    return net


@pytest.mark.parametrize("tolerance", [0, 1e-4])
def test_each_std_is_that_of_the_noise_carried_through_the_estimate(tolerance):
    net = grids.radial(4)
    net.line.loc[1, "length_km"] = 1e-4
    pp.create_transformer(net, 3, far := pp.create_bus(net, 0.4), "0.4 MVA 20/0.4 kV")
    pp.create_load(net, far, 0.2, 0.05)
    pp.create_sgen(net, 2, 0.5, 0.1)
    pp.create_shunt(net, 1, -0.3)
    grids.add(grids.flow(net, 1e-6), "v", "bus", [0, far])
    grids.add(net, "p q", "line", [0, 1, 2], "from")
    grids.add(net, "p q", "trafo", 0, "lv")
    grids.add(net, "p q", "sgen", 0)
    tables = ["res_line", "res_trafo", "res_load", "res_sgen", "res_ext_grid"]
    found = propagated(net, lambda net: estimate(net, model_tolerance=tolerance), tables)
    for stated, real in found.values():
        # The losses of the very short line move by less than their rounding.
        stated = stated.mask(stated < 1e-6, real)
        assert np.allclose(stated, real[stated.columns], rtol=0.01)
    for name in ("load", "sgen", "ext_grid"):
        assert np.allclose(
            net[f"res_{name}_est"], net[f"res_{name}"][["p_mw", "q_mvar"]], atol=1e-3
        )


def test_so_it_is_with_three_phases():
    net = feeders.feeder(buses=2)
    net.measurement = simulate.readings(net, voltage_std=0.001)
    for stated, real in propagated(net, estimate_3ph, ["res_line_3ph", "res_trafo_3ph"]).values():
        columns = stated.filter(regex="from|lv|loading_._").columns
        assert np.allclose(stated[columns], real[columns], rtol=0.1)


def test_a_power_that_the_readings_do_not_divide_is_nan():
    net = grids.radial(3)
    pp.create_sgen(net, 2, 0.5)
    pp.create_load(net, 1, 0.1, in_service=False)
    assert estimate(grids.metered(net, "flows"))
    assert net.res_load_est.p_mw.isna().tolist() == [False, True, False]
    assert net.res_load_est.p_mw[2] == 0
    assert net.res_sgen_std_est.isna().all(axis=None)


@pytest.mark.parametrize("loading", [{}, {"trafo_loading": "current"}], ids=str)
def test_a_violation_has_the_tables_figures_and_their_odds(loading):
    net = grids.metered(grids.shipped("example_multivoltage"), seed=0)
    pp.set_user_pf_options(net, **loading)
    assert estimate(net)
    for name in ("line", "trafo", "trafo3w"):
        net[name]["max_loading_percent"] = (
            net[f"res_{name}_est"] + net[f"res_{name}_std_est"]
        ).loading_percent
    net.bus["min_vm_pu"] = (net.res_bus_est + 2 * net.res_bus_std_est).vm_pu
    result = estimate(net)
    found = result.violations.set_index(["element_type", "element"])
    assert np.allclose(found.loc["bus"].probability, norm.cdf(2))
    for name in ("line", "trafo", "trafo3w"):
        own = found.loc[name].query("value > 1")
        assert np.allclose(own.value, net[f"res_{name}_est"].loading_percent[own.index])
        assert np.allclose(own.probability, norm.cdf(-1), atol=1e-3)
    assert "Probability: 98 %" in " ".join(str(result).split())


def test_an_overload_that_the_readings_barely_fix_is_not_sure():
    net = grids.empty()
    pp.create_buses(net, 3, 380.0)
    pp.create_ext_grid(net, 0)
    for near, far, km in (0, 1, 80), (0, 2, 80), (1, 2, 0.1):
        pp.create_line(net, near, far, km, "490-AL1/64-ST1A 380.0")
    pp.create_loads(net, [1, 2], [200, 300], 30)
    grids.add(grids.flow(net, 1e-6), "v", "bus", 0)
    grids.add(net, "p q", "line", [0, 1], "from", std=3.0)
    net.measurement = simulate.add_noise(net.measurement, 0)
    assert (estimate(net).violations.probability < 0.999).all()
    assert abs(net.res_line_est - net.res_line).p_from_mw[2] < 3 * net.res_line_std_est.p_from_mw[2]


def test_a_series_has_its_violations_by_time_and_a_report():
    net = grids.metered(grids.radial(3), seed=0)
    net.measurement.loc[0, "name"] = "North"
    net.line["max_loading_percent"] = [1.0, 100.0]
    values = pd.DataFrame([net.measurement.value] * 2, ["early", "late"])
    values.loc["late", 0] += 0.2
    outputs = [("res_line_std_est", "loading_percent"), ("res_ext_grid_est", "p_mw")]
    day = estimate_series(net, values, outputs=outputs, progress=False)
    assert day.violations[["time", "element"]].to_numpy().tolist() == [["early", 0], ["late", 0]]
    assert day.outputs[outputs[0]].loc["early", 0] == day.violations["std"][0]
    assert day.outputs[outputs[1]].loc["early", 0] == pytest.approx(
        net.res_ext_grid.p_mw[0], rel=0.02
    )
    assert "North" in str(day)
    assert str(day).count("line 0: the loading") == 1


def test_the_protection_level_is_the_worst_over_the_estimates_without_one_reading():
    net = grids.metered(grids.radial(3), "scada", seed=0)
    found = bounds.protection_level(net)
    assert estimate(net)
    each = {}
    for row in net.measurement.index:
        other = grids.without(net, row)
        assert estimate(other, "wls")
        each[row] = (
            other.res_bus_est - net.res_bus_est
        ).vm_pu.abs() + 3.3 * other.res_bus_std_est.vm_pu
    assert np.allclose(found.vm_pu, pd.DataFrame(each).max(axis=1), rtol=0.01)
    assert found.limited_by.tolist() == pd.DataFrame(each).idxmax(axis=1).tolist()


def test_a_reading_that_nothing_checks_leaves_no_bound():
    net = grids.flow(grids.radial(3))
    grids.add(net, "v", "bus", [0, 0, 0])
    grids.add(net, "p q", "line", [0, 0, 0, 1], "from")
    found = bounds.protection_level(net)
    assert np.isinf(found.vm_pu).tolist() == [False, False, True]
    assert found.limited_by[2] in grids.rows(net, "p q", "line", 1)


@pytest.mark.parametrize("target", ["vm_pu", "loading_percent"])
def test_a_suggestion_leaves_the_uncertainty_that_a_new_estimate_has(target):
    def left(rows):
        more = copy.deepcopy(net)
        for row in rows.itertuples():
            grids.add(
                more, row.measurement_type, row.element_type, row.element, row.side, row.std_dev
            )
        assert estimate(more, **FORECASTS)
        tables = ["bus"] if target == "vm_pu" else ["line", "trafo"]
        return np.sqrt(
            np.mean(np.concatenate([more[f"res_{t}_std_est"][target] for t in tables]) ** 2)
        )

    net = head_only()
    found = suggest_meters(net, 3, target=target, **FORECASTS)
    assert found.place.unique().tolist() == [1, 2, 3]
    assert left(found) == pytest.approx(found.std_left.iloc[-1], rel=0.1)
    first, last = suggest_meters(net, 99, target=target, **FORECASTS).groupby("place"), 20
    assert left(first.get_group(1)) < left(first.get_group(last))
    with pytest.raises(OptionError, match="count"):
        suggest_meters(net, 0)


def test_the_command_line_suggests_meters_and_gives_violations(tmp_path, capsys):
    pp.to_json(head_only(), path := str(tmp_path / "grid.json"))
    assert main(["suggest", path, "--pseudo-measurements", "0.3", "--count", "2"]) == 0
    assert capsys.readouterr().out.count("of vm_pu is then") == 2
    assert main(["estimate", path, "--pseudo-measurements", "0.3", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["violations"][0]["element_type"] == "trafo"


def test_the_pictures_show_loadings_voltages_meters_and_limits():
    net = head_only()
    net.bus["min_vm_pu"] = 0.95
    assert estimate(net, **FORECASTS)
    ax = plotting.grid(net, buses="vm_pu", lines="loading_std", meters=True)
    colours = [each.get_array().tolist() for each in ax.collections if each.get_array() is not None]
    drawn = (
        net.res_line_std_est.loading_percent,
        net.res_trafo_std_est.loading_percent,
        net.res_bus_est.vm_pu,
    )
    assert [*map(sorted, colours)] == [sorted(each) for each in drawn if len(each)]
    profile = plotting.voltage_profile(net)
    assert "distance" in profile.get_xlabel()
    assert "limit" in profile.get_legend_handles_labels()[1]
