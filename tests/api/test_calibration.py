import copy

import joblib
import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower.toolbox import nets_equal

from pp_robust_se import EstimationWarning, MeasurementError, calibrate, estimate_series, simulate
from pp_robust_se.calibration import regions
from tests import grids, recordings
from tests.recordings import OPTIONS

pytestmark = pytest.mark.slow


def flow(recorded, line, kinds="p q", side="from"):
    return grids.rows(recorded.net, kinds, "line", line, side)


def faults_of(found):
    return found.meters.fault[found.meters.fault != ""].to_dict()


@pytest.mark.parametrize("seed", range(4))
def test_sound_meters_and_a_right_model_are_left_as_they_are(seed):
    recorded = recordings.steady("case_ieee30", coverage=0.7).repeated(48)
    values = recorded.noisy(seed, gross=0.005 * (seed % 2))
    found = calibrate(recorded.net, values, **OPTIONS)
    net, same = found.apply(recorded.net, values)
    assert faults_of(found) == {}
    assert found.model_tolerance == 0
    assert nets_equal(net, recorded.net)
    assert same.equals(values)


def test_each_kind_of_fault_is_learnt_within_its_uncertainty():
    recorded = recordings.steady().repeated(96)
    values, std = recorded.noisy(), recorded.net.measurement.std_dev
    small, backwards = flow(recorded, 2), flow(recorded, 6)
    (shifted,), (noisy,), (in_kw,) = (flow(recorded, k, "p", "to") for k in (4, 8, 0))
    values[small] *= 1.03
    values[backwards] *= -1
    values[shifted] += 2 * std[shifted]
    values[noisy] = recorded.noisy(1, scale=4)[noisy]
    values[in_kw] *= 1000
    values[3] -= 0.006
    values[8] *= 135
    before = copy.deepcopy((recorded.net, values))
    found = calibrate(recorded.net, values, **OPTIONS)
    expected = dict.fromkeys([*small, in_kw, 8], "gain") | dict.fromkeys(backwards, "polarity")
    assert faults_of(found) == expected | {shifted: "offset", 3: "offset", noisy: "noise"}
    true = pd.DataFrame({"gain": 1.0, "offset": 0.0, "std_dev": std})
    true.loc[[*small, *backwards, in_kw, 8], "gain"] = 1.03, 1.03, -1, -1, 1000, 135
    true.loc[[shifted, 3], "offset"] = 2 * std[shifted], -0.006
    true.loc[noisy, "std_dev"] *= 4
    for name in true:
        assert ((found.meters[name] - true[name]).abs() <= 4 * found.meters[f"{name}_std"]).all()
    assert found.meters.gain_std[small].max() < 0.005
    net, better = found.apply(recorded.net, values)
    assert not estimate_series(net, better, **OPTIONS).meters.flagged.gt(2).any()
    assert nets_equal(recorded.net, before[0])
    assert values.equals(before[1])


@pytest.mark.usefixtures("quiet")
@pytest.mark.parametrize("in_regions", [False, True])
def test_an_archive_becomes_nearly_as_good_as_with_sound_meters(in_regions, monkeypatch):
    if in_regions:
        sizes = {"largest_whole": 50, "region_core": 50, "region_meters": 90}
        for name, size in sizes.items():
            monkeypatch.setattr(regions, "_" * ("whole" not in name) + name.upper(), size)
    archive = recordings.archive("case_ieee30", snapshots=48, states=24)
    recorded = archive.recorded
    found = calibrate(recorded.net, archive.values, **OPTIONS)
    after = estimate_series(*found.apply(recorded.net, archive.values), **OPTIONS)
    oracle = estimate_series(archive.real, archive.clean, algorithm="wls", **OPTIONS)
    assert recorded.error(after) < 1.4 * recorded.error(oracle)
    is_named, is_faulty = found.meters.fault != "", archive.faults != ""
    assert (found.meters.fault == archive.faults)[is_faulty & found.meters.determined].all()
    assert (is_named & is_faulty).sum() >= 0.8 * is_faulty.sum()
    assert (is_named & ~is_faulty).sum() <= 2
    lines = found.branches[found.branches.element_type == "line"]
    real = archive.real.line.length_km / recorded.net.line.length_km
    assert 0.5 < np.std((lines.factor - real) / lines.factor_std) < 1.4
    assert 0.015 < found.model_tolerance < 0.045


def test_one_wrong_impedance_leaves_the_others_alone():
    recorded = recordings.steady()
    recorded.net.line.loc[2, "length_km"] *= 2
    recorded.net.trafo.loc[2, ["vk_percent", "vkr_percent"]] *= 0.9
    found = calibrate(recorded.net, recorded.noisy(), **OPTIONS)
    changed = found.branches.query("factor != 1")
    assert changed.iloc[:, :3].to_numpy().tolist() == [
        ["line", 2, "impedance"],
        ["trafo", 2, "impedance"],
    ]
    assert ((changed.factor - [0.5, 1 / 0.9]).abs() < 4 * changed.factor_std).all()
    assert found.apply(recorded.net, recorded.exact)[0].line.length_km[2] == pytest.approx(
        1, abs=0.01
    )


def test_noise_that_all_meters_share_is_no_fault_of_any():
    recorded = recordings.steady().repeated(48)
    found = calibrate(recorded.net, recorded.noisy(scale=0.5), **OPTIONS)
    assert faults_of(found) == {}
    assert np.allclose(found.meters.std_dev / recorded.net.measurement.std_dev, 0.5, rtol=0.1)


def test_what_the_data_cannot_determine_is_left_and_said():
    recorded = recordings.record(grids.flow(grids.radial(4)), 48)
    net = recorded.net
    pair, lone = flow(recorded, 0) + flow(recorded, 0, side="to"), flow(recorded, 2)
    kept = sorted([0, *pair, *flow(recorded, 1), *lone])
    net.measurement, values = net.measurement.loc[kept], recorded.noisy()[kept]
    values[pair[:2] + lone] *= 1.1
    found = calibrate(net, values, progress=False)
    assert faults_of(found) == {}
    assert (found.meters.gain == 1).all()
    assert not found.meters.determined.any()
    assert found.meters.remark[pair].str.startswith("one of row").all()
    assert (found.meters.gain_std[pair] > 0.05).all()
    assert (found.meters.remark[lone] == "the other readings barely check it").all()
    assert (found.branches.factor == 1).all()
    assert not found.branches.determined[1:].any()


@pytest.mark.parametrize("is_told", [False, True])
def test_a_switching_is_not_taken_for_a_fault_of_meters(is_told):
    def change(real, time):
        real.trafo.loc[0, "tap_pos"], real.line.loc[3, "in_service"] = -2, time < 10

    recorded = recordings.record(grids.shipped("case14"), 24, change)
    values = recorded.noisy()
    changes = {("line", "in_service"): pd.DataFrame({3: np.arange(24) < 10}, values.index)}
    found = calibrate(recorded.net, values, changes=changes if is_told else None, **OPTIONS)
    assert faults_of(found) == {}
    assert (found.branches.factor == 1).all()
    assert found.events.kind.tolist() == ["tap_position"] + ["really_open"] * (not is_told)
    net = found.apply(recorded.net, values)[0]
    assert (net.trafo.tap_pos[0], net.line.in_service[3]) == (-2, True)


def test_it_applies_to_other_days_by_name_and_blanks_what_is_frozen():
    recorded = recordings.steady().repeated(48)
    net, rows = recorded.net, flow(recorded, 2)
    net.measurement["name"] = [f"m{k}" for k in net.measurement.index]
    values = recorded.noisy().set_axis(net.measurement.name, axis=1)
    values.iloc[:, rows] *= 1.1
    values.iloc[10:24, 40], values.iloc[35:, 41] = values.iloc[9, 40], values.iloc[34, 41]
    found = calibrate(net, values[:24], **OPTIONS)
    assert found.meters.fault[40] == "frozen"
    better = found.apply(net, values.iloc[:, ::-1])[1]
    assert better.isna().sum().loc[lambda gaps: gaps > 0].to_dict() == {"m41": 13, "m40": 14}
    assert np.allclose(better[f"m{rows[0]}"], recorded.noisy()[rows[0]], rtol=0.01)
    net.measurement = net.measurement.drop(7)
    with pytest.raises(MeasurementError, match="Row 7 is in only one"):
        found.apply(net, values)


def test_too_few_snapshots_are_an_error_and_a_failed_one_is_not(capsys):
    recorded = recordings.steady()
    values = recorded.noisy()[:9].copy()
    with pytest.raises(MeasurementError, match="needs 8 snapshots or more, and values has 3"):
        calibrate(recorded.net, values[:3])
    values.iloc[2] = np.nan
    with pytest.warns(EstimationWarning, match="1 of 9 snapshots failed"):
        calibrate(recorded.net, values)
    assert "calibration: 100%" in capsys.readouterr().err
    values.iloc[4] = np.nan
    with pytest.raises(
        MeasurementError, match=r"only 7 can be estimated. Those at 2026-03-02 00:30"
    ):
        calibrate(recorded.net, values, progress=False)


@pytest.mark.filterwarnings(
    "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
)
def test_the_answers_are_the_same_on_workers_and_on_dask():
    from distributed import Client, LocalCluster

    recorded = recordings.steady().repeated(40)
    values = recorded.noisy()
    values[flow(recorded, 2)] *= 1.03
    one, two = (calibrate(recorded.net, values, n_jobs=n, **OPTIONS) for n in (1, 2))
    settings = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with (
        LocalCluster(n_workers=1, **settings) as cluster,
        Client(cluster),
        joblib.parallel_config("dask"),
    ):
        on_dask = calibrate(recorded.net, values, n_jobs=2, **OPTIONS)
    assert len(faults_of(one)) == 2
    assert one.meters.equals(two.meters)
    assert one.meters.equals(on_dask.meters)


def test_a_meter_that_was_repaired_gets_an_event_and_keeps_its_good_readings():
    recorded = recordings.steady().repeated(60)
    values, meter = recorded.noisy(), flow(recorded, 2)
    values.loc[values.index[:40], meter] *= 1.04
    found = calibrate(recorded.net, values, **OPTIONS)
    (event,) = found.events.itertuples()
    assert (event.measurements, event.start) == (meter, values.index[0])
    assert event.snapshots == pytest.approx(40, abs=2)
    assert found.apply(recorded.net, values)[1].iloc[42:].equals(values.iloc[42:])


def test_a_flat_load_and_a_faint_error_of_the_model_change_no_meter():
    model, real = grids.radial(6, unloaded=[1]), grids.radial(6, unloaded=[1])
    pp.create_load(real, 1, 0.0, 0.06)
    grids.add(grids.flow(real), "v", "bus", real.bus.index)
    grids.add(real, "p q", "bus", model.load.bus, std=0.01)
    grids.add(real, "p q", "line", 0, "from", std=0.01)
    model.measurement = rows = real.measurement
    values = pd.DataFrame(
        [simulate.add_noise(rows, k, scale=0.3).value for k in range(24)], range(24)
    )
    found = calibrate(model, values, **OPTIONS)
    assert (found.meters.gain == 1).all()
    assert found.branches.factor.between(0.8, 1.25).all()
