"""Exact readings give what runpp_3ph gives."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pp_robust_se import (
    EstimationWarning,
    GridError,
    MeasurementError,
    UnobservableError,
    estimate,
    estimate_3ph,
    observability,
    simulate,
)
from pp_robust_se.adapter.grid import read_grid
from pp_robust_se.adapter.origin import build_model
from pp_robust_se.adapter.table import read_table
from pp_robust_se.options import Options
from tests import feeders
from tests.feeders import element_readings, error, feeder, village, with_totals

KINDS = ("load", "sgen", "asymmetric_load", "asymmetric_sgen")


def joined(*tables):
    return pd.concat([table.dropna(axis=1, how="all") for table in tables], ignore_index=True)


@pytest.mark.usefixtures("quiet")
@settings(max_examples=20)
@given(
    seed=st.integers(0, 999),
    group=st.sampled_from(list(feeders.SHIFTS)),
    kinds=st.lists(st.sampled_from(KINDS), min_size=1, max_size=3, unique=True),
    delta=st.sampled_from([0, 0.5, 1]),
    extras=st.booleans(),
    layout=st.sampled_from(["scada", "injections", "flows", "pmu", "customers"]),
)
def test_exact_readings_give_the_power_flow(seed, group, kinds, delta, extras, layout):
    net = feeder(seed, group, 7, kinds, delta, extras)
    net.measurement = simulate.readings(net, layout)
    net.user_pf_options["trafo_loading"] = "current"  # as runpp_3ph has it
    result = estimate_3ph(net, zero_injection="no_inj_bus")
    assert result
    assert not result.bad
    assert error(net) < 1e-5
    for table in ("line", "trafo"):
        found, true = net[f"res_{table}_3ph_est"], net[f"res_{table}_3ph"]
        pd.testing.assert_frame_equal(found, true.fillna(0), atol=2e-4, check_index_type=False)


def test_the_bus_table_is_pandapowers():
    net = village()
    assert estimate_3ph(net)
    pd.testing.assert_frame_equal(net.res_bus_3ph_est, net.res_bus_3ph, atol=1e-6)


@pytest.mark.parametrize("delta", [0, 1])
def test_readings_on_elements(delta):
    net = feeder(1, kinds=KINDS, delta=delta, buses=6)
    voltages = simulate.readings(net).query("measurement_type == 'v' and element == 1")
    net.measurement = joined(voltages, *(element_readings(net, kind) for kind in KINDS))
    assert estimate_3ph(net, zero_injection="no_inj_bus")
    assert error(net) < 1e-6


def test_bus_powers_at_deltas_may_be_those_of_the_result_table():
    net = feeder(2, delta=0.6)
    rows = net.measurement = simulate.readings(net)
    for k, row in rows.query("element_type == 'bus' and measurement_type != 'v'").iterrows():
        rows.loc[k, "value"] = net.res_bus_3ph.filter(
            like=f"{row.measurement_type}_{row.phase}_"
        ).iloc[row.element, 0]
    assert not estimate_3ph(net).bad
    pd.testing.assert_frame_equal(net.res_bus_3ph_est, net.res_bus_3ph, atol=1e-6)


def test_totals_and_means_stand_beside_phases_and_are_checked():
    net = village()
    currents = simulate.readings(net, "pmu").query("measurement_type == 'i'")
    net.measurement = joined(net.measurement, with_totals(joined(net.measurement, currents)))
    totals = net.measurement[net.measurement.phase.isna()].groupby("measurement_type").head(2)
    wrong = totals.index[1::2].tolist()
    net.measurement.loc[wrong, "value"] += 30 * net.measurement.std_dev[wrong]
    assert estimate_3ph(net).bad == wrong
    assert error(net) < 1e-6
    assert net.res_measurement_est.value_est[totals.index].tolist() == pytest.approx(
        totals.value, abs=1e-5
    )


@pytest.mark.parametrize("tolerance", [False, True])
def test_the_jacobian_of_sums_and_legs_matches_finite_differences(tolerance):
    from pp_robust_se.model.tolerance import with_tolerance

    net = feeder(3, kinds=KINDS, delta=0.5, buses=4)
    rows = joined(
        simulate.readings(net), simulate.readings(net, "pmu").query("measurement_type == 'i'")
    )
    rows = joined(rows, with_totals(rows), element_readings(net, "asymmetric_sgen"))
    model = build_model(read_grid(net, phases=3), read_table(net, rows), Options())
    model = with_tolerance(model, 0.03) if tolerance else model
    rng, function = np.random.default_rng(0), model.function
    x = model.no_load_state + 0.01 * rng.standard_normal(len(model.no_load_state))
    step = 1e-7 * rng.standard_normal(len(x)) * ~function.states.fixed
    change = (function.evaluate(x + step) - function.evaluate(x - step)) / 2
    np.testing.assert_allclose(function.jacobian(x) @ step, change, atol=1e-12)


@pytest.mark.parametrize("by_phase", [True, False])
@pytest.mark.parametrize("delta", [0, 1])
def test_balanced_readings_give_what_estimate_gives(by_phase, delta, quiet):
    net = feeder(kinds=["load"], delta=delta)
    pp.runpp(net, numba=False)
    rows = simulate.add_noise(simulate.readings(net), 0)
    net.measurement, planted = simulate.plant_errors(rows, 0.03, seed=0)
    assert estimate(net, threshold=5).bad == planted.tolist()
    if by_phase:
        rows, third = net.measurement, np.where(net.measurement.measurement_type == "v", 1, 1 / 3)
        rows = rows.assign(value=rows.value * third, std_dev=rows.std_dev * third)
        net.measurement = joined(*(rows.assign(phase=phase) for phase in ("A", "L2", 3)))
    result = estimate_3ph(net, threshold=5)
    assert len(result.bad) == len(planted) * (3 if by_phase else 1)
    assert [own.kind for own in result.findings] == ["balanced_loads"] * (not by_phase)
    for phase in "abc":
        np.testing.assert_allclose(
            net.res_bus_3ph_est[f"vm_{phase}_pu"], net.res_bus_est.vm_pu, atol=2e-6
        )
    np.testing.assert_allclose(
        net.res_bus_3ph_est.va_a_degree, net.res_bus_est.va_degree, atol=2e-4
    )


def test_totals_alone_leave_the_zero_sequence_open():
    net = village()
    net.measurement = with_totals(net.measurement)
    with pytest.raises(UnobservableError, match="Nothing fixes the zero sequence at bus"):
        estimate_3ph(net, zero_injection="no_inj_bus")


def test_an_isolated_neutral_needs_voltmeters(quiet):
    net = feeder(kinds=["load"], delta=1)
    rows = simulate.readings(net)
    net.trafo["vector_group"], net.line["c0_nf_per_km"] = "Dy", 0.0
    net.measurement = with_totals(rows)
    with pytest.raises(UnobservableError, match="zero sequence at bus"):
        estimate_3ph(net)
    net.measurement = joined(
        net.measurement, rows.query("measurement_type == 'v' and element == 4")
    )
    assert estimate_3ph(net)
    assert error(net) < 1e-5


@pytest.mark.parametrize("delta", [0, 1])
def test_guesses_stand_in_for_meters(delta, quiet):
    net = feeder(kinds=KINDS, delta=delta)
    net.measurement = simulate.readings(net, "customers").query("element <= 1")
    result = estimate_3ph(net, pseudo_measurements=0.3)
    assert error(net) < 1e-6
    assert result.pseudo_measurements.phase.value_counts().tolist() == [88] * 3


def test_a_part_can_be_estimated_and_meters_suggested_for_the_rest():
    net = village()
    rows = simulate.readings(net, "flows")
    net.measurement = rows[(rows.element < 4) & (rows.element_type != "bus") | (rows.element == 1)]
    with pytest.warns(EstimationWarning, match="cannot be observed"):
        assert estimate_3ph(net, allow_partial=True)
    seen, found = net.res_bus_3ph_est.vm_b_pu.dropna(), observability(net)
    assert seen.tolist() == pytest.approx(net.res_bus_3ph.vm_b_pu[:6])
    assert found.unobservable_buses == list(range(6, 17))
    net.measurement = joined(net.measurement, found.suggested_measurements.assign(value=0.0))
    assert observability(net)


def test_the_stated_uncertainty_is_the_real_one():
    ratios = []
    for seed in range(20):
        estimate_3ph(net := village(seed))
        ratios.append(
            ((net.res_bus_3ph_est - net.res_bus_3ph) / net.res_bus_3ph_std_est).filter(like="vm_")
        )
    assert 0.7 < np.sqrt(np.mean(np.square(ratios))) < 1.3


def test_estimate_refuses_single_phases():
    with pytest.raises(MeasurementError, match="estimate_3ph"):
        estimate(village())


def test_an_unknown_phase_is_named():
    net = village()
    net.measurement.loc[5, "phase"] = "an"
    with pytest.raises(MeasurementError, match=r"unknown phase in row 5 \('an'\)"):
        estimate_3ph(net)


@pytest.mark.parametrize(
    ("change", "complaint"),
    [
        (lambda net: net.line.pop("r0_ohm_per_km"), "r0_ohm_per_km of line 0, 1"),
        (
            lambda net: net.ext_grid.insert(0, "x", net.ext_grid.pop("x0x_max")),
            "x0x_max of ext_grid",
        ),
        (lambda net: net.trafo.pop("vector_group"), "vector_group of trafo 0"),
        (lambda net: net.trafo.replace("Dyn", "YNd", inplace=True), r"trafo 0 \(YNd\)"),
        (lambda net: pp.create_ward(net, 2, 0, 0, 0, 0), "no model for ward 0"),
        (lambda net: pp.create_gen(net, 2, 0, slack=True), "slack gen 0"),
    ],
)
def test_what_runpp_3ph_cannot_model_is_refused(change, complaint):
    change(net := village())
    with pytest.raises(GridError, match=complaint):
        estimate_3ph(net)


def test_the_net_is_unchanged_and_its_results_are_saved():
    net = village(0)
    before = {name: net[name].copy() for name in ("trafo", "line", "ext_grid", "res_bus_3ph")}
    estimate_3ph(net)
    for name, table in before.items():
        pd.testing.assert_frame_equal(net[name], table)
    saved = pp.from_json_string(pp.to_json(net))
    pd.testing.assert_frame_equal(saved.res_bus_3ph_std_est, net.res_bus_3ph_std_est)


@pytest.mark.parametrize("delta", [0, 1])
def test_a_line_changed_in_the_arrays_is_the_line_changed_in_the_net(delta):
    net = feeder(buses=4, delta=delta)
    net.measurement = simulate.readings(net, "scada")

    def model_of(net):
        return build_model(read_grid(net, phases=3), read_table(net, net.measurement), Options())

    model = model_of(net)
    net.line.loc[0, "r_ohm_per_km"] *= 1.1
    other, line = model_of(net), model.equipment.branches_of("line", 0)
    changed = model.with_admittances(line, other.function.network.admittance[line])
    x = model.no_load_state + 0.01 * np.random.default_rng(0).random(len(model.no_load_state))
    assert np.allclose(changed.function.evaluate(x), other.function.evaluate(x))
    assert not np.allclose(model.function.evaluate(x), other.function.evaluate(x))
