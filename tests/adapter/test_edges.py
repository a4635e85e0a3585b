"""The model is that of the power flow, also at the edges of pandapower's options and tables."""

import copy
import logging
import os
import subprocess
import sys

import cvxpy
import numpy as np
import pandapower as pp
import pandas as pd
import pytest

from pp_robust_se import (
    EstimationWarning,
    MeasurementError,
    OptionError,
    SolverError,
    StateEstimation,
    UnobservableError,
    base_case,
    estimate,
    estimate_series,
    linear,
    simulate,
)
from tests import grids


def tabular(tables, positions):
    """Two transformers in a loop, each with one of two equal tap tables."""
    net, steps = grids.empty(), np.arange(-9, 10)
    pp.create_buses(net, 4, [110, 20, 20, 20])
    pp.create_ext_grid(net, 0)
    tap = {"tap_side": "hv", "tap_neutral": 0, "tap_min": -9, "tap_changer_type": "Tabular"}
    for bus, position in zip((1, 2), positions, strict=True):
        pp.create_transformer_from_parameters(
            net, 0, bus, 40, 110, 20, 0.3, 12, 20, 0.05, tap_pos=position, **tap
        )
        pp.create_line(net, bus, 3, 3, grids.CABLE)
    pp.create_loads(net, [1, 2, 3], 3, 1)
    own = {"step": steps, "voltage_ratio": 1 + 0.01 * steps, "vk_percent": 12 + 0.1 * steps}
    table = pd.DataFrame(own).assign(angle_deg=0.0, vkr_percent=0.3)
    both = [table.assign(id_characteristic=number) for number in (0, 1)]
    net["trafo_characteristic_table"] = pd.concat(both, ignore_index=True)
    net.trafo["tap_dependency_table"] = True
    net.trafo["id_characteristic_table"] = pd.array(tables, "Int64")
    return net


@pytest.mark.parametrize("choice", ["auto", True, False])
def test_phase_shifts_are_kept_where_the_power_flow_keeps_them(choice):
    net = grids.shipped("create_cigre_network_mv")
    pp.set_user_pf_options(net, calculate_voltage_angles=choice)
    assert estimate(grids.metered(net))
    assert grids.errors(net).max() < 1e-7


def test_transformers_that_share_a_tap_table_keep_their_own_steps():
    truth, net = grids.metered(tabular([0, 1], [0, 3])), tabular([0, 0], [0, 3])
    net.measurement = truth.measurement
    result = estimate(net)
    assert not result.findings
    for table in (net.res_bus_est, grids.flow(base_case(net, result)).res_bus):
        assert np.allclose(grids.phasors(table), grids.phasors(truth.res_bus), atol=1e-6)
    assert net.trafo.id_characteristic_table.tolist() == [0, 0]


def test_a_wrong_tap_is_found_from_the_last_step_of_its_table():
    net = tabular([0, 1], [6, 9])
    net.measurement = grids.metered(tabular([0, 1], [6, 6]), seed=0).measurement
    with pytest.warns(EstimationWarning):
        (finding,) = estimate(net).findings
    assert (finding.element, finding.tap_pos, finding.applied) == (1, 6, True)


def test_no_result_table_need_be_there_beforehand():
    net = grids.metered(grids.radial())
    expected = copy.deepcopy(net)
    for name in [name for name in net if name.startswith("_empty_res") or name.endswith("_est")]:
        del net[name]
    del net["res_shunt"]
    assert simulate.readings(net, "full").equals(expected.measurement)
    assert estimate(net)
    for name in ("bus", "line", "trafo", "trafo3w", "impedance", "switch", "shunt"):
        assert [*net[f"res_{name}_est"]] == [*expected[f"res_{name}_est"]]


@pytest.mark.parametrize("mw", [0.15, 0.01, -0.1])
def test_a_small_current_phasor_fixes_the_far_bus(mw):
    net = grids.radial(2)
    net.load[["p_mw", "q_mvar"]] = mw, 0.05
    grids.add(grids.flow(net), "v", "bus", 0)
    grids.add(net, "i", "line", 0, "from", std=0.005)
    grids.add(net, "ia", "line", 0, "from")
    assert estimate(net)
    assert grids.errors(net).max() < 1e-7


def test_the_angle_of_a_current_that_is_all_noise_is_not_flagged():
    net, random = grids.radial(4, unloaded=[3]), np.random.default_rng(0)
    net.line["c_nf_per_km"] = 0.0
    rows = grids.add(grids.metered(net, seed=0), "i ia", "line", 2, "from")
    for _ in range(10):
        net.measurement.loc[rows, "value"] = abs(random.normal(0, 0.001)), random.uniform(-180, 180)
        assert estimate(net).bad == []


@pytest.mark.usefixtures("quiet")
class TestExactReadings:
    def test_a_column_that_was_rounded_to_zero_is_no_error_of_the_model(self):
        net, _ = grids.snapshot("case_ieee30")
        estimate(declared := copy.deepcopy(net))
        net.measurement["std_dev"] = net.measurement.std_dev.round(2)
        result = estimate(net)
        assert [finding.kind for finding in result.findings] == ["not_exact"]
        assert len(result.bad) <= 2
        assert grids.rmse(net) < 1.5 * grids.rmse(declared)

    @pytest.mark.parametrize("grid", ["case9", "case118", "case1354pegase"])
    @pytest.mark.parametrize("kinds", ["v", "p q", "v p q"])
    def test_noisy_readings_that_are_all_called_exact_are_weighed_as_usual(self, grid, kinds):
        net, _ = grids.snapshot(grid, share=0.02)
        net.measurement.loc[net.measurement.measurement_type.isin(kinds.split()), "std_dev"] = 0.0
        assert set(grids.kinds_of(estimate(net))) - {"noise"} == {"not_exact"}
        assert grids.rmse(net) < 0.003

    @pytest.mark.parametrize(("kind", "error"), [("v", 0.06), ("p", 20.0)])
    @pytest.mark.parametrize("mend_model", [True, False])
    def test_one_that_the_others_contradict_is_flagged(self, kind, error, mend_model):
        net, _ = grids.snapshot("case30")
        (row,) = grids.rows(net, kind, "bus", 5)
        net.measurement.loc[row, ["value", "std_dev"]] = net.measurement.value[row] + error, 0.0
        assert estimate(net, mend_model=mend_model).bad == [row]
        assert grids.rmse(net) < 0.002

    @pytest.mark.parametrize("seed", range(3))
    def test_right_ones_stay_exact_beside_other_errors(self, seed):
        net, planted = grids.snapshot("case118", share=0.03, seed=seed)
        empty = net.bus.index.difference([*net.load.bus, *net.gen.bus, *net.shunt.bus, 68])
        rows = sorted(set(grids.rows(net, "p q", "bus", empty)) - set(planted))
        net.measurement.loc[rows, ["value", "std_dev"]] = 0.0
        assert not estimate(net).findings
        assert net.res_measurement_est.residual[rows].abs().max() < 1e-5


class TestNumbersAsNames:
    @pytest.fixture
    def net(self):
        net = grids.metered(grids.radial())
        net.measurement["name"] = net.measurement.index + 1.0
        return net

    @pytest.mark.parametrize("form", [int, str])
    def test_columns_that_can_be_read_in_both_ways_need_a_choice(self, net, form):
        values = pd.DataFrame([net.measurement.value.iloc[1:-1]])
        by_name = values.rename(columns=lambda row: form(row + 1))
        with pytest.raises(MeasurementError, match="rename_axis"):
            estimate_series(net, by_name, progress=False)
        for chosen in (by_name.rename_axis(columns="name"), values.rename_axis(columns="index")):
            with pytest.warns(EstimationWarning, match="skipped"):
                series = estimate_series(net, chosen, progress=False)
            assert np.allclose(series.vm_pu.iloc[0], net.res_bus.vm_pu)
            assert not series.bad.any(axis=None)

    def test_so_do_those_of_changes(self, net):
        values, length = pd.DataFrame([net.measurement.value]), net.line.length_km[0]
        net.line["name"], net.line.loc[0, "length_km"] = net.line.index + 1, 9.0
        told = pd.DataFrame({1: length}, values.index)
        with pytest.raises(MeasurementError, match="rename_axis"):
            estimate_series(net, values, changes={("line", "length_km"): told})
        changes = {("line", "length_km"): told.rename_axis(columns="name")}
        assert estimate_series(net, values, changes=changes, progress=False).events.empty


def test_no_option_does_nothing_in_silence(caplog):
    net = grids.metered(grids.radial())
    for options in ({"zero_injection": True}, {"algorithm": "irwls", "estimator": "nonsense"}):
        with pytest.raises(OptionError, match="must be"):
            estimate(net, **options)
    with pytest.warns(EstimationWarning, match="makes no use of estimator"):
        estimate(net, estimator="lav")
    with pytest.warns(Warning, match=".") as caught:  # pandapower's own, too
        estimate(net, "irwls", estimator="wls", threshold=3)
    assert any("makes no use of threshold" in str(own.message) for own in caught)
    with caplog.at_level(logging.INFO, "pp_robust_se"):
        StateEstimation(net, debug_mode=True).estimate()
    assert "succeeded" in caplog.text


def test_a_programme_that_cvxpy_left_unfinished_is_not_solved(monkeypatch):
    solve, random = cvxpy.Problem.solve, np.random.default_rng(0)
    monkeypatch.setattr(cvxpy.Problem, "solve", lambda *a, **k: solve(*a, **k, max_iter=2))
    with pytest.raises(SolverError, match="user_limit"):
        linear.decode(random.normal(size=(40, 5)), random.normal(size=40), solver="cvxpy")


@pytest.mark.parametrize("unloaded", [[2], []])
def test_the_error_says_if_empty_buses_would_make_the_grid_observable(unloaded):
    net = grids.flow(grids.radial(3, unloaded))
    grids.add(net, "v", "bus", 0)
    grids.add(net, "p q", "line", 0, "from")
    with pytest.raises(UnobservableError) as caught:
        estimate(net)
    assert ("no_inj_bus" in str(caught.value)) == bool(unloaded)


@pytest.mark.slow
def test_the_flags_are_the_same_without_the_compiler():
    script = (
        "from tests import grids; from pp_robust_se import estimate;"
        "net, planted = grids.snapshot('case30', share=0.05, seed=1); print(estimate(net).bad)"
    )
    environment = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    printed = subprocess.check_output([sys.executable, "-c", script], env=environment, text=True)
    assert printed.strip() == str(estimate(grids.snapshot("case30", share=0.05, seed=1)[0]).bad)
