import io

import openpyxl
import pandapower as pp
import pandapower.networks
import pandas as pd
import pytest
from pandapower.control.util import characteristic

from pp_robust_se import EstimationError
from pp_robust_se.files.nets import load_net
from tests import grids

TABLES = ("bus", "line", "trafo", "load", "switch", "ext_grid", "measurement")


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    path = tmp_path_factory.mktemp("net") / "net.xlsx"
    net = grids.metered(pandapower.networks.create_cigre_network_mv(), seed=0)
    net.line.loc[3, "in_service"] = False
    pp.to_excel(net, str(path))
    return path.read_bytes(), pp.from_excel(str(path))


def edited(original, tmp_path, edit):
    book = openpyxl.load_workbook(io.BytesIO(original[0]))
    edit(book)
    book.save(tmp_path / "edited.xlsx")
    return load_net(tmp_path / "edited.xlsx")


def cell(book, sheet, column, row):
    return book[sheet].cell(row, [own.value for own in book[sheet][1]].index(column) + 1)


def tidied_by_hand(book):
    cell(book, "line", "in_service", 5).value = " no"
    cell(book, "line", "length_km", 2).value = "2,82"
    for sheet in book:
        for own in sheet[1]:
            own.value = own.value and f"{own.value.upper()} "
        last = sheet.max_column
        sheet._cells.pop((1, 1), None)  # as Excel saves an empty cell
        sheet.move_range(f"A1:A{sheet.max_row}", cols=last)
        sheet.delete_cols(1)
        sheet.insert_rows(3)
        sheet.insert_rows(1, 2)
        sheet["A1"] = "Checked in March"
    book["bus"].title = "Buses"
    book["Buses"].title = "Bus"
    book.create_sheet("Notes", 0)["B2"] = "Ask about line 3"


@pytest.mark.parametrize("edit", [lambda book: None, tidied_by_hand])
def test_a_workbook_gives_the_net_that_pandapower_saved(original, tmp_path, edit):
    net = edited(original, tmp_path, edit)
    for table in TABLES:
        pd.testing.assert_frame_equal(net[table], original[1][table], check_like=True)
    assert (net.sn_mva, net.f_hz) == (original[1].sn_mva, original[1].f_hz)


@pytest.mark.parametrize(
    ("column", "row", "value", "complaint"),
    [
        ("in_service", 4, None, "row 4: in_service is empty"),
        ("in_service", 4, "maybe", "row 4: in_service is 'maybe'"),
        ("length_km", 4, "long", "row 4: length_km is 'long', but must be a number"),
        ("from_bus", 4, 1.5, "row 4: from_bus is 1.5, but must be a whole number"),
        ("length_km", 1, "lenght_km", "row 1: the column length_km is missing .*'lenght_km'"),
        ("df", 1, "Parallel", "row 1: the column parallel stands twice"),
        (None, 4, None, "row 4: the row has no index"),
        (None, 4, 0, "row 4: its index is that of an earlier row"),
    ],
)
def test_what_cannot_be_read_is_named_by_sheet_and_row(
    original, tmp_path, column, row, value, complaint
):
    with pytest.raises(EstimationError, match=f"sheet 'line', {complaint}"):
        edited(original, tmp_path, lambda b: setattr(cell(b, "line", column, row), "value", value))


def test_a_renamed_sheet_is_not_passed_over(original, tmp_path):
    with pytest.raises(EstimationError, match=r"lost its sheet 'switch' .*'switches'"):
        edited(original, tmp_path, lambda book: setattr(book["switch"], "title", "switches"))


@pytest.mark.parametrize("name", ["net.json", "net.xlsx"])
def test_characteristics_give_the_values_that_they_gave(tmp_path, name):
    net, points = grids.radial(), ([1.0, 2.0, 4.0], [3.0, 5.0, 6.0])
    characteristic.Characteristic(net, *points)
    characteristic.SplineCharacteristic(net, *points, fill_value=(0.0, 9.0))
    characteristic.LogSplineCharacteristic(net, *points)
    (pp.to_json if name.endswith("json") else pp.to_excel)(net, str(tmp_path / name))
    read = load_net(tmp_path / name)
    for curve, given in zip(read.characteristic.object, net.characteristic.object, strict=True):
        assert curve([1.5, 3.0, 5.0]) == pytest.approx(given([1.5, 3.0, 5.0]), nan_ok=True)
