"""Tables are written in the forms that people save, and must come back as they were."""

import csv
import io
import random

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pp_robust_se.files import read_measurements, read_series

NAMES = ["Süd.001", "Nord; 2", "Feld 3, Q", '"West"', "=T1", "-P", "0815", "NA", "Größe"]
DATES = ["%Y-%m-%d %H:%M", "%Y-%m-%dT%H:%M:%S", "%d.%m.%Y %H:%M", "%d/%m/%y %H:%M"]
DATES += ["%m/%d/%Y %I:%M %p", "%d-%b-%y %H:%M:%S", "%Y%m%d %H%M"]
TITLES = [[], [["Export"], ["Substation: Süd"], []], [["Made on", "2026-03-20 10:00"], ["", ""]]]
CASES = [str.lower, str.upper, lambda name: f" {name.replace('_', ' ').title()} "]
FORMS = st.fixed_dictionaries(
    {
        "encoding": st.sampled_from(
            ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252", "xlsx"]
        ),
        "separator": st.sampled_from(",;\t"),
        "decimal": st.sampled_from(".,"),
        "ending": st.sampled_from(["\n", "\r\n", "\r"]),
        "quoting": st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
        "title": st.sampled_from(TITLES),
        "case": st.sampled_from(CASES),
        "gaps": st.booleans(),
        "units": st.booleans(),
        "seed": st.integers(0, 2**16),
    }
)


def save(folder, form, header, units, rows):
    """The columns are shuffled, and so are the places of the empty rows."""
    chance, rows = random.Random(form["seed"]), [*rows]
    for _ in range(3 * form["gaps"]):
        rows.insert(chance.randrange(len(rows) + 1), [""] * len(header))
    order = chance.sample(range(len(header)), len(header))
    rows = [[row[k] for k in order] for row in [header, *[units] * form["units"], *rows]]
    rows = form["title"] + [["" if cell != cell else cell for cell in row] for row in rows]
    path = folder / "export"
    if form["encoding"] == "xlsx":
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append(row)
        for cell in (cell for row in book.active for cell in row if cell.data_type == "f"):
            cell.data_type = "s"
        book.save(path)
        return path
    text = io.StringIO()
    style = {"delimiter": form["separator"], "lineterminator": form["ending"]}
    csv.writer(text, quoting=form["quoting"], **style).writerows(
        [repr(c).replace(".", form["decimal"]) if type(c) is float else c for c in row]
        for row in rows
    )
    path.write_bytes(text.getvalue().encode(form["encoding"]))
    return path


def numbers(seed, *shape):
    rng = np.random.default_rng(seed)
    values = rng.normal(size=shape) * 10.0 ** rng.integers(-6, 5, shape)
    values[1:][rng.random(values[1:].shape) < 0.1] = np.nan
    return values


@settings(max_examples=120)
@given(form=FORMS)
def test_measurements_come_back(tmp_path_factory, form):
    table = pd.DataFrame(
        {
            "name": NAMES,
            "measurement_type": ["v", "p", "q"] * 3,
            "element_type": ["bus", "line", "trafo"] * 3,
            "element": range(9),
            "value": numbers(form["seed"], 9),
            "std_dev": 0.01,
            "side": [None, "from", 4] * 3,
        }
    )
    header, units = [*map(form["case"], table)], ["", "", "", "-", "MW", "[MW]", ""]
    path = save(tmp_path_factory.mktemp("own"), form, header, units, table.to_numpy().tolist())
    pd.testing.assert_frame_equal(read_measurements(path), table, rtol=1e-14, atol=0)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*were sorted")
@settings(max_examples=200)
@given(form=FORMS, dates=st.sampled_from(DATES), zone=st.booleans(), is_long=st.booleans())
def test_a_series_comes_back(tmp_path_factory, form, dates, zone, is_long):
    times = pd.date_range("2026-03-12 23:00", periods=6, freq="30min", tz="UTC" if zone else None)
    values = pd.DataFrame(numbers(form["seed"], 6, 9), times.rename("time"), NAMES)
    table = values.set_axis(times.strftime(dates + " %z" * zone).rename("time")).reset_index()
    header, units = [form["case"]("time"), *NAMES], ["", *["MW", "pu", "Mvar"] * 3]
    if is_long:
        table = table.melt("time", var_name="name")
        header, units = [*map(form["case"], table)], ["", "", "MW"]
    rows = table.sample(frac=1, random_state=form["seed"]).to_numpy().tolist()
    found = read_series(save(tmp_path_factory.mktemp("own"), form, header, units, rows))
    assert sorted(found.columns) == sorted(NAMES)
    pd.testing.assert_frame_equal(found[NAMES], values, check_freq=False, rtol=1e-14, atol=0)
