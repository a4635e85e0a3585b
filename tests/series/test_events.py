import threading

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

from pp_robust_se import EstimationWarning, estimate, estimate_series
from tests import grids, recordings
from tests.recordings import OPTIONS

pytestmark = [pytest.mark.usefixtures("quiet"), pytest.mark.slow]


def spans(day):
    at = day.success.index.get_loc
    return [(e.kind, e.element, at(e.start), at(e.end)) for e in day.events.itertuples()]


def with_taps(positions, step_percent=4.0):
    net = grids.shipped("case14")
    net.trafo.loc[0, ["tap_pos", "tap_step_percent", "tap_min", "tap_max"]] = 0, step_percent, -9, 9

    def change(real, time):
        real.trafo.loc[0, "tap_pos"] = positions[time]

    return recordings.record(grids.flow(net), len(positions), change)


def oracle(recorded, values, key, frame):
    changes = {key: pd.DataFrame(frame, values.index)}
    return recorded.error(estimate_series(recorded.net, values, changes=changes, **OPTIONS))


def device(recorded, line, side="from"):
    return grids.rows(recorded.net, "p q", "line", line, side)


def test_each_position_of_a_tap_is_one_event_and_no_meter_is_blamed():
    positions = [0] * 4 + [1] * 5 + [2] * 4 + [0] * 3
    recorded = with_taps(positions)
    values = recorded.noisy()
    with pytest.warns(EstimationWarning, match="Trafo 0 was at tap 1 from 2026-03-02 01:00 to"):
        day = estimate_series(recorded.net, values, **OPTIONS)
    assert spans(day) == [("tap_position", 0, 4, 8), ("tap_position", 0, 9, 12)]
    assert day.events.tap_pos.tolist() == [1, 2]
    assert day.events.applied.all()
    assert day.bad.to_numpy().sum() <= 1
    told = oracle(recorded, values, ("trafo", "tap_pos"), {0: positions})
    assert recorded.error(day) == pytest.approx(told, rel=1e-3)


@pytest.mark.parametrize("seed", range(3))
def test_a_step_too_small_for_most_snapshots_is_settled_by_all(seed):
    positions = [0] * 12 + [1] * 28
    recorded = with_taps(positions, step_percent=0.25)
    values = recorded.noisy(seed)
    alone = 0
    for _, row in values[12:].iterrows():
        recorded.net.measurement["value"] = row
        alone += any(
            f.applied for f in estimate(recorded.net, zero_injection="no_inj_bus").findings
        )
    day = estimate_series(recorded.net, values, **OPTIONS)
    ((kind, element, first, last),) = spans(day)
    assert alone < 14
    assert (kind, element, last, day.events.tap_pos[0]) == ("tap_position", 0, 39, 1)
    assert abs(first - 12) <= 1
    assert day.events.applied.all()


def test_without_mending_the_event_is_only_reported():
    recorded = with_taps([0] * 3 + [2] * 5)
    day = estimate_series(recorded.net, recorded.noisy(), mend_model=False, **OPTIONS)
    of_model = day.events[day.events.kind == "tap_position"]
    assert spans(day) == [("tap_position", 0, 3, 7)]
    assert "do not allow for that" in of_model.message.item()
    assert not of_model.applied.item()
    assert day.bad[3:].any(axis=1).all()


@pytest.mark.parametrize("is_closed", [True, False])
def test_a_switching_is_followed_even_for_one_snapshot(is_closed):
    net = grids.shipped("case14")
    grids.flow(net)
    is_wrong = np.isin(np.arange(12), [2, 5, 6, 7, 9, 10, 11])

    def change(real, time):
        real.line.loc[3, "in_service"] = is_closed != is_wrong[time]

    recorded = recordings.record(net, 12, change)
    recorded.net.line.loc[3, "in_service"] = is_closed
    day = estimate_series(recorded.net, recorded.exact, **OPTIONS)
    kind = "really_open" if is_closed else "really_closed"
    assert spans(day) == [(kind, 3, 2, 2), (kind, 3, 5, 7), (kind, 3, 9, 11)]
    assert np.allclose(grids.phasors(day), recorded.voltages, atol=1e-6)


def test_a_wrong_impedance_gets_one_factor():
    recorded = recordings.steady()
    recorded.net.line.loc[2, "length_km"] *= 2
    day = estimate_series(recorded.net, recorded.noisy(), **OPTIONS)
    assert spans(day) == [("impedance", 2, 0, 23)]
    assert day.events.factor.item() == pytest.approx(0.5, rel=0.03)


def test_an_impedance_cannot_be_wrong_for_one_snapshot():
    def change(real, time):
        real.line.loc[2, "length_km"] = 2.0 if time == 4 else 1.0

    recorded = recordings.record(grids.shipped("case14"), 8, change)
    values = recorded.noisy()
    assert spans(estimate_series(recorded.net, values[4:5], **OPTIONS)) == [("impedance", 2, 0, 0)]
    day = estimate_series(recorded.net, values, model_tolerance=0, **OPTIONS)
    assert "impedance" not in day.events.kind.tolist()
    assert day.bad.iloc[4].any()


def test_one_voltmeter_above_a_tap_leaves_it_ambiguous_however_long():
    net = grids.radial()
    top = pp.create_bus(net, 110.0)
    net.ext_grid["bus"] = top
    pp.create_transformer(net, top, 0, "25 MVA 110/20 kV")
    recorded = recordings.record(grids.flow(net), 30)
    values = recorded.noisy()
    values[grids.rows(recorded.net, "v", "bus", top)] += 0.031
    day = estimate_series(recorded.net, values, **OPTIONS)
    tap = day.events[day.events.kind == "tap_position"]
    assert tap.ambiguous.tolist() == [True]
    assert 0.1 < tap.probability.item() < 0.9
    assert "v at bus 5 was wrong" in tap.message.iloc[0]


@pytest.mark.parametrize(
    ("kind", "factor"), [("reversed", -1.0), ("dead", 0.0), ("wrong_ratio", 1.5), ("swapped", None)]
)
def test_a_failed_device_is_one_event(kind, factor):
    recorded = recordings.steady()
    values, rows, when = recorded.noisy(), device(recorded, 2), recorded.exact.index[6:18]
    if factor is None:
        rows += device(recorded, 4)
        values.loc[when, rows] = np.roll(values.loc[when, rows], 2, axis=1)
    else:
        values.loc[when, rows] *= factor
    day = estimate_series(recorded.net, values, **OPTIONS)
    assert spans(day) == [(kind, rows[0], 6, 17)]
    assert day.events.measurements.item() == rows
    assert day.bad[rows[0]].tolist() == values.index.isin(when).tolist()
    assert recorded.error(day) < 1.2 * recorded.error(
        estimate_series(recorded.net, recorded.noisy(), **OPTIONS)
    )


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("count", [1, 2])
def test_the_series_tells_one_reversed_reading_from_a_reversed_device(count, seed):
    recorded = recordings.steady().repeated(72)
    rows = device(recorded, 2)
    # Q is within its noise, so no one snapshot shows its sign.
    recorded.net.measurement.loc[rows[1], "std_dev"] = 1.5 * recorded.exact[rows[1]].abs().mean()
    values = recorded.noisy(seed)
    values[rows[:count]] *= -1
    day = estimate_series(recorded.net, values, **OPTIONS)
    assert day.events.query("applied and snapshots == 72").measurements.tolist() == [rows[:count]]


def test_a_lasting_error_is_an_event_and_scattered_ones_are_not():
    recorded = recordings.steady().repeated(96)
    values = recorded.noisy(gross=0.02)
    values.iloc[40:, 5] += 0.05
    assert spans(estimate_series(recorded.net, values, **OPTIONS)) == [("bad_reading", 5, 40, 95)]


def test_a_frozen_substation_is_one_event_even_where_it_is_nearly_right():
    recorded = recordings.steady()
    values, rows = recorded.noisy(), grids.rows(recorded.net, "v p q", "bus", 9)
    values.iloc[12:, rows] = values.iloc[11, rows]
    values.iloc[15, rows] = np.nan
    day = estimate_series(recorded.net, values, **OPTIONS)
    assert spans(day) == [("frozen", rows[0], 12, 23)]
    assert (
        day.meters.loc[rows, ["flagged", "usual_cause"]].to_numpy().tolist()
        == [[11, "frozen value"]] * 3
    )


def test_repeats_that_are_right_are_not_frozen():
    recorded = recordings.steady().repeated(72)
    values = recorded.exact.copy()  # with the constant voltages of the generators
    voltmeters = grids.rows(recorded.net, "v", "bus")
    values[voltmeters] = values[voltmeters].round(2)
    day = estimate_series(recorded.net, values, **OPTIONS)
    assert day.events.empty
    assert not day.bad.any(axis=None)


def test_a_meter_frozen_all_along_is_found_by_the_others():
    recorded = recordings.steady()
    values, row = recorded.noisy(), device(recorded, 0)[0]
    values[row] = values[row].mean()
    assert spans(estimate_series(recorded.net, values, **OPTIONS)) == [("frozen", row, 1, 23)]


def test_frozen_values_stay_in_use_where_nothing_else_is_left():
    recorded = recordings.steady()
    values = recorded.noisy()
    values.iloc[12:] = values.iloc[11]
    day = estimate_series(recorded.net, values, **OPTIONS)
    assert day
    assert spans(day)[0] == ("frozen", 0, 12, 23)
    assert not day.events.applied[0]


def test_impedances_that_are_all_off_get_one_tolerance():
    recorded = recordings.steady("case_ieee30", 12)
    recorded.net.line["length_km"] *= np.exp(0.1 * np.random.default_rng(0).standard_normal(34))
    with pytest.warns(EstimationWarning, match="^The impedances are off by about"):
        day = estimate_series(recorded.net, recorded.noisy(), **OPTIONS)
    assert day.bad.to_numpy().sum() <= 3


def test_a_wrong_convention_is_one_event():
    recorded = recordings.steady(snapshots=6)
    values = recorded.noisy()
    values[grids.rows(recorded.net, "p q", "bus")] *= -1
    assert spans(estimate_series(recorded.net, values, **OPTIONS)) == [("convention", None, 0, 5)]


def test_the_events_do_not_depend_on_the_workers():
    recorded = with_taps([0] * 12 + [1] * 28, step_percent=0.25)
    recorded.net.controller.loc[0, "object"] = threading.Lock()  # which cannot be pickled
    values = recorded.noisy(gross=0.01)
    (row,) = grids.rows(recorded.net, "p", "line", 2, "from")
    values.iloc[20:, row] = values.iloc[19, row]
    one, two = (estimate_series(recorded.net, values, n_jobs=n, **OPTIONS) for n in (1, 2))
    assert len(one.events) == 2
    for name in ("vm_pu", "va_degree", "bad", "events", "meters"):
        assert getattr(one, name).equals(getattr(two, name))


def test_more_noise_for_a_while_is_an_event():
    recorded = recordings.steady("case_ieee30")
    values, voltmeters = recorded.noisy(), grids.rows(recorded.net, "v", "bus")
    values.loc[values.index[8:], voltmeters] = recorded.noisy(1, scale=4).iloc[8:][voltmeters]
    day = estimate_series(recorded.net, values, **OPTIONS)
    assert spans(day) == [("noise", None, 8, 23)]
    assert day.events.factor[0] == pytest.approx(4, rel=0.2)
