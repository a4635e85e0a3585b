"""A column of times for each meter, a row for each day, and the times of a workbook."""

import datetime

import numpy as np
import pandas as pd
import pytest
from openpyxl.utils.datetime import MAC_EPOCH

from pp_robust_se import MeasurementError
from pp_robust_se.files import read_series

pytestmark = pytest.mark.usefixtures("quiet")
T0, T1, T2 = "2026-03-14 10:00", "2026-03-14 10:15", "2026-03-14 10:30"
D0, D1, D2 = (time.replace(" ", ",") for time in (T0, T1, T2))


@pytest.mark.parametrize(
    "lines",
    [
        ["time,N,time,S", f"{T0},1,{T1},4", f"{T1},2,{T2},5", f"{T2},3,,"],
        ["time,N,,time,S", f"{T0},1,,,", f"{T1},2,,{T1},4", f"{T2},3,,{T2},5"],
        ["time,N,time,S", f",,{T1},4", f"{T0},1,{T2},5", f"{T1},2,,", f"{T2},3,,"],
        ["N,N time,S,S time", f"1,{T0},4,{T1}", f"2,{T1},5,{T2}", f"3,{T2},,"],
        ["Date,Time,N,Date,Time,S", f"{D0},1,{D1},4", f"{D1},2,{D2},5", f"{D2},3,,,"],
        [
            "time,N,Status,time,S [MWh],Status",
            f"{T0},1,ok,{T0},9,bad",
            f"{T1},2,ok,{T1},1,ok",
            f"{T2},3,ok,{T2},1.25,ok",
        ],
    ],
)
def test_each_meter_may_have_its_own_times(read, lines):
    found = read(*lines)
    assert found.index.tolist() == [*map(pd.Timestamp, (T0, T1, T2))]
    assert found.fillna(0).to_dict("list") == {"N": [1, 2, 3], "S": [0, 4, 5]}


@pytest.mark.parametrize(
    "lines",
    [["Date,N,Time,S", "2026-03-14,1,10:00,2"], ["start,N,end,S", f"{T0},1,{T1},2"]],
)
def test_the_two_parts_of_one_time_may_stand_apart(read, lines):
    assert read(*lines).loc[T0].tolist() == [1, 2]


@pytest.mark.parametrize(
    ("lines", "columns"),
    [
        (["time,N,sent,S,stored", f"{T0},1,{T1},2,{T2}"], {"time": "time"}),
        (["time,N,S,edited", f"{T0},1,2,", f"{T1},1,2,{T2}"], {"ignore": "edited"}),
    ],
)
def test_times_that_belong_to_no_clear_values_are_refused(read, lines, columns):
    with pytest.raises(MeasurementError, match=f"columns={columns}"):
        read(*lines)
    assert read(*lines, columns=columns).loc[T0].tolist() == [1, 2]


@pytest.mark.parametrize(
    ("clocks", "first"),
    [
        ("00:00,06:00,12:00,18:00", "00:00"),
        ("06:00,12:00,18:00,24:00", "06:00"),
        ("06:00,12:00,18:00,00:00", "06:00"),
        ("00:00-06:00,06:00-12:00,12:00-18:00,18:00-00:00", "00:00"),
    ],
)
@pytest.mark.parametrize("step", [1, -1])
def test_a_row_for_each_day(read, clocks, first, step):
    days = ["16.03.2026,6,12,6,18", "17.03.2026,12,6,24,6"][::step]
    found = read("Energy in MWh", f"day,{clocks}", *days)
    assert found.index.tolist() == [*pd.date_range(f"2026-03-16 {first}", periods=8, freq="6h")]
    assert found.to_dict("list") == {"value": [1, 2, 1, 3, 2, 1, 4, 1]}


@pytest.mark.parametrize(
    "header",
    [
        ["day,00:00 [MWh],08:00 [MWh],16:00 [MWh]"],
        ["Energy in MWh", "day,00:00,08:00,16:00", "-,-,-,-"],
        ["day,00:00,08:00,16:00", ",MWh,MWh,MWh"],
    ],
)
def test_the_columns_of_a_day_may_have_a_unit(read, header):
    assert read(*header, "2026-03-16,8,24,16").to_dict("list") == {"value": [1, 3, 2]}


@pytest.mark.parametrize("form", ["{}", "H{:02}"])
def test_numbered_columns_are_intervals_or_meters_as_the_caller_says(read, form):
    hours = range(1, 25)
    lines = ",".join(["day", *map(form.format, hours)]), ",".join(["2026-03-16", *map(str, hours)])
    with pytest.raises(MeasurementError, match=r"interval='1h'.* columns=\{'time': 'day'\}"):
        read(*lines)
    assert read(*lines, interval="1h").value["2026-03-16 23:00"] == 24
    assert read(*lines, columns={"time": "day"}).shape == (1, 24)


def test_days_may_be_serial_dates_and_a_title_may_list_clock_times(read):
    assert read("day,00:00,08:00,16:00", "46097,1,2,3").value["2026-03-16 08:00"] == 2
    assert read("Shifts,06:00,14:00,22:00", "time,P", f"{T0},1").P[T0] == 1


def test_a_row_for_each_meter_and_day(read):
    header = "meter,date,00:00,08:00,16:00,unit,quality,Total"
    rows = "N,2026-03-16,1,2,3,MW,ok,6", "S,2026-03-16,4000,,6000,kW,ok,1e4"
    with pytest.raises(MeasurementError, match="'Total' is not understood"):
        read(header, *rows)
    found = read(header, *rows, columns={"ignore": "Total"})
    assert found.fillna(0).to_dict("list") == {"N": [1, 2, 3], "S": [4, 0, 6]}


@pytest.mark.parametrize("form", ["[h]:mm", "h:mm"])
@pytest.mark.parametrize("epoch", [None, MAC_EPOCH])
def test_excels_24_00_closes_the_day(workbook, form, epoch):
    rows = [[datetime.date(2026, 3, 2), k / 96, 1.5] for k in (95, 96)]
    found = read_series(workbook([["Date", "Time", "P"], *rows], epoch, B=form))
    assert found.index.tolist() == [pd.Timestamp("2026-03-02 23:45"), pd.Timestamp("2026-03-03")]


@pytest.mark.parametrize("rate", [50, 60, 120])
def test_excels_milliseconds_are_kept(workbook, rate):
    times = pd.Timestamp(T0) + pd.to_timedelta(np.arange(6) / rate, "s")
    found = read_series(workbook([["Time", "P"], *([time, 1.5] for time in times)]))
    assert abs(found.index - times).max() <= pd.Timedelta("1ms")


def test_times_that_were_filled_down_lose_their_drift(workbook):
    times = pd.date_range(T0, periods=4, freq="15min")
    drifted = times - pd.to_timedelta([0, 2, 4, 6], "ms")
    found = read_series(workbook([["Time", "P"], *([time, 1.5] for time in drifted)]))
    assert found.index.tolist() == times.tolist()


def test_serial_dates_count_from_the_workbooks_own_first_day(workbook):
    path = workbook([["Date", "P"], [44621.25, 1.5], [44621.5, 2.5]], MAC_EPOCH)
    assert read_series(path).index[0] == pd.Timestamp("2026-03-02 06:00")
