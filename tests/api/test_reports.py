"""What a colleague must be able to read from a report, in its three forms."""

import copy
import functools
import html
import pickle
import re

import numpy as np
import pandas as pd
import pytest

from pp_robust_se import (
    GridError,
    OptionError,
    base_case,
    calibrate,
    estimate,
    estimate_series,
    observability,
)
from pp_robust_se.plotting import pages
from tests import grids, recordings
from tests.recordings import OPTIONS

pytestmark = pytest.mark.usefixtures("quiet")
NAME = "<script>alert(1)</script> North"
TAPS = [0, 0, 1, 1, 1, 2, 2, 2, 1, 1, 1, 0]


@functools.cache
def recorded_day():
    """A trip overloads line 0 from 01:30 to 02:00, a tap moves, and a station freezes."""
    net = grids.shipped("case14")
    net.bus = net.bus.drop(columns=["min_vm_pu", "max_vm_pu"]).assign(substation=None)
    net.bus.loc[[8, 9], "substation"] = "Harbour"
    net.trafo.loc[0, ["tap_pos", "tap_step_percent", "tap_min", "tap_max"]] = 0, 4.0, -9, 9
    net.line.loc[0, ["name", "max_i_ka"]] = NAME, 0.7

    def change(real, time):
        real.load["scaling"], real.gen["scaling"] = 0.9 + 0.005 * time, 1.0
        real.trafo.loc[0, "tap_pos"] = TAPS[time]
        real.line.loc[1, "in_service"] = not 6 <= time <= 8

    recorded = recordings.record(grids.flow(net), 12, change)
    values, frozen = recorded.noisy(), grids.rows(recorded.net, "v p q", "bus", [8, 9])
    values.iloc[3:, frozen] = values.iloc[2, frozen] + 8 * recorded.net.measurement.std_dev[frozen]
    return recorded, values, estimate_series(recorded.net, values, **OPTIONS)


def items(result):
    """Return the items of a text report, by the title of their section."""
    parts = re.split(r"^(\w.*):$", str(result).replace("\n  ", " "), flags=re.MULTILINE)[1:]
    return {
        title: text.split("\n- ")[1:] for title, text in zip(parts[::2], parts[1::2], strict=True)
    }


def test_a_day_tells_the_overload_first_and_keeps_routine_matters_short():
    recorded, _, day = recorded_day()
    told = items(day)
    assert [*told][:3] == [
        "Limits that are broken",
        "Switchings and errors of the model",
        "Failed meters and gaps",
    ]
    assert [*told][-1] == "Losses"
    (overload,), (trip, taps), (station,) = [*told.values()][:3]
    assert f"line 0 ({NAME})" in overload
    assert "from 2026-03-02 01:30 to 02:00" in overload
    assert float(re.search(r"peak of (\d+)", overload)[1]) == pytest.approx(
        recorded.loadings[0].max(), abs=1.5
    )
    assert "Line 1 was open" in trip
    assert "trafo 0 to 1, 2, 1" in taps
    assert station.startswith("station Harbour: ")
    assert "frozen" in station


def test_the_losses_of_a_series_are_those_of_the_power_flow():
    recorded, _, day = recorded_day()
    at_ends = grids.rows(recorded.net, "p", "line") + grids.rows(recorded.net, "p", "trafo")
    true = recorded.exact[at_ends].sum(axis=1)
    assert ((day.losses.p_mw - true).abs() < 4 * day.losses.p_std_mw).all()
    assert float(re.search(r"about (\S+) MWh", items(day)["Losses"][0])[1]) == pytest.approx(
        true.sum() / 4, rel=0.02
    )


def test_the_page_has_the_same_facts_with_its_pictures_inside_and_names_as_text(tmp_path):
    day = pickle.loads(pickle.dumps(recorded_day()[2]))
    page = day.to_html(tmp_path / "day.html")
    assert (tmp_path / "day.html").read_text("utf-8") == page
    assert page.count('src="data:image/png;base64,') == 3
    assert "<script" not in page
    assert not re.search(r"""(src|href)=["'](?!data:)""", page)
    text = " ".join(str(day).split())
    for form in (page, day._repr_html_()):
        cells = [html.unescape(cell) for cell in re.findall(r"<td[^>]*>(.*?)</td>", form)]
        assert len(cells) > 10
        assert [cell for cell in cells if cell not in text] == []


def test_without_matplotlib_the_page_says_why_it_has_no_pictures(monkeypatch):
    monkeypatch.setattr(pages, "find_spec", lambda name: None)
    page = recorded_day()[2].to_html()
    assert "<img" not in page
    assert "matplotlib is not installed" in page


def test_a_calibration_and_an_observability_result_are_tables_with_names_and_units():
    recorded = recordings.steady(snapshots=10)
    recorded.net.bus.loc[3, "name"] = NAME
    values = recorded.noisy()
    values[3] += 0.02
    found = calibrate(recorded.net, values, **OPTIONS)
    assert re.search(
        r"v at bus 3 \(.*North\): it reads 0.0[12]\d pu too high", items(found)["Faulty meters"][0]
    )
    recorded.net.measurement = recorded.net.measurement[:4]
    for page in (found._repr_html_(), found.to_html(), observability(recorded.net)._repr_html_()):
        assert "<table>" in page
        assert "&lt;script&gt;" in page
        assert NAME not in page


def test_a_bad_reading_has_its_unit():
    net, _ = grids.snapshot("case14")
    (row,) = grids.rows(net, "p", "line", 2, "from")
    net.measurement.loc[row, "value"] = 20.0
    assert re.search(
        r"reads 20 MW, where 7\d MW is expected", items(estimate(net))["Bad readings"][0]
    )


@pytest.mark.parametrize("number", [0, 7])
def test_a_snapshot_of_a_series_becomes_a_base_case(number):
    recorded, values, day = recorded_day()
    case = base_case(recorded.net, day, time=values.index[number])
    assert np.allclose(case.res_bus.vm_pu, day.vm_pu.iloc[number], atol=1e-4)
    assert case.trafo.tap_pos[0] == TAPS[number]
    assert case.res_line.loading_percent[0] == pytest.approx(
        recorded.loadings[0].iloc[number], abs=1.5
    )


def test_a_base_case_has_the_changes_of_its_time():
    recorded, values, _ = recorded_day()
    changes = {("trafo", "tap_pos"): pd.DataFrame({0: TAPS}, values.index)[4:6]}
    day = estimate_series(recorded.net, values[4:6], changes=changes, **OPTIONS)
    assert base_case(recorded.net, day, time="2026-03-02 01:15").trafo.tap_pos[0] == 2


def test_a_base_case_needs_one_time_and_the_net_of_its_series():
    recorded, values, day = recorded_day()
    for time in (None, "2026-03-02", "2027-01-01 00:00", 3):
        with pytest.raises(OptionError, match="one snapshot of the series"):
            base_case(recorded.net, day, time=time)
    other = copy.deepcopy(recorded.net)
    other.measurement["std_dev"] *= np.where(other.measurement.index == 0, 1e-3, 1e3)
    other.line["length_km"] *= 3
    with pytest.raises(GridError, match="no longer that of the series"):
        base_case(other, day, time=values.index[0])
