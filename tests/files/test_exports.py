"""Units, marks of quality and times, as historians and meters write them."""

import numpy as np
import pandas as pd
import pytest

from pp_robust_se import EstimationWarning, MeasurementError, estimate, estimate_series
from pp_robust_se.files import read_measurements, read_series, sheets
from pp_robust_se.files.changes import read_changes
from tests import grids

pytestmark = pytest.mark.usefixtures("quiet")
T0, T1, T2 = "2026-03-14 23:30", "2026-03-14 23:45", "2026-03-15 00:00"
NAN = np.nan


@pytest.mark.parametrize(
    "lines",
    [
        ["time,P [kW]", f"{T0},1000", f"{T1},2000"],
        ["time,P in kW", f"{T0},1000", f"{T1},2000"],
        ["time,P", "Unit,kW", f"{T0},1000", f"{T1},2000"],
        [",kW", "time,P", f"{T0},1000", f"{T1},2000"],
        ["All values in kW", "time,P", f"{T0},1000", f"{T1},2000"],
        ["time,P,UOM", f"{T0},1000,kW", f"{T1},2,MW"],
        ["time,name,value (W)", f"{T0},P,1e6", f"{T1},P,2e6"],
        [
            "when,what,how much,in",
            f"{T0},P,1000,kW",
            f"{T1},P,2000,kW",
            f"{T1},Q,1,kW",
            f"{T0},Q,1,kW",
        ],
        [
            "time,name,value,unit",
            f"{T0},P,250,kWh",
            f"{T1},P,0.5,MWh",
            f"{T0},Q,1,MWh",
            f"{T1},Q,1,MWh",
        ],
        ["Datum;Von;Bis;P [MWh]", "14.03.2026;23:30;23:45;0,25", "14.03.2026;23:45;00:00;0,5"],
        ["MTU,P [MWh]", f"{T0} - {T1},0.25", f"{T1} - {T2},0.5"],
        ["time,P,Busbar 110 kV", f"{T0},1,1", f"{T1},2,1"],
    ],
)
def test_a_unit_counts_wherever_it_stands(read, lines):
    found = read(*lines)
    assert found.P.tolist() == pytest.approx([1, 2])
    assert found.index.tolist() == [pd.Timestamp(T0), pd.Timestamp(T1)]


def test_each_meter_has_its_own_interval(read):
    hourly = [f"2026-03-14 0{hour}:00,slow,3,MWh" for hour in range(3)]
    often = [f"2026-03-14 0{k // 2}:{k % 2 * 3}0,fast,3,MWh" for k in range(5)]
    assert read("time,name,value,unit", *hourly, *often).iloc[0].tolist() == [3, 6]


def test_the_net_turns_volts_into_pu_and_checks_each_unit(read, net):
    assert read("time,v0,v1", ",kV,V", f"{T0},20.4,20600", net=net).iloc[
        0
    ].tolist() == pytest.approx([1.02, 1.03])
    with pytest.raises(MeasurementError, match="does not fit the measurement_type"):
        read("time,v0", ",MW", f"{T0},1", net=net)
    net.measurement["phase"] = "a"
    assert read("time,v0 [kV]", f"{T0},{20 / 3**0.5}", net=net).v0.iloc[0] == pytest.approx(1)


@pytest.mark.parametrize("options", [{}, {"algorithm": "irwls", "estimator": "wls"}])
@pytest.mark.filterwarnings("ignore")
def test_the_table_of_a_net_may_have_units(net, options):
    estimate(net, **options)
    voltages, account, table = net.res_bus_est, net.res_measurement_est, net.measurement
    table["unit"] = table.measurement_type.map({"v": "kV", "p": "kW", "q": None})
    factor = table.measurement_type.map({"v": 20.0, "p": 1e3, "q": 1.0})
    table[["value", "std_dev"]] = table[["value", "std_dev"]].mul(factor, axis=0)
    assert estimate(net, **options)
    pd.testing.assert_frame_equal(net.res_bus_est, voltages, atol=1e-4)
    np.testing.assert_allclose(
        net.res_measurement_est.value_est / factor, account.value_est, atol=1e-4
    )
    table.loc[0, "unit"] = "kW"
    with pytest.raises(MeasurementError, match="a unit that is not of its type in row 0"):
        estimate(net)


def test_a_series_is_read_into_the_units_of_its_meters(read, net):
    row = grids.rows(net, "p", "line")[0]
    net.measurement["unit"] = np.where(net.measurement.index == row, "kW", "")
    lines = f"time,p{row} [MW]", f"{T0},2"
    assert read(*lines, net=net).iloc[0, 0] == pytest.approx(2000)
    with pytest.raises(MeasurementError, match="pass net=net"):
        estimate_series(net, read(*lines))


def test_measurements_with_units_shares_and_marks(saved, net):
    lines = ["type,element_type,element,value,std_dev,UOM,Status", "v,bus,1,20.4,0.5%,kV,ok"]
    lines += ["p,bus,1,-1500,20,kW,Good", "p,bus,2,0,2 %,kW,Good", "p,bus,3,0,1,kW,no link"]
    found = read_measurements(saved("\n".join(lines)), net=net)
    np.testing.assert_allclose(found.value, [1.02, -1.5, 0, NAN])
    np.testing.assert_allclose(found.std_dev, [0.0051, 0.02, 0.03, 0.001])


@pytest.mark.parametrize(
    ("header", "good", "bad"),
    [
        ("DataQuality", "Good", "Uncertain"),
        ("Status", "gemessen", "Ersatzwert"),
        ("Quality", "192", "0"),
        ("StatusCode", "0", "0x80310000"),
        ("Questionable", "False", "True"),
        ("whatever", "OK", "Bad"),
    ],
)
@pytest.mark.parametrize(
    "form", ["time,P,{}\n{},1,{}\n{},0,{}", "time,name,value,{}\n{},P,1,{}\n{},P,0,{}"]
)
def test_a_reading_that_is_not_good_is_missing(read, form, header, good, bad):
    with pytest.warns(EstimationWarning, match=f"^1 readings .* '{bad}' .1."):
        found = read(form.format(header, T0, good, T1, bad))
    assert list(found) == ["P"]
    np.testing.assert_array_equal(found.P, [1, NAN])


def test_each_column_of_a_wide_table_may_have_its_own_marks(read):
    found = read("time,P,Status,Q,Status,I", f"{T0},1,ok,2,bad,Bad", f"{T1},3,bad,4,ok,Bad")
    np.testing.assert_array_equal(found, [[1, NAN, NAN], [NAN, 4, NAN]])


@pytest.mark.parametrize(
    ("header", "times"),
    [
        ("time", ["14.03.2026 23:30", "14.03.2026 23:45", "14.03.2026 00:00"]),
        ("time", ["14.03.2026 23:30-23:45", "14.03.2026 23:45-00:00", "15.03.2026 00:00-00:15"]),
        ("time", ["26-03-14 23:30", "26-03-14 23:45", "26-03-15 00:00"]),
        ("timestamp", [1773531000, 1773531900, 1773532800]),
        ("t", [1773531000000, 1773531900000, 1773532800000]),
        ("time", [46095.979167, 46095.989583, 46096]),
        ("Datum", [202603142330, 202603142345, 202603150000]),
        ("Bis,Von", [f"{T1},{T0}", f"{T2},{T1}", f"2026-03-15 00:15,{T2}"]),
    ],
)
@pytest.mark.parametrize("step", [1, -1])
def test_times(read, header, times, step):
    found = read(f"{header},P", *[f"{time},{k}" for k, time in enumerate(times)][::step])
    assert found.index.tz_localize(None).tolist() == [*map(pd.Timestamp, (T0, T1, T2))]
    assert found.P.tolist() == [0, 1, 2]


def test_times_without_a_date(read):
    assert read("t [s],P", "0,1", "900,2").index[1] == pd.Timedelta("15min")
    for rows in (
        ["23:45,a,1", "00:00,a,2", "23:45,b,1", "00:00,b,2"],
        ["23:45,a,1", "23:45,b,1", "24:00,a,2", "24:00,b,2"],
    ):
        found = read("time,name,value", *rows)
        assert (found.index[1], found.b.tolist()) == (pd.Timedelta("24h"), [1, 2])


def test_the_first_days_of_three_months_are_not_taken_for_three_days_in_a_row(read):
    times = [pd.Timestamp(2026, month, 1, hour) for month in (1, 2, 3) for hour in (0, 12)]
    lines = "time,P", *(f"{time:%d/%m/%Y %H:%M},1" for time in times)
    with pytest.raises(MeasurementError, match="Pass dayfirst=True or dayfirst=False"):
        read(*lines)
    assert read(*lines, dayfirst=True).index.tolist() == times


@pytest.mark.parametrize("form", ["ISO8601", "mixed", "%Y-%m-%dT%H:%M%z"])
def test_a_date_format_reads_two_offsets(read, form):
    found = read("time,P", "2026-03-29T01:00+01:00,1", "2026-03-29T03:00+02:00,2", date_format=form)
    assert found.index.tolist() == [*pd.date_range("2026-03-29", periods=2, freq="h", tz="UTC")]


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
def test_the_first_letter_beyond_ascii_may_come_late(saved, monkeypatch, encoding):
    monkeypatch.setattr(sheets, "_HEAD_BYTES", 2**12)
    times = pd.date_range(T0, periods=400, freq="min")
    rows = [f"{time},{name},1.5\n" for name in ("North", "Süd") for time in times]
    assert list(read_series(saved("".join(["time,tag,value\n", *rows]), encoding))) == [
        "North",
        "Süd",
    ]


def test_options_settle_the_rest(read):
    lines = "sent,site,kind,min,x,Von", f"{T1},N,P,0,1,14|03|26", f"{T2},N,Q,0,2,14|03|26"
    columns = {"time": "Von", "name": ["site", "kind"], "value": "x"}
    found = read(*lines, columns=columns, date_format="%d|%m|%y")
    assert found.loc["2026-03-14"].to_dict() == {"N.P": 1, "N.Q": 2}


def test_sites_with_several_quantities(read):
    found = read("time,site,P [kW],Q", f"{T0},North,1000,2", f"{T0},South,3000,4")
    assert found.iloc[0].to_dict() == {"North.P": 1, "North.Q": 2, "South.P": 3, "South.Q": 4}


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("start", ["2026-03-14", "2026-10-25"])
def test_reports_by_exception_hold_until_the_next_a_bad_one_or_their_age(saved, seed, start):
    random, first = np.random.default_rng(seed), pd.Timestamp(start, tz="Europe/Berlin")
    times = first + pd.to_timedelta(np.sort(random.choice(20_000, 300, replace=False)), "s")
    table = pd.DataFrame(
        {"time": times, "name": random.choice([*"abc"], 300), "value": random.random(300)}
    )
    table["quality"] = random.choice(["Good", "Bad"], 300, p=[0.9, 0.1])
    local = table.assign(time=times.tz_localize(None)).to_csv(index=False)
    found = read_series(saved(local), every="10min", max_age="4min")
    grid = pd.date_range(first + pd.Timedelta("10min"), periods=len(found), freq="10min")
    assert found.index.equals(grid.tz_localize(None))
    for name, own in table.assign(value=table.value.where(table.quality == "Good")).groupby("name"):
        held = own.set_index("time").value.reindex(grid, method="ffill", tolerance="4min")
        np.testing.assert_array_equal(found[name], held)


class TestLog:
    @pytest.fixture
    def held(self, saved):
        net = grids.shipped("case_ieee30")
        net.trafo.loc[0, ["tap_min", "tap_max", "tap_pos"]] = -2, 2, 0
        times = pd.date_range("2026-10-25 01:30", periods=6, freq="30min", tz="Europe/Berlin")

        def held(*entries):
            lines = [
                "time,element_type,element,column,value",
                *(f"2026-10-25 {own}" for own in entries),
            ]
            (table,) = read_changes(saved("\n".join(lines)), net, times.tz_localize(None)).values()
            return table[0].tolist()

        return held

    def test_a_move_in_the_repeated_hour_stays_made(self, held):
        assert held("02:20,trafo,0,tap_pos,1") == [0, 0, 1, 1, 1, 1]
        moves = "01:00,trafo,0,tap_pos,0", "02:20,trafo,0,tap_pos,1", "02:10,trafo,0,tap_pos,2"
        assert held(*moves) == [0, 0, 1, 1, 2, 2]

    def test_a_trip_and_a_reclosure_may_share_a_second(self, held):
        assert held("01:45,line,0,in_service,off", "01:45,line,0,in_service,on") == [1] * 6

    @pytest.mark.parametrize(("value", "cause"), [("9", "beyond its limits"), ("", "neither")])
    def test_a_value_that_cannot_be(self, held, value, cause):
        with pytest.raises(MeasurementError, match=f"line 2: .*{cause}"):
            held(f"02:00,trafo,0,tap_pos,{value}")


def test_a_no_break_space_makes_no_second_meter(tmp_path):
    path = tmp_path / "long.csv"
    rows = ["10:00,Bus 3,1", "10:00,b,2", "10:15,Bus\xa03,3", "10:15,b,4"]
    path.write_text("\n".join(["time,name,value", *rows]), encoding="utf-8")
    assert read_series(path).to_dict("list") == {"Bus 3": [1, 3], "b": [2, 4]}
