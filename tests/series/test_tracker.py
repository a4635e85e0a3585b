import copy
import pickle

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

from pp_robust_se import MeasurementError, OptionError, Tracker, UnobservableError, estimate
from tests import grids, recordings

pytestmark = pytest.mark.usefixtures("quiet")
OPTIONS = {"zero_injection": "no_inj_bus"}


def follow(recorded, values, tracker=None, **options):
    """Return the tracker, its results, and the voltage errors as time × bus."""
    tracker = tracker or Tracker(recorded.net, **OPTIONS, **options)
    results, errors = [], []
    for time, row in values.iterrows():
        results.append(tracker.update(row, time))
        errors.append(np.abs(grids.phasors(tracker.net.res_bus_est) - recorded.voltages.loc[time]))
    return tracker, results, np.array(errors)


def spans(tracker, values):
    at = values.index.get_loc
    return [(e.kind, e.element, at(e.start), at(e.end)) for e in tracker.events.itertuples()]


def rms(errors):
    return np.sqrt(np.mean(errors**2))


def test_the_first_update_is_a_single_estimate_and_leaves_the_readings_alone():
    recorded = recordings.minutes()
    values, net = recorded.noisy(gross=0.03), recorded.net
    single, before = copy.deepcopy(net), net.measurement.copy()
    single.measurement["value"] = values.iloc[0]
    assert (
        Tracker(net, **OPTIONS).update(values.iloc[0], values.index[0]).bad
        == estimate(single, **OPTIONS).bad
    )
    for name in ("res_bus_est", "res_line_est", "res_bus_std_est"):
        pd.testing.assert_frame_equal(net[name], single[name], rtol=1e-3, atol=1e-5)
    assert net.measurement.equals(before)


def test_with_bus_powers_alone_it_beats_least_squares_on_sound_readings():
    recorded = recordings.minutes()
    on_branches = recorded.net.measurement.element_type != "bus"
    values, sound = recorded.noisy(gross=0.02), recorded.noisy()
    values[:5] = sound[:5]
    values.loc[:, on_branches] = sound.loc[:, on_branches] = np.nan
    ours, plain = follow(recorded, values)[2], follow(recorded, sound, algorithm="wls")[2]
    assert np.median(ours.max(axis=1)[5:] / plain.max(axis=1)[5:]) < 0.9


def test_a_load_that_jumps_is_followed_at_once_and_is_no_bad_data():
    def change(real, time):
        real.load.loc[1, "scaling"] *= 0.3 if time == 8 else 1.0

    recorded = recordings.minutes(12, change)
    tracker, results, errors = follow(recorded, recorded.noisy())
    assert not any(result.bad or result.findings for result in results[8:])
    assert errors[8:].max() < 2 * errors[:8].max()
    assert tracker.events.empty


def test_a_trip_is_followed_and_so_is_its_end():
    def change(real, time):
        real.line.loc[3, "in_service"] = not 4 <= time < 8

    recorded = recordings.minutes(12, change)
    tracker, results, errors = follow(recorded, values := recorded.noisy())
    assert spans(tracker, values) == [("really_open", 3, 4, 7)]
    assert not any(result.bad for result in results)
    assert errors.max() < 5e-3


def test_a_switching_that_is_logged_late_ends_its_event():
    def change(real, _):
        real.line.loc[3, "in_service"] = True

    recorded = recordings.minutes(10, change)
    recorded.net.line.loc[3, "in_service"] = False
    tracker, before, _ = follow(recorded, (values := recorded.noisy())[:5])
    recorded.net.line.loc[3, "in_service"] = True
    _, after, errors = follow(recorded, values[5:], tracker)
    assert [each.findings[0].kind for each in before] == ["really_closed"] * 5
    assert not any(each.findings for each in after)
    assert spans(tracker, values) == [("really_closed", 3, 0, 4)]
    assert errors.max() < 5e-3


def test_a_repaired_meter_is_taken_back():
    recorded = recordings.minutes()
    values, rows = recorded.noisy(), grids.rows(recorded.net, "p q", "line", 0, "from")
    values.iloc[5:15, rows] *= 1.5
    tracker, results, _ = follow(recorded, values)
    assert [rows[0] in result.bad for result in results] == [
        5 <= k < 15 for k in range(len(values))
    ]
    assert spans(tracker, values) == [("wrong_ratio", rows[0], 5, 14)]
    assert tracker.events.factor.item() == pytest.approx(1.5, rel=0.02)


def test_it_rides_through_silence_with_an_uncertainty_that_grows_and_covers():
    recorded = recordings.minutes()
    values, net = recorded.noisy(), recorded.net
    values[10:20] = np.nan
    tracker, stated = follow(recorded, values[:10])[0], []
    for time, row in values[10:].iterrows():
        assert tracker.update(row, time)
        off = np.angle(grids.phasors(net.res_bus_est) / recorded.voltages.loc[time], deg=True)
        assert (np.abs(off) <= 5 * net.res_bus_std_est.va_degree + 1e-9).all()
        stated.append(net.res_bus_std_est.va_degree.max())
    assert (np.diff(stated[:10]) > 0).all()
    assert stated[10] < stated[9]
    assert spans(tracker, values) == [("missing", 0, 10, 19)]


def test_after_a_long_gap_it_forgets_and_says_so():
    recorded = recordings.minutes()
    values, row = recorded.noisy(), grids.rows(recorded.net, "p", "line", 2, "from")[0]
    values[row] += 30
    tracker = follow(recorded, values[:6])[0]
    later = values.index[6] + pd.Timedelta(hours=5)
    with pytest.raises(UnobservableError):
        tracker.update(values.iloc[6] * np.nan, later)
    assert [each.kind for each in tracker.update(values.iloc[6], later).findings] == ["forgotten"]
    assert not tracker.update(values.iloc[7], later + pd.Timedelta(minutes=1)).findings
    assert spans(tracker, values) == [("bad_reading", row, 0, 5)]


def test_it_goes_on_when_rows_are_added_or_removed():
    recorded = recordings.minutes()
    values, net = recorded.noisy(), recorded.net
    values[3] += 0.1
    tracker = follow(recorded, values[:6])[0]
    net.measurement = net.measurement.drop(3)
    pp.create_load(net, 3, 0.0)
    _, results, errors = follow(recorded, values[6:9].drop(columns=3), tracker)
    assert [len(each.findings) for each in results] == [1, 0, 0]
    assert spans(tracker, values) == [("bad_reading", 3, 0, 5)]
    assert errors.max() < 5e-3


@pytest.mark.parametrize(
    ("spoil", "when", "error", "match"),
    [
        (lambda row: row, lambda t: t - pd.Timedelta(hours=1), OptionError, "must go forward"),
        (lambda row: row, lambda t: "soon", OptionError, "must be a timestamp"),
        (lambda row: row, lambda t: pd.NaT, OptionError, "must be a timestamp"),
        (lambda row: row, lambda t: t.tz_localize("UTC"), OptionError, "without a time zone"),
        (lambda row: row.to_numpy(), lambda t: t, OptionError, "must be a Series"),
        (lambda row: row.rename({4: 999}), lambda t: t, MeasurementError, "999"),
        (lambda row: dict(row) | {4: "high"}, lambda t: t, MeasurementError, "Entry 4 of values"),
    ],
)
def test_bad_input_leaves_it_as_it_was(spoil, when, error, match):
    recorded, other = recordings.minutes(), recordings.minutes()
    values = recorded.noisy()
    tracker = follow(recorded, values[:2])[0]
    with pytest.raises(error, match=match):
        tracker.update(spoil(values.iloc[2]), when(values.index[2]))
    assert np.array_equal(
        follow(recorded, values[2:4], tracker)[2], follow(other, values[:4])[2][2:]
    )


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", ["robust", "wls"])
def test_after_a_snapshot_of_garbage_the_next_one_works(algorithm):
    recorded = recordings.minutes()
    values = recorded.noisy()
    tracker = follow(recorded, values[:3], algorithm=algorithm, maximum_iterations=8)[0]
    garbage = values.iloc[3].sample(frac=1, random_state=0).set_axis(values.columns) * 30
    result = tracker.update(garbage, values.index[3])
    assert len(result.bad) > 30 if algorithm == "robust" else not result
    assert follow(recorded, values[4:6], tracker)[2].max() < 5e-3


@pytest.mark.slow
def test_its_memory_does_not_grow_with_the_updates():
    recorded = recordings.minutes()
    tracker, held = Tracker(recorded.net, **OPTIONS), []
    rows = recorded.repeated(192).noisy(gross=0.005)
    for second, (_, row) in enumerate(rows.iterrows()):
        tracker.update(row, 60 * second)
        if second % 64 == 63:
            held.append(len(pickle.dumps(tracker._past)))
    assert held[2] < held[0] + 5000
