"""Each energy is divided by the length of its own interval, and no counter passes for power."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest

from pp_robust_se import MeasurementError, OptionError

pytestmark = pytest.mark.usefixtures("quiet")
START = pd.Timestamp("2026-03-02")


def rows(minutes, values):
    times = START + pd.to_timedelta(minutes, "min")
    return ["time,P [MWh]", *(f"{t},{v}" for t, v in zip(times, values, strict=True))]


def quarters(values):
    return rows(15 * np.arange(len(values)), values)


@pytest.mark.parametrize("zone", ["", "Z"])
def test_a_start_and_an_end_give_each_interval_its_length(read, zone):
    spans = [(0, 1), (1, 2), (2, 4), (4, 5), (5, 6)]
    lines = [f"2026-03-02 0{a}:00{zone},2026-03-02 0{b}:00{zone},{10 * (b - a)}" for a, b in spans]
    assert read("start,end,P [MWh]", *lines).P.tolist() == [10] * 5


@pytest.mark.parametrize("day", ["2026-03-29", "2026-10-25"])
@pytest.mark.parametrize("form", ["%Y-%m-%d %H:%M", "%Y-%m-%d %H:%M%z"])
@pytest.mark.parametrize("step", ["15min", "1h"])
@pytest.mark.parametrize("has_end", [True, False])
def test_the_change_of_clocks_changes_no_length(read, day, form, step, has_end):
    times = pd.date_range(day, periods=20, freq=step, tz="Europe/Berlin").strftime(form)
    lines = [f"{a},{f'{b},' * has_end}1" for a, b in pairwise(times)]
    found = read(f"start,{'end,' * has_end}P [MWh]", *lines)
    assert found.P.tolist() == pytest.approx([pd.Timedelta("1h") / pd.Timedelta(step)] * 19)


@pytest.mark.parametrize("lengths", [[60] * 2 + [15] * 8, [15] * 4 + [60] * 3 + [15] * 4])
@pytest.mark.parametrize("side", ["start", "end"])
def test_where_the_step_changes_the_caller_says_what_the_times_are(read, lengths, side):
    lengths = np.array([lengths[0], *lengths])
    lines = rows(lengths.cumsum() - lengths * (side == "start"), 10 * lengths / 60)
    with pytest.raises(MeasurementError, match=f"step of its times changes.* interval='{side}'"):
        read(*lines)
    assert read(*lines, interval=side).P.tolist() == pytest.approx([10] * len(lengths))


@pytest.mark.parametrize("interval", [None, "start", "end", "15min"])
def test_a_gap_makes_no_interval_longer(read, interval):
    found = read(*rows([0, 30, 45, 60, 240, 285, 300], [2.5] * 7), interval=interval)
    assert found.P.tolist() == [10] * 7


def test_blanks_between_energies_may_be_longer_intervals_or_lost_readings(read):
    lines = quarters([10, "", "", ""] * 3)
    with pytest.raises(MeasurementError, match="interval='15min'"):
        read(*lines)
    assert read(*lines, interval="start", max_age="0s").P.dropna().tolist() == [10] * 3
    assert read(*lines, interval="15min", max_age="0s").P.dropna().tolist() == [40] * 3


@pytest.mark.parametrize("interval", [None, "15min"])
@pytest.mark.parametrize("first", [0, 500_000])
@pytest.mark.parametrize("fault", ["none", 0, -1, 9e9, "Bad", "reset", "export"])
def test_a_counter_is_refused(read, interval, first, fault):
    counter = [*(first + np.random.default_rng(0).uniform(0, 500, 96).cumsum())]
    if fault == "reset":
        counter[40:] = [value - counter[40] for value in counter[40:]]
    elif fault == "export":
        counter = [-value for value in counter]
    elif fault != "none":
        counter[40] = counter[70] = fault
    with pytest.raises(MeasurementError, match="as on a counter"):
        read(*quarters(counter), interval=interval)


@pytest.mark.parametrize("values", [[1, 2, 3, 5, 8, 12, 15, 17], [100, 101, 102]])
def test_a_short_rise_is_read_once_the_caller_gives_its_interval(read, values):
    with pytest.raises(MeasurementError, match=r"as on a counter.* interval='15min'"):
        read(*quarters(values))
    assert read(*quarters(values), interval="15min").P.tolist() == [4 * value for value in values]


def test_a_day_of_sunshine_is_no_counter(read):
    energies = np.sin(np.linspace(-np.pi / 2, 3 * np.pi / 2, 96)).clip(0).round(3)
    np.testing.assert_allclose(read(*quarters(energies)).P, 4 * energies)


@pytest.mark.parametrize("interval", [15, "0s", "middle"])
def test_a_wrong_interval_is_named(read, interval):
    with pytest.raises(OptionError, match=r"^interval "):
        read(*quarters([1, 2]), interval=interval)
