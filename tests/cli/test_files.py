"""The commands on the example that the guide runs."""

import json
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import openpyxl
import pandapower as pp
import pandas as pd
import pytest

from pp_robust_se import estimate_series, files
from pp_robust_se.cli import main
from pp_robust_se.cli.arguments import parser
from pp_robust_se.cli.commands import Command

DOCS = Path(__file__).parents[2] / "docs"


@pytest.fixture(autouse=True)
def example(tmp_path, monkeypatch):
    shutil.copytree(DOCS / "example", tmp_path / "docs" / "example")
    monkeypatch.chdir(tmp_path / "docs" / "example")
    day = Path("day.csv").read_text().splitlines(keepends=True)
    Path("hours.csv").write_text("".join([day[0], *day[1::6]]))


def report(capsys, command, status=0):
    assert main([*command.split(), "--json"]) == status
    return json.loads(capsys.readouterr().out, parse_constant=pytest.fail)


@pytest.mark.slow
def test_the_commands_of_the_guide_run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    guide = (DOCS / "guide.md").read_text("utf-8")
    monkeypatch.chdir(re.search(r"^cd (.*)", guide, re.M)[1])
    for command in re.findall(r"^pp-robust-se (\w+ grid.*)", guide, re.M):
        assert main(shlex.split(command, comments=True)) == 0, command
    printed = capsys.readouterr()
    assert "Reverse row 19 (North-East.from.P)" in printed.out
    assert "Line 3 (South-West) was open from 2026-03-02 18:00 on." in printed.out
    assert re.search(r"row 8 \(North.P\).*: it reads 1.0\d+ times", printed.out)
    assert "Line 3 (South-West) was open" in Path("day.html").read_text("utf-8")
    assert "96/96" in printed.err


@pytest.mark.parametrize(
    ("command", "pictures"),
    [("estimate grid.json --readings readings.csv", 3), ("calibrate grid.json hours.csv", 1)],
)
def test_the_report_can_be_written_as_a_page(command, pictures, capsys):
    assert report(capsys, f"{command} --out page.HTML")["written"] == ["page.HTML"]
    assert Path("page.HTML").read_text("utf-8").count("data:image/png") == pictures


def test_estimate_reports_for_a_program_and_writes_csv(capsys):
    found = report(capsys, "estimate grid.json --readings readings.csv --out now.csv")
    assert [row["name"] for row in found["bad"]] == ["North-East.from.P"]
    assert pd.read_csv("now.csv").vm_pu.tolist() == pytest.approx(
        [b["vm_pu"] for b in found["buses"]]
    )
    assert all(map(Path.is_file, map(Path, found["written"])))


@pytest.mark.usefixtures("quiet")
@pytest.mark.parametrize(
    "log",
    [
        "time,element_type,element,column,value\n2026-03-02 07:00,trafo,T1,tap_pos,-1\n"
        "2026-03-02 18:00,line,3,in_service,off\n",
        "time;trafo.0.tap_pos;line.South-West.in_service\n02.03.2026 07:00;-1;\n"
        "02.03.2026 17:50;;FALSE\n",
    ],
)
def test_series_gives_what_the_python_call_does(capsys, log):
    Path("log.csv").write_text(log)
    outputs = "--outputs res_line_est.loading_percent"
    found = report(capsys, f"series grid.json hours.csv --changes log.csv {outputs} --out r.csv")
    assert {event["element_type"] for event in found["events"]} <= {"measurement"}
    values = files.read_series("hours.csv")
    hour = pd.DataFrame(values.index.hour, values.index).set_axis([0], axis=1)
    changes = {
        ("trafo", "tap_pos"): -1 * (hour >= 7),
        ("line", "in_service"): (hour < 18).set_axis([3], axis=1),
    }
    day = estimate_series(pp.from_json("grid.json"), values, changes=changes, progress=False)
    assert files.read_series("r.csv").to_numpy() == pytest.approx(day.vm_pu.to_numpy())
    assert files.read_series("r.res_line_est.loading_percent.csv").shape == (16, 5)


@pytest.mark.parametrize(
    ("entry", "cause"),
    [
        ("2026-03-02 07:00,trafo,T2x,tap_pos,1", "neither an index"),
        ("2026-03-02 07:00,trafo,T1,tap_po,1", "did you mean 'tap_pos'"),
        ("2026-03-02 07:00,trafos,T1,tap_pos,1", "did you mean 'trafo'"),
        ("2026-03-02 07:00,trafo,T1,tap_pos,Bad", "line 2: 'Bad' is neither"),
        ("2026-03-02 07:00Z,trafo,T1,tap_pos,1", "with or without a zone"),
        ("2026-04-02 07:00,trafo,T1,tap_pos,1", "after the last values"),
        ("02/03/2026 07:00,trafo,T1,tap_pos,1", "Pass --dayfirst or --no-dayfirst"),
    ],
)
def test_a_log_that_will_not_do(capsys, entry, cause):
    Path("log.csv").write_text(f"time,element_type,element,column,value\n{entry}\n")
    assert cause in report(capsys, "series grid.json hours.csv --changes log.csv", 1)["error"]


def test_a_failed_snapshot_is_a_failure_and_the_rest_are_written(capsys):
    values = files.read_series("hours.csv").iloc[:3].tz_localize("Europe/Berlin")
    values.iloc[1] = float("nan")
    values.to_csv("gap.csv")
    found = report(capsys, "series grid.json gap.csv --out r.xlsx", 1)
    assert [own["time"] for own in found["failures"]] == ["2026-03-02T01:30:00+01:00"]
    assert files.read_series("r.xlsx", sheet="vm_pu")["0"].isna().tolist() == [False, True, False]


@pytest.mark.slow
def test_the_corrected_files_need_no_more_calibration(capsys):
    saves = "--save-net net.xlsx --save-values values.csv --changes changes.csv"
    first = report(capsys, f"calibrate grid.json hours.csv {saves}")
    second = report(capsys, "calibrate net.xlsx values.csv --changes changes.csv")
    named = [[m["name"] for m in own["meters"] if m["fault"] == "gain"] for own in (first, second)]
    assert named == [["North.P", "North.Q"], []]


def test_observability_suggests_meters(capsys):
    pd.read_csv("readings.csv").iloc[:1].to_csv("one.csv", index=False)
    found = report(capsys, "observability grid.json --readings one.csv --out o.xlsx", 1)
    assert found["unobservable_buses"] == [1, 2, 3, 4, 5]
    assert len(files.read_measurements("o.xlsx")) == len(found["suggested_measurements"]) == 10


@pytest.mark.parametrize("out", ["hours.csv", "./hours.csv", "r.csv"])
def test_no_input_is_written_over(capsys, out):
    shutil.copy("changes.csv", "r.events.csv")
    before = {path: path.read_bytes() for path in Path().glob("*.*")}
    found = report(capsys, f"series grid.json hours.csv --changes r.events.csv --out {out}", 1)
    assert "is the input" in found["error"]
    assert {path: path.read_bytes() for path in Path().glob("*.*")} == before


def test_no_table_is_written_unless_all_are(capsys, monkeypatch):
    def to_csv(table, path, **_):
        if "loading_percent" in table:
            raise OSError("disk full")
        path.write_text("new")

    monkeypatch.setattr(pd.DataFrame, "to_csv", to_csv)
    before = set(Path().iterdir())
    error = report(capsys, "estimate grid.json --out now.csv", 1)["error"]
    assert error == "now.line.csv could not be written: disk full."
    assert set(Path().iterdir()) == before


def test_names_stay_text_in_a_spreadsheet(capsys):
    names, readings = ["=1+1", "+A1", "-A1", "@SUM(A1)", "{=A1}"], pd.read_csv("readings.csv")
    readings.loc[:4, "name"] = names
    readings.to_csv("odd.csv", index=False)
    for out in ("r.csv", "r.xlsx"):
        report(capsys, f"estimate grid.json --readings odd.csv --out {out}")
    assert pd.read_csv("r.measurement.csv").name[:4].tolist() == [f"'{n}" for n in names[:4]]
    cells = openpyxl.load_workbook("r.xlsx")["measurement"]["B"][1:6]
    assert [(cell.value, cell.data_type) for cell in cells] == [(name, "s") for name in names]


@pytest.mark.slow
@pytest.mark.parametrize("flag", ["--help", "--version"])
def test_help_and_version_do_not_import_pandapower(flag):
    command = [sys.executable, "-X", "importtime", "-m", "pp_robust_se", flag]
    ran = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "pp_robust_se.cli" in ran.stderr
    assert "pandapower" not in ran.stderr


def test_values_in_other_units_and_by_exception(capsys):
    long = (
        files.read_series("hours.csv")
        .stack()
        .rename("Messung")
        .rename_axis(["Von", "ID"])
        .reset_index()
    )
    expected, is_voltage = (
        report(capsys, "series grid.json hours.csv --out a.csv"),
        long.ID.str.endswith(".V"),
    )
    long["Messung"] *= is_voltage * (19 + 90 * (long.ID == "Grid.V")) + 1
    long["Von"] -= pd.to_timedelta(long.groupby("Von").cumcount(), "s")
    long.assign(UOM=is_voltage.map({True: "kV", False: ""})).to_csv("long.csv", index=False)
    command = "series grid.json long.csv --columns name=ID --out b.csv"
    assert "--every '15min' and --max-age" in report(capsys, command, 1)["error"]
    assert report(capsys, f"{command} --every 90min")["snapshots"] == expected["snapshots"]
    pd.testing.assert_frame_equal(files.read_series("a.csv"), files.read_series("b.csv"))


@pytest.mark.usefixtures("quiet")
def test_saved_values_are_not_converted_a_second_time(capsys):
    readings, values = pd.read_csv("readings.csv"), files.read_series("hours.csv")
    readings.replace({"name": {"East.P": "East_kW"}}).to_csv("named.csv", index=False)
    values.assign(East_kW=1000 * values.pop("East.P")).drop(
        columns="East.P", errors="ignore"
    ).to_csv("kw.csv")
    report(capsys, "calibrate grid.json kw.csv --readings named.csv --save-values saved.csv")
    saved, given = (files.read_series(name).East_kW for name in ("saved.csv", "kw.csv"))
    pd.testing.assert_series_equal(saved, given)


@pytest.mark.usefixtures("quiet")
@pytest.mark.parametrize(
    ("header", "cells", "flag"),
    [
        ("time,North.P\n,mean kW drawn", ["-1000", "-900"], "--unit"),
        ("time,North.P,Status", ["-1,read out", "-0.9,read out"], "--good"),
        ("time,North.P,Status", ["-1,-1", "-0.9,-1"], "--good"),
        ("time,North.P,Kept [y]", ["-1,y", "-0.9,n"], "--columns 'ignore"),
        ("time,North.P [MWh]", ["-0.25"], "--interval"),
    ],
)
def test_the_flag_that_an_error_names_settles_it(capsys, header, cells, flag):
    rows = [f"2026-03-02 10:{15 * k:02},{cell}" for k, cell in enumerate(cells)]
    Path("own.csv").write_text("\n".join([header, *rows]))
    command = ["series", "grid.json", "own.csv"]
    error = report(capsys, " ".join(command), 1)["error"]
    named = re.search(rf"(?={flag})--\w+[ =]('[^']*'|[^\s.]+)", error)[0]
    given = vars(parser().parse_args([*command, *shlex.split(named)]))
    _, values, _ = Command(given)._recording()
    assert values["North.P"].iloc[0] == pytest.approx(-1)


@pytest.mark.usefixtures("quiet")
def test_units_go_by_type_and_each_workbook_has_its_own_sheet(capsys):
    values = files.read_series("hours.csv").iloc[:2]
    values.to_csv("mw.csv")
    values.mul(1 + 999 * ~values.columns.str.endswith(".V")).to_csv("kw.csv")
    with pd.ExcelWriter("meters.xlsx") as book:
        for sheet in ("old", "new"):
            pd.read_csv("readings.csv").to_excel(book, sheet_name=sheet, index=False)
    report(capsys, "series grid.json mw.csv --readings readings.csv --out a.csv")
    command = "series grid.json kw.csv --readings meters.xlsx --unit p=kW --unit q=kvar --out b.csv"
    assert "--readings-sheet 'old'" in report(capsys, command, 1)["error"]
    report(capsys, f"{command} --readings-sheet new")
    pd.testing.assert_frame_equal(files.read_series("a.csv"), files.read_series("b.csv"))
