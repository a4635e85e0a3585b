import datetime
import tracemalloc

import numpy as np
import openpyxl
import pandas as pd
import pytest

from pp_robust_se import EstimationWarning, MeasurementError, OptionError
from pp_robust_se.files import read_series, sheets

T0, T1, T2 = "2026-03-02 10:00", "2026-03-02 10:15", "2026-03-02 10:30"


def column(*cells, separator=";"):
    rows = zip((T0, T1, T2), cells, strict=False)
    return "".join(f"{a}{separator}{b}\n" for a, b in [("time", "a"), *rows])


def at_times(*times):
    return "time;a\n" + "".join(f"{time};{k}\n" for k, time in enumerate(times))


@pytest.mark.parametrize(
    ("cells", "options", "expected"),
    [
        (["1,234", "0,5"], {}, [1.234, 0.5]),
        (["1.234", "0.5"], {}, [1.234, 0.5]),
        (["1.234", "2.000,5"], {}, [1234, 2000.5]),
        (["1,234", "-2,000,000"], {}, [1234, -2e6]),
        (["1 234,5", "1'000", "−2,5E-1"], {}, [1234.5, 1000, -0.25]),
        (["0,5", "0.7"], {}, [0.5, 0.7]),
        (["1,234"], {"decimal": ","}, [1.234]),
        (["1,234"], {"decimal": "."}, [1234]),
    ],
)
def test_numbers(saved, cells, options, expected):
    assert read_series(saved(column(*cells)), **options).a.tolist() == expected


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("02.03.2026", "2026-03-02"),
        ("13/03/2026 7:05", "2026-03-13 07:05"),
        ("3/13/26 12:05 AM", "2026-03-13 00:05"),
        ("03/03/2026 24:00", "2026-03-04"),
        ("Mon, 2 March 2026 10:00:01.5", "2026-03-02 10:00:01.5"),
        ("March 2, 2026 1:00 PM", "2026-03-02 13:00"),
        ("2026-03-02T10:00:00Z", "2026-03-02 10:00+00:00"),
        ("2026-03-02 10:00-03:30", "2026-03-02 10:00-03:30"),
        ("02.07.2026 10:00 MESZ", "2026-07-02 10:00+02:00"),
    ],
)
def test_times(saved, text, expected):
    assert str(read_series(saved(at_times(text))).index[0]) == str(pd.Timestamp(expected))


@pytest.mark.parametrize(("dayfirst", "month"), [(True, 3), (False, 2)])
def test_dayfirst_settles_the_order(saved, dayfirst, month):
    assert read_series(saved(at_times("02/03/2026")), dayfirst=dayfirst).index.month == month


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        (column("7", "1,234"), "line 3: '1,234' may be 1.234 or 1234. Pass decimal=','"),
        (column("1.234"), "line 2: '1.234' may be"),
        (column("0.5", '"1,234"', separator=","), "line 3: '1,234' may be"),
        (column("0.5", "1,5", separator=","), "line 3: a cell stands beyond"),
        (column("0.5", "12.5 MW"), "line 3: '12.5 MW' is not a number"),
        (column("0.5", "1.2.3"), "line 3: '1.2.3' is not a number"),
        (column("0.5", '"1', "2"), "Check its quotes"),
        (
            at_times("03/03/2026", "02/03/2026"),
            "line 3: .* 02 March 2026 or 03 February 2026. Pass",
        ),
        (at_times("13/03/2026", "03/14/2026"), "line 3: .* is no date with the day first"),
        (at_times(T0, "2026-02-30 10:00"), "line 3: .* is no date"),
        (at_times(T0, "2026-03-02 25:00"), "line 3: .* is no time of day"),
        (at_times(T0, "Total"), "line 3: 'Total' is not a time"),
        (at_times("", T0), "line 2: '' is not a time"),
        (at_times(f"{T0}Z", T1), "line 3: .* has no zone"),
        (at_times(f"{T0} CST"), "line 2: .* zone that is unclear"),
        (f"time,a,a\n{T0},1,2\n", "line 1: the name 'a' is repeated"),
        (f"time,a,,b\n{T0},1,2,3\n", "line 1: column 3 has no header"),
        (f"time,a,b\n{T0},1,2\n{T1},1", "line 3: it is cut off"),
        (f"time,name,value\n{T0},a,1\n{T0},a,2\n", "line 3: 'a' is repeated .* line 2"),
        (f"time,name,value\n{T0},a,1\n{T0},,2\n", "line 3: the name is missing"),
        (f"{T0},1,2\n{T1},3,4\n", "no table with a column of times"),
        ("a,b\n1.5,2.5\n", "no table with a column of times"),
        ("", "It is empty"),
        (b"\0" * 100, "neither text nor"),
        (b"PK\x03\x04...", "neither text nor"),
        (column("0.5", "(1.5)"), "line 3: '.1.5.' is not a number"),
        (f"time,a,b\n{T0},1,2.5-\n", "line 2: '2.5-' is not a number"),
        (f"time,a\n{T0},1\n{T0},2\n", "line 3: 'the time' is repeated"),
        (f"time,sent,a\n{T0},{T0}:07,1\n{T1},{T1}:02,2\n", "different times.* columns="),
        (f"time,name,value,unit\n{T0},a,1,PS\n", "line 2: the unit 'PS' is not known"),
        (f"time,a\n,kV\n{T0},20\n", "the unit 'kV' needs .* net=net"),
        (f"time,a [kWh]\n{T0},20\n", "is an energy"),
        ("time,a [kWh]\n" + "".join(f"0{k}:00,{900 + k}\n" for k in range(5)), "a counter"),
        (f"time,a,quality\n{T0},1,0\n{T1},2,1\n", r"'0' \(1\), '1' \(1\).* good="),
        (f"time,name,value,origin\n{T0},a,1,meter\n{T1},a,2,typed\n", "'origin' is not understood"),
        (f"time,site,kind,value\n{T0},a,P,1\n{T0},b,Q,2\n", "any of 'site', 'kind'"),
        (f"time,name,value\n{T0},a,1\n{T0}:01,b,2\n", "every='15min' and max_age"),
        (at_times("26-03-31 10:00"), "26 March 2031 or 31 March 2026"),
        pytest.param("1," * 5 * 10**6, "no line break", id="one long line"),
    ],
)
def test_what_is_unclear_is_refused_by_its_line(saved, text, complaint):
    with pytest.raises(MeasurementError, match=complaint):
        read_series(saved(text))


@pytest.mark.parametrize(
    "options",
    [
        {"decimal": ";"},
        {"dayfirst": "yes"},
        {"sheet": "a"},
        {"every": 15},
        {"columns": {"time": "b"}},
    ],
)
def test_a_wrong_option_is_named(saved, options):
    with pytest.raises(OptionError, match=next(iter(options))):
        read_series(saved(column("1")), **options)


def test_status_words_are_missing_and_counted_once(saved):
    rows = [f"{T0},Bad,I/O Timeout,1", f"{T1},Bad,[-11059] No Good Data,", f"{T2},#DIV/0!,2,NaN"]
    with pytest.warns(EstimationWarning, match=r"^5 readings .* 'Bad' \(2\)") as caught:
        found = read_series(saved("\n".join(["time,a,b,c", *rows])))
    assert len(caught) == 1
    assert found.stack().tolist() == [1, 2]


def test_a_long_table_with_units_and_quality(saved):
    rows = ["Tag,Quality,Timestamp,Value,Unit", f"a,Good,{T0},1500,kW", f"a,Bad Input,{T1},0,kW"]
    with pytest.warns(EstimationWarning, match="converted|Bad Input") as caught:
        found = read_series(saved("\n".join(rows)))
    assert len(caught) == 2
    np.testing.assert_array_equal(found.a, [1.5, np.nan])


@pytest.mark.parametrize(
    "text",
    [
        "Datum;Uhrzeit;a\n02.03.2026;10:00;1\n02.03.2026;10:15;2\n",
        f"sep=;\n,a\n{T0},1\n{T1},2\nEnd of export\n",
        f"time,a,Remarks\n{T0},1,checked\n{T1},2,\n",
        f",time,a\n0,{T0},1\n1,{T1},2\n",
        f"when,site,value\n{T0},a,1\n{T1},a,2\n{T1},a,2\n",
        f"time,a\nTime of day,Feeder A\n{T1},2\n\ufefftime,a\n{T0},1\n",
        f'time | a\n-----|--\n{T0} | "1" \n# checked\n{T1} | 2',
    ],
)
@pytest.mark.filterwarnings("ignore:.*passed over")
def test_other_layouts(saved, text):
    assert read_series(saved(text)).to_dict() == {"a": {pd.Timestamp(T0): 1, pd.Timestamp(T1): 2}}


def test_time_steps_stay_numbers(saved):
    assert read_series(saved("time_step,7,8\n0,1,2\n1,3,4\n")).loc[1, "8"] == 4


@pytest.mark.parametrize("form", ["wide", "long", "newest first", "with offsets"])
def test_the_change_of_clocks_keeps_its_order(saved, form):
    times = pd.date_range("2026-10-25 01:30", periods=7, freq="30min", tz="Europe/Berlin")
    times = times if form == "with offsets" else times.tz_localize(None)
    table = pd.DataFrame({"time": times, "a": range(7), "b": range(7)})
    table = table if form == "wide" else table.melt("time", var_name="name")
    found = read_series(saved(table[:: -1 if form == "newest first" else 1].to_csv(index=False)))
    assert found.index.tolist() == times.tolist()
    assert found.a.tolist() == found.b.tolist() == [*range(7)]


@pytest.mark.parametrize(
    ("name", "encoding"),
    [("Подстанция Южная", "cp1251"), ("Łódź Północ", "cp1250"), ("東京変電所", "cp932")],
)
def test_another_code_page_takes_its_name(saved, name, encoding):
    assert read_series(saved(f"time;{name}\n{T0};1\n", encoding), encoding=encoding).columns == [
        name
    ]


def test_a_workbook_with_notes_dates_and_a_stray_cell(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "export.xlsx"
    book.active["XFD1048576"] = "notes"
    for title in ("Monday", "Tuesday"):
        sheet = book.create_sheet(title)
        sheet.append(["Date", "Time", "a", "b"])
        sheet.append([datetime.date(2026, 3, 2), datetime.time(10), 1.234, "0,5"])
    book.save(path)
    with pytest.raises(OptionError, match=r"Monday, Tuesday.* sheet="):
        read_series(path)
    assert read_series(path, sheet="Monday").loc[T0].tolist() == [1.234, 0.5]


def test_a_file_beyond_the_limit_is_refused_unread(saved, monkeypatch):
    monkeypatch.setattr(sheets, "LARGEST_FILE", 10)
    with pytest.raises(MeasurementError, match="too large"):
        read_series(saved(column("1")))


def test_meters_that_share_no_times_are_refused_before_the_table_is_made(saved):
    times = pd.date_range(T0, periods=4000, freq="s")
    table = pd.DataFrame({"time": times, "name": range(4000), "value": 1})
    with pytest.raises(MeasurementError, match="mostly empty"):
        read_series(saved(table.to_csv(index=False)))


def test_memory_follows_the_numbers_and_not_their_text(saved, monkeypatch):
    monkeypatch.setattr(sheets, "_HEAD_BYTES", 2**15)
    times = pd.date_range(T0, periods=500, freq="15min")
    path = saved(pd.DataFrame(np.random.default_rng(0).random((500, 400)), times).to_csv())
    tracemalloc.start()
    found = read_series(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * found.to_numpy().nbytes
