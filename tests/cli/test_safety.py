"""No file runs code, and no finished work is lost."""

import json
import sys

import pandapower as pp
import pandas as pd
import pytest

from pp_robust_se import files
from pp_robust_se.cli import commands, main, writing
from pp_robust_se.series.tally import Tally
from tests import grids


@pytest.fixture
def net(tmp_path, monkeypatch):
    """Saved as grid.json in the working folder, beside day.csv with clock times."""
    monkeypatch.chdir(tmp_path)
    net = grids.metered(grids.radial(), seed=0)
    pp.to_json(net, "grid.json")
    clock = pd.Index([f"{hour:02}:30" for hour in range(10)], name="time")
    noise = pd.DataFrame([net.measurement.std_dev * 0.1 * k for k in range(10)], clock)
    (noise + net.measurement.value).to_csv("day.csv")
    return net


@pytest.mark.parametrize("target", ["out.json", "out.xlsx"])
@pytest.mark.parametrize("source", ["own.json", "own.xlsx"])
def test_a_controller_is_not_imported_and_is_saved_as_it_came(
    net, tmp_path, monkeypatch, source, target
):
    def load(path):
        return (pp.from_json if path.endswith("json") else pp.from_excel)(path)

    (tmp_path / "own_control.py").write_text(
        "from pandapower.control.basic_controller import Controller\nclass Own(Controller): pass\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    __import__("own_control").Own(net, recycle={"trafo": True}).setting = (1, 2)
    (pp.to_json if source.endswith("json") else pp.to_excel)(net, source)
    del sys.modules["own_control"]
    assert main(["estimate", source, "--out", target]) == 0
    assert "own_control" not in sys.modules
    controller = load(target).controller.object[0]
    assert (type(controller).__name__, controller.setting) == ("Own", (1, 2))
    del sys.modules["own_control"]


def test_what_does_not_fit_a_workbook_is_refused_before_the_run(net, monkeypatch, capsys):
    monkeypatch.setattr(commands, "estimate", pytest.fail)
    monkeypatch.setattr(commands, "run_series", pytest.fail)
    net.line.loc[2, "geo"] = json.dumps({"type": "LineString", "coordinates": [[7.1, 48.1]] * 3000})
    pp.to_json(net, "long.json")
    assert main(["estimate", "long.json", "--out", "out.xlsx"]) == 1
    assert "geo of line 2" in capsys.readouterr().err
    monkeypatch.setattr(writing, "_SHEET_COLUMNS", 10)
    wide = ["--outputs", "res_measurement_est.residual"]
    assert main(["series", "grid.json", "day.csv", "--out", "out.xlsx", *wide]) == 1
    assert "do not fit into out.xlsx" in capsys.readouterr().err


def test_the_report_outlives_a_failed_write(net, monkeypatch, capsys):
    def full(*_, **__):
        raise OSError(28, "No space left on device", "draft.csv")

    monkeypatch.setattr(pd.DataFrame, "to_csv", full)
    assert main(["estimate", "grid.json", "--out", "out.csv"]) == 1
    printed = capsys.readouterr()
    assert "The estimate succeeded" in printed.out
    assert printed.err == "error: out.csv could not be written: No space left on device.\n"


@pytest.mark.parametrize(("cause", "status"), [(KeyboardInterrupt, 130), (RuntimeError, 1)])
def test_an_interrupted_series_saves_what_is_done(net, tmp_path, monkeypatch, cause, status):
    put = Tally.put

    def until_four(self, *arguments):
        if self.is_done.sum() == 4:
            raise cause
        put(self, *arguments)

    monkeypatch.setattr(Tally, "put", until_four)
    assert main(["series", "grid.json", "day.csv", "--out", "out.csv", "--no-progress"]) == status
    assert not (tmp_path / "out.csv").exists()
    saved = files.read_series("out.partial.csv").dropna()
    assert len(saved) == 4
    assert (saved - net.res_bus.vm_pu.to_numpy()).abs().max(axis=None) < 0.01


def test_a_write_protected_file_is_not_replaced(net, tmp_path):
    (kept := tmp_path / "out.csv").write_text("kept")
    kept.chmod(0o444)
    assert main(["estimate", "grid.json", "--out", "out.csv"]) == 1
    assert kept.read_text() == "kept"


def test_a_carriage_return_stays_in_its_cell(net):
    net.bus.loc[1, "name"] = "North\r=1+1"
    pp.to_json(net, "grid.json")
    assert main(["estimate", "grid.json", "--out", "out.csv"]) == 0
    saved = pd.read_csv("out.csv")
    assert (len(saved), saved.name[1]) == (len(net.bus), "North\r=1+1")


@pytest.mark.parametrize("target", ["saved.csv", "saved.xlsx"])
def test_saved_values_with_clock_times_are_read_back(net, target):
    arguments = ["calibrate", "grid.json", "day.csv", "--save-values", target, "--no-progress"]
    assert main(arguments) == 0
    assert files.read_series(target).index.equals(files.read_series("day.csv").index)
