import pandapower as pp
import pytest

from pp_robust_se.cli import main
from tests import grids, switchyards


@pytest.fixture
def saved(tmp_path):
    net = grids.metered(grids.radial(), seed=0)
    net.measurement.loc[17, ["name", "value"]] = "Süd", 9.0
    pp.to_json(net, str(tmp_path / "grid.json"))
    return tmp_path / "grid.json"


def test_the_demo_finds_what_it_planted(capsys):
    assert main(["demo"]) == 0
    lines = dict(line.split(": ") for line in capsys.readouterr().out.splitlines() if ": [" in line)
    assert lines["Planted"] == lines["Flagged"]


def test_estimate_reads_and_writes_both_formats(saved, capsys):
    excel, back = saved.with_name("out.xlsx"), saved.with_name("back.json")
    assert main(["estimate", str(saved), "--lam", "4", "--out", str(excel)]) == 0
    assert "row 17 (Süd)" in capsys.readouterr().out
    assert main(["estimate", str(excel), "--out", str(back)]) == 0
    assert pp.from_json(str(back)).res_measurement_est.query("bad").index.tolist() == [17]
    assert len(list(saved.parent.iterdir())) == 3


@pytest.mark.parametrize("which", ["all", "0"])
def test_taps_without_telemetry_are_estimated(tmp_path, capsys, which):
    model, real = switchyards.double_busbars(), switchyards.double_busbars()
    real.trafo["tap_pos"] = -4
    switchyards.read(model, real)
    pp.to_json(model, path := str(tmp_path / "grid.json"))
    out = str(tmp_path / "out.json")
    assert main(["estimate", path, "--estimate-taps", which, "--out", out]) == 0
    assert "tap" not in capsys.readouterr().out.replace(str(tmp_path), "")
    assert pp.from_json(out).res_trafo_tap_est.tap_pos[0] == pytest.approx(-4, abs=0.6)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-32"])
def test_a_byte_order_mark_is_followed(saved, encoding):
    saved.write_text(saved.read_text(), encoding)
    assert main(["estimate", str(saved)]) == 0


@pytest.mark.parametrize(
    ("content", "arguments", "cause"),
    [
        ("{", [], "not a net"),
        ('{"a": 1}', [], "net"),
        (None, ["--algorithm=wls", "--maximum-iterations=1"], "did not converge"),
        (None, ["--lam", "-2"], "lam must be"),
        (None, ["--out", "grid.json"], "is the input"),
        (None, ["--out", "link.json"], "is the input"),
        (None, ["--out", "out.txt"], ".json or .xlsx"),
        (None, ["--readings", "out.json"], "no file"),
        (None, ["--out", "nowhere/out.json"], "no folder"),
    ],
)
def test_a_failure_is_one_line_and_writes_nothing(
    saved, capsys, monkeypatch, content, arguments, cause
):
    monkeypatch.chdir(saved.parent)
    saved.with_name("link.json").symlink_to(saved)
    if content:
        saved.write_text(content)
    before = saved.read_bytes()
    assert main(["estimate", str(saved), "--out", "out.json", *arguments]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line
    assert saved.read_bytes() == before
    assert len(list(saved.parent.iterdir())) == 2


def test_an_interrupted_write_keeps_the_old_file(saved, monkeypatch):
    def half_written(net, path):
        with open(path, "w") as file:
            file.write("{")
        raise OSError("disk full")

    out = saved.with_name("out.json")
    out.write_text("old")
    monkeypatch.setattr(pp, "to_json", half_written)
    assert main(["estimate", str(saved), "--out", str(out)]) == 1
    assert out.read_text() == "old"
    assert len(list(saved.parent.iterdir())) == 2
