import copy

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pp_robust_se import estimate, estimate_series
from tests import grids

pytestmark = pytest.mark.usefixtures("quiet")


def device(net, line, side="from"):
    return grids.rows(net, "p q", "line", line, side)


@pytest.mark.parametrize(
    ("factor", "reason", "action"),
    [
        (-1, "reversed sign", "Reverse"),
        (0, "dead meter reading 0", "Restore"),
        (2, "wrong ratio, by a factor of 2", "Correct the ratio"),
    ],
)
def test_a_failed_device_is_one_fault_with_its_reason(factor, reason, action):
    net = grids.metered(grids.shipped("case_ieee30"))
    rows = device(net, 0)
    net.measurement.loc[rows, "value"] *= factor
    result = estimate(net)
    assert (result.bad, result.findings) == (rows, [])
    assert (net.res_measurement_est.reason[rows] == reason).all()
    assert grids.errors(net).max() < 1e-6
    repairs = str(result).partition("Losses")[0].partition("Bad readings")[2]
    (line,) = [line for line in repairs.splitlines() if line.startswith("- ")]
    assert line.startswith(f"- {action}")


def test_swapped_bays_that_agree_with_each_other_name_their_partners():
    """Nothing is drawn at bus 8, so its two bays balance either way, and outvote a third."""
    net = grids.shipped("case118")
    net.measurement = grids.simulate.readings(net, "flows")
    net.measurement = net.measurement.drop(device(net, 6))
    one, other = grids.add(net, "p q", "line", 6, "to", 3.0), device(net, 7)
    grids.add(net, "p q", "line", 7, "to", 3.0)
    net.measurement.loc[one + other, "value"] = net.measurement.value[other + one].to_numpy()
    assert estimate(net, zero_injection="no_inj_bus").bad == sorted(one + other)
    assert net.res_measurement_est.reason[one[0]] == f"swapped bays, with row {other[0]}"
    assert grids.errors(net).max() < 1e-6


def test_a_stale_substation_is_one_fault():
    net, earlier = grids.metered(grids.shipped("case118")), grids.shipped("case118")
    earlier.load["scaling"] = earlier.gen["scaling"] = 0.8
    rows = grids.rows(net, "v p q", "bus", 48)
    for side in ("from", "to"):
        rows += device(net, net.line.index[net.line[f"{side}_bus"] == 48], side)
    net.measurement.loc[rows, "value"] = grids.metered(earlier).measurement.value[rows]
    result = estimate(net)
    assert len(result.bad) > 10
    assert set(result.bad) <= set(rows)
    assert set(net.res_measurement_est.reason[result.bad]) == {"stale substation, at bus 48"}
    assert str(result).partition("Losses")[0].partition("Bad readings:")[2].count("\n- ") == 1


@pytest.mark.slow
@pytest.mark.parametrize("fault", ["polarity", "ratio", "dead", "swapped", "stale"])
def test_on_partial_metering_it_is_nearly_as_good_as_if_the_devices_were_known(fault):
    ours, oracle, false_flags = [], [], 0
    for seed in range(10):
        net, bad, _ = grids.telemetry("case118", fault, seed)
        informed = grids.without(net, bad)
        assert estimate(informed, "wls", zero_injection="no_inj_bus", allow_partial=True)
        result = estimate(net, zero_injection="no_inj_bus")
        seen = np.isfinite(grids.errors(informed))
        ours.append(np.linalg.norm(grids.errors(net)[seen]))
        oracle.append(np.linalg.norm(grids.errors(informed)[seen]))
        false_flags += len(set(result.bad) - set(bad))
    assert np.mean(ours) < 1.6 * np.mean(oracle)
    assert false_flags < 15


@given(seed=st.integers(0, 10_000), grid=st.sampled_from(["case_ieee30", "case118"]))
def test_without_a_flag_or_a_finding_the_state_is_that_of_least_squares(seed, grid):
    net, _, _ = grids.telemetry(grid, seed=seed)
    plain, result = copy.deepcopy(net), estimate(net, zero_injection="no_inj_bus")
    assert len(result.bad) <= 1
    assert not any(finding.applied for finding in result.findings)
    if not result.bad:
        estimate(plain, "wls", zero_injection="no_inj_bus")
        assert (
            grids.phasors(net.res_bus_est) - grids.phasors(plain.res_bus_est)
        ).abs().max() < 1e-6


@pytest.mark.parametrize("fault", ["swapped", "tap", "open"])
def test_a_series_mends_what_one_estimate_mends(fault):
    net, _, _ = grids.telemetry("case118", fault)
    values = net.measurement.value.to_frame().T.iloc[[0, 0]].reset_index(drop=True)
    found = estimate_series(net, values, zero_injection="no_inj_bus", progress=False)
    result = estimate(net, zero_injection="no_inj_bus")
    assert np.allclose(found.vm_pu.iloc[1], net.res_bus_est.vm_pu, atol=1e-9)
    assert found.bad.columns[found.bad.iloc[1]].tolist() == result.bad


@pytest.mark.parametrize("row", [3, 44, 100])
def test_the_detectable_error_is_the_smallest_that_is_flagged(row):
    net = grids.metered(grids.shipped("case30"), "scada")
    estimate(net)
    value, size = net.measurement.value[row], net.res_measurement_est.detectable_error[row]
    for share, flags in ((0.97, []), (1.03, [row])):
        net.measurement.loc[row, "value"] = value + share * size
        assert estimate(net).bad == flags
        assert net.res_measurement_est.detectable_error[row] == pytest.approx(size, rel=0.02)


def test_scattered_errors_that_meet_by_chance_are_no_common_fault():
    net, planted = grids.snapshot("case1354pegase", share=0.05)
    estimate(net)
    reasons = net.res_measurement_est.reason[planted]
    assert reasons.str.contains("stale|ratio|swapped").mean() < 0.03
