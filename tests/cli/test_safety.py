"""No file runs code, and no finished work is lost."""

import json
import sys
from pathlib import Path

import pandapower as pp
import pandas as pd
import pytest
from pandapower import control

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


def saved_as(module, name, content, **keys):
    return {"_module": module, "_class": name, "_object": content, **keys}


def table_of(cell, **keys):
    rows = json.dumps({"columns": ["note"], "index": [0], "data": [[cell]]})
    return saved_as("pandas.core.frame", "DataFrame", rows, orient="split", **keys)


def save_with(net, entry, suffix):
    """Save the net with this saved object in it, and return the file's name."""
    if suffix == "json":
        saved = json.loads(pp.to_json(net))
        saved["_object"]["extra"] = entry
        Path("odd.json").write_text(json.dumps(saved))
    else:
        net["extra"] = pd.DataFrame({"object": [entry]})
        pp.to_excel(net, "odd.xlsx")
    return f"odd.{suffix}"


FOREIGN = saved_as("foreign", "Thing", "{}")
CURVES = "pandapower.control.util.characteristic"
AS_SERIES = json.dumps({"index": list(FOREIGN), "data": list(FOREIGN.values())})
HIDING_PLACES = {
    "plain": FOREIGN,
    "function": saved_as("foreign", "function", "Thing"),
    "cell": table_of(FOREIGN),
    "cell of a cell": table_of(table_of(FOREIGN)),
    "key that only pandas reads": table_of({f"{key}\ud83d": v for key, v in FOREIGN.items()}),
    "series that acts as a dict": saved_as(
        "numpy", "array", [saved_as("pandas", "Series", AS_SERIES, orient="split", typ="series")]
    ),
    "curve": saved_as(CURVES, "Characteristic", json.dumps({"x_vals": FOREIGN})),
    "spline": saved_as(CURVES, "SplineCharacteristic", json.dumps({"x_vals": table_of(FOREIGN)})),
    "net as text": saved_as("pandapower.auxiliary", "pandapowerNet", json.dumps({"bus": FOREIGN})),
}


@pytest.mark.slow
@pytest.mark.parametrize("suffix", ["json", "xlsx"])
@pytest.mark.parametrize("place", HIDING_PLACES)
def test_no_module_is_imported_wherever_a_net_names_it(net, tmp_path, monkeypatch, place, suffix):
    (tmp_path / "foreign.py").write_text("class Thing: pass\n")
    monkeypatch.syspath_prepend(tmp_path)
    main(["observability", save_with(net, HIDING_PLACES[place], suffix)])
    assert sys.modules.pop("foreign", None) is None


def test_a_table_names_no_engine_and_no_other_file(net, tmp_path, capsys):
    assert main(["observability", save_with(net, table_of(1, engine="pyarrow"), "json")]) == 1
    assert "unknown key 'engine'" in capsys.readouterr().err
    (other := tmp_path / "other.json").write_text(table_of(1)["_object"])
    entry = table_of(1) | {"_object": str(other)}
    assert main(["observability", save_with(net, entry, "json")]) == 1
    assert "no rows of its own" in capsys.readouterr().err


class DerivedControl(control.DiscreteTapControl):
    pass


class UnrelatedControl(control.basic_controller.Controller):
    def is_converged(self, net):
        return self.tid == 0


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("target", ["out.json", "out.xlsx"])
@pytest.mark.parametrize("kind", [control.DiscreteTapControl, DerivedControl])
def test_the_controllers_of_pandapower_2_still_run_in_a_saved_net(net, kind, target):
    pp.create_transformer(net, 4, low := pp.create_bus(net, 0.4), "0.4 MVA 20/0.4 kV")
    pp.create_load(net, low, 0.1)
    net = grids.metered(net, seed=0)
    attributes = vars(kind(net, 0, 1.02, 1.06))
    for old, new in {"tid": "element_index", "trafotable": "element"}.items():
        attributes[old] = attributes.pop(new)
    UnrelatedControl(net).tid = 0
    net.version = net.format_version = "2.13.1"
    pp.to_json(net, "old.json")
    assert main(["estimate", "old.json", "--out", target]) == 0
    expected = pp.from_json("old.json")
    saved = (pp.from_json if target.endswith("json") else pp.from_excel)(target)
    assert hasattr(saved.controller.object[0], "tid") == (kind is DerivedControl)
    for each in (expected, saved):
        pp.runpp(each, run_control=True, numba=False)
    assert saved.trafo.tap_pos[0] == expected.trafo.tap_pos[0] != net.trafo.tap_pos[0]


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


def lock(monkeypatch, name):
    """Refuse to open this file for writing, as Windows does while Excel has it open."""
    plain_open = Path.open

    def guarded(path, mode="r", *arguments, **keywords):
        if path.name == name and mode not in ("r", "rb"):
            raise PermissionError(13, "Permission denied", name)
        return plain_open(path, mode, *arguments, **keywords)

    monkeypatch.setattr(Path, "open", guarded)


def test_a_file_that_is_open_elsewhere_is_refused_before_the_run(net, monkeypatch, capsys):
    Path("out.line.csv").write_text("kept")
    lock(monkeypatch, "out.line.csv")
    monkeypatch.setattr(commands, "estimate", pytest.fail)
    assert main(["estimate", "grid.json", "--out", "out.csv"]) == 1
    assert "out.line.csv is open in another program" in capsys.readouterr().err
    assert Path("out.line.csv").read_text() == "kept"


def test_no_file_is_replaced_if_one_was_opened_during_the_run(net, tmp_path, monkeypatch):
    for name in ("out.csv", "out.line.csv"):
        Path(name).write_text("kept")
    before, estimate = set(tmp_path.iterdir()), commands.estimate
    monkeypatch.setattr(
        commands, "estimate", lambda net: lock(monkeypatch, "out.line.csv") or estimate(net)
    )
    assert main(["estimate", "grid.json", "--out", "out.csv"]) == 1
    assert (Path("out.csv").read_text(), set(tmp_path.iterdir())) == ("kept", before)


def test_a_result_is_drafted_in_its_own_folder_with_its_final_permissions(tmp_path):
    """On Windows a file has the rights of the folder in which it was made."""
    new, private, usual = (tmp_path / name for name in ("new.csv", "private.csv", "usual.csv"))
    usual.touch()
    private.touch(0o600)
    modes, seen = [path.stat().st_mode for path in (usual, private)], []
    writing.write_all(
        dict.fromkeys(
            (new, private), lambda draft: seen.append((draft.parent, draft.stat().st_mode))
        )
    )
    assert seen == [(tmp_path.resolve(), mode) for mode in modes]
    assert [path.stat().st_mode for path in (new, private)] == modes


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
