"""Single-phase customers, their phases, and voltages between phases."""

import copy

import numpy as np
import pandas as pd
import pytest

from pp_robust_se import MeasurementError, calibrate, estimate_3ph, estimate_series, simulate
from tests import feeders

pytestmark = pytest.mark.usefixtures("quiet")
OPTIONS = {"zero_injection": "no_inj_bus", "progress": False}


def street(houses=12, snapshots=1, seed=0):
    net = feeders.feeder(buses=houses + 1)
    return feeders.single_phase_day(net, np.arange(houses) % 3, snapshots, seed)


def test_a_single_phase_customer_draws_nothing_on_its_other_phases_also_beside_a_neighbour():
    net = feeders.feeder(buses=7)
    net.asymmetric_load["bus"] = [2, 2, 4, 4, 7, 7]
    net, _, truth = feeders.single_phase_day(net, np.array([0, 1, 2, 0, 1, 1]), 1)
    net.measurement = net.measurement.query("element_type != 'trafo'")
    result = estimate_3ph(net, zero_injection="no_inj_bus")
    assert result
    assert not result.findings
    assert np.abs(net.res_bus_3ph_est.filter(like="vm_").to_numpy() - truth[0]).max() < 0.002


@pytest.mark.slow
def test_several_wrong_labels_in_one_snapshot_are_corrected_or_covered():
    right = 0
    for seed in range(6):
        net, _, truth = street(seed=seed)
        largest = net.asymmetric_load.filter(like="p_").sum(axis=1).nlargest(2).index
        net = feeders.mislabelled(net, largest)
        result = estimate_3ph(net, zero_injection="no_inj_bus")
        found = {f.element for f in result.findings if f.kind == "wrong_phase" and f.applied}
        right += found == {*largest}
        off = np.abs(net.res_bus_3ph_est.filter(like="vm_").to_numpy() - truth[0])
        assert (off < 5 * net.res_bus_3ph_std_est.filter(like="vm_").to_numpy()).all()
    assert right >= 5


@pytest.mark.slow
@pytest.mark.parametrize("wrong", [[1, 4, 5, 9], "all unknown"])
def test_a_day_gives_each_meter_its_phase(wrong):
    real, values, truth = street(snapshots=16)
    net = copy.deepcopy(real)
    if wrong == "all unknown":
        net.measurement.loc[net.measurement.name.notna(), "phase"] = "?"
    else:
        net = feeders.mislabelled(net, wrong)
    given = net.measurement.copy()
    found = calibrate(net, values, **OPTIONS)
    assert found.meters.phase.equals(real.measurement.phase)
    assert (found.meters.phase_probability[given.name.notna()] > 0.99).all()
    assert (found.meters.fault == "phase").equals(
        (given.phase != real.measurement.phase) & (given.phase != "?")
    )
    better, _ = found.apply(net, values)
    assert better.measurement.phase.equals(real.measurement.phase)
    pd.testing.assert_frame_equal(better.asymmetric_load, real.asymmetric_load)
    assert net.measurement.equals(given)

    day = estimate_series(net, values, **OPTIONS)
    assert np.abs(day.vm_pu.to_numpy() - truth.reshape(len(truth), -1)).max() < 0.003
    assert set(day.events.kind) == {"wrong_phase"}
    assert len(day.events) == (12 if wrong == "all unknown" else 4)


@pytest.mark.parametrize("seed", range(3))
def test_one_snapshot_without_labels_is_honest(seed):
    net, _, truth = street()
    noise = np.random.default_rng(seed).standard_normal(len(net.measurement))
    net.measurement["value"] += 0.5 * net.measurement.std_dev * noise
    net.measurement.loc[net.measurement.name.notna(), "phase"] = "?"
    assert estimate_3ph(net, zero_injection="no_inj_bus")
    off = np.abs(net.res_bus_3ph_est.filter(like="vm_").to_numpy() - truth[0])
    assert (off < 5 * net.res_bus_3ph_std_est.filter(like="vm_").to_numpy()).all()


@pytest.mark.slow
def test_gross_errors_in_a_series_move_no_label():
    net, values, _ = street(snapshots=16)
    for time in range(0, 16, 4):
        values.iloc[time, -1 - 3 * time // 4] += 0.004
    assert not len(estimate_series(net, values, **OPTIONS).events)


def test_voltages_between_phases_are_readings():
    net = feeders.village()
    voltages, rows = feeders.phasors(net.res_bus_3ph), net.measurement
    swapped = (rows.measurement_type == "v") & (rows.element > 1)
    bus, phase = (
        rows.element[swapped].to_numpy(int),
        rows.phase[swapped].map("abc".index).to_numpy(),
    )
    rows.loc[swapped, "value"] = (
        np.abs(voltages[bus, phase] - voltages[bus, (phase + 1) % 3]) / 3**0.5
    )
    rows.loc[swapped, "phase"] = np.array(["ab", "BC", "L3-L1"])[phase]
    rows.loc[wrong := rows.index[swapped][7], "value"] += 0.02
    assert estimate_3ph(net).bad == [wrong]
    assert feeders.error(net) < 1e-6
    rows.loc[rows.index[rows.measurement_type == "p"][0], "phase"] = "ab"
    with pytest.raises(MeasurementError, match="only a v"):
        estimate_3ph(net)


def test_a_calibration_relabels_a_three_phase_meter():
    real = feeders.village()
    net = copy.deepcopy(real)
    net.measurement, _ = simulate.plant_device_faults(net, "wrong_phase", seed=0)
    values = pd.DataFrame(
        [simulate.add_noise(net.measurement, k).value for k in range(8)], range(8)
    )
    better, _ = calibrate(net, values, progress=False).apply(net, values)
    assert better.measurement.phase.equals(real.measurement.phase)
