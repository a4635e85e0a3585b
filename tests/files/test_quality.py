"""A mark of quality is known or refused, and no column that may hold marks is passed over."""

import pandas as pd
import pytest

from pp_robust_se import EstimationWarning, MeasurementError, OptionError
from pp_robust_se.files import read_measurements

pytestmark = pytest.mark.usefixtures("quiet")
T0, T1 = "2026-03-14 10:00", "2026-03-14 10:15"


def marked(header, marks, form):
    columns, name = ("tag,value", "P,") if form == "long" else ("P", "")
    rows = (f"2026-03-14 10:0{k},{name}{k}.5,{mark}" for k, mark in enumerate(marks))
    return [f"time,{columns},{header}", *rows]


@pytest.mark.parametrize("form", ["long", "wide"])
@pytest.mark.parametrize(
    ("header", "marks"),
    [
        ("error_flag", [False, False, True]),
        ("Valid", [1, 1, 0]),
        ("Quality", [192, 216, 24]),
        ("Quality", ["Good", "Good_LocalOverride", "BadCommFailure"]),
        ("Status", ["", "", "Substituted"]),
        ("StatusCode", [0, 0x00960000, -2144272384]),
    ],
)
def test_known_marks(read, header, marks, form):
    assert read(*marked(header, marks, form)).P.notna().tolist() == [True, True, False]


@pytest.mark.parametrize("form", ["long", "wide"])
@pytest.mark.parametrize(
    ("header", "marks", "good"),
    [
        ("quality", ["VAL", "val", "SUB"], ["VAL"]),
        ("quality", [192, 192, -1], 192),
        ("quality", [0, 0, 1], [0]),
        ("STAT", ["0x0000", "0x0000", "0x8000"], [0]),
        ("flag", [False, False, True], [False]),
        ("Status", ["Messwert ist gültig"] * 2 + ["Messwert fehlt"], "Messwert ist gültig"),
        ("Status", ["OK", "Manual", "normal limit exceeded"], ["OK", "Manual"]),
        ("Status", ["", "", "E"], [""]),
        ("Estado", ["Medido", "Medido", "Estimado"], ["Medido"]),
    ],
)
def test_other_marks_are_listed_and_refused_until_the_good_ones_are_given(
    read, header, marks, good, form
):
    with pytest.raises(MeasurementError, match=f"'{marks[-1]}'.* good="):
        read(*marked(header, marks, form))
    assert read(*marked(header, marks, form), good=good).P.notna().tolist() == [True, True, False]


def test_measurements_take_good_marks_too(saved):
    lines = "type,element_type,element,value,std_dev,quality\nv,bus,0,1,0.1,VAL\nv,bus,1,1,0.1,SUB"
    with pytest.raises(MeasurementError, match=r"line 2: .* good=\['VAL'\]"):
        read_measurements(saved(lines))
    assert read_measurements(saved(lines), good=["VAL"]).value.notna().tolist() == [True, False]


def test_a_table_without_a_good_reading_is_refused(read):
    with pytest.raises(MeasurementError, match=r"No reading .* 'VAL' \(2\)"):
        read(*marked("quality", ["VAL", "VAL"], "long"), good=["VLA"])
    with pytest.raises(OptionError, match=r"^good must"):
        read(*marked("quality", ["VAL"], "long"), good=[None])


@pytest.mark.parametrize(
    "lines",
    [
        ["time,Status,P,Status,Q", f"{T0},ok,1,bad,2", f"{T1},ok,1,ok,2"],
        ["time,P,Q,Status P,Status Q", f"{T0},1,2,ok,bad", f"{T1},1,2,ok,ok"],
        ["time,Q status,P [MW],Q [Mvar]", f"{T0},bad,1,2", f"{T1},ok,1,2"],
    ],
)
def test_marks_belong_to_their_own_meter(read, lines):
    assert read(*lines).fillna(0).to_dict("list") == {"P": [1, 1], "Q": [0, 2]}


@pytest.mark.parametrize(
    "lines",
    [
        ["time,P,x", f"{T0},1,Estimado", f"{T1},2,Estimado"],
        ["time,P,x", f"{T0},1,", f"{T1},2,invalid"],
        ["time,name,value,x", f"{T0},P,1,0", f"{T1},P,2,4"],
        ["time,name,value,x", f"{T0},P,1,1000", f"{T1},P,2,1000"],
    ],
)
@pytest.mark.parametrize("columns", [{}, {"time": "time"}])
def test_a_column_that_is_not_understood_is_refused_until_it_is_ignored(read, lines, columns):
    with pytest.raises(MeasurementError, match=r"'x' is not understood.*\{'ignore': 'x'\}"):
        read(*lines, columns=columns)
    assert read(*lines, columns=columns | {"ignore": "x"}).to_dict("list") == {"P": [1, 2]}


@pytest.mark.parametrize(("header", "cell"), [("x", "E2026000123456"), ("Site", "North")])
def test_a_column_that_describes_the_meter_is_passed_over(read, header, cell):
    with pytest.warns(EstimationWarning, match=f"'{header}' .* passed over"):
        found = read(f"time,{header},P", f"{T0},{cell},1", f"{T1},{cell},2")
    assert found.to_dict("list") == {"P": [1, 2]}


def test_naming_one_column_of_marks_leaves_the_others_in_use(read):
    lines = "time,P,Quality,x", f"{T0},1,Bad,M", f"{T1},2,Good,M"
    assert read(*lines, columns={"quality": "x"}, good="M").P.notna().tolist() == [False, True]
    assert read(*lines, columns={"quality": None}).to_dict("list") == {"P": [1, 2]}


@pytest.mark.parametrize("header", ["P", "value"])
def test_the_marks_of_a_repeated_hour_do_not_become_the_names(read, header):
    times = [*pd.date_range("2026-10-25 02:00", periods=4, freq="15min")] * 2
    rows = [
        f"{t:%Y-%m-%d %H:%M},1,{'Estimado' if k > 3 else 'Medido'}" for k, t in enumerate(times)
    ]
    with pytest.raises(MeasurementError, match="'Estado' is not understood"):
        read(f"time,{header},Estado", *rows)
    found = read(f"time,{header},Estado", *rows, good=["Medido"])
    assert found.fillna(0).to_dict("list") == {header: [1] * 4 + [0] * 4}
