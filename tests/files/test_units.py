"""A unit is applied where it is certain, and else the error names the option that settles it."""

import numpy as np
import pytest

from pp_robust_se import MeasurementError, OptionError, estimate
from pp_robust_se.files import read_measurements, read_series
from tests import grids

pytestmark = pytest.mark.usefixtures("quiet")
T0, T1 = "2026-03-14 10:00", "2026-03-14 10:15"
ROWS = f"{T0},1000", f"{T1},500"
HEADER = "measurement_type,element_type,element,value,std_dev"


@pytest.fixture
def named(net):
    """The net has meters called P, Q, V and I."""
    net.measurement.loc[grids.rows(net, "q", "line")[-1], ["measurement_type", "name"]] = "i", "I"
    for kind, place in (("p", "line"), ("q", "line"), ("v", "bus")):
        net.measurement.loc[grids.rows(net, kind, place)[0], "name"] = kind.upper()
    return net


@pytest.mark.parametrize(
    "lines",
    [
        ["time,kW", *ROWS],
        ["time,P1_kW", *ROWS],
        ["time,Feeder 1 in kW", *ROWS],
        ["time,Power (A) [kW]", *ROWS],
        ["time,T1 40 MVA at 110 kV [kW]", *ROWS],
        ["time,Current (A)", *ROWS],
        ["kW,", "time,P", *ROWS],
        ["Unit: kW", "time,P", *ROWS],
        ["Unit: A", "time,I", *ROWS],
        ["Einheit;kW", "time,P", *ROWS],
        ["Load of the farm (kW)", "time,P", *ROWS],
        ["time,name,kW", f"{T0},P,1000", f"{T1},P,500"],
    ],
)
def test_a_plain_unit_is_applied(read, lines):
    assert read(*lines).iloc[:, 0].tolist() == [1, 0.5]


@pytest.mark.parametrize(
    "lines",
    [
        ["time,Load (kW) - Workshop", *ROWS],
        ["time,kW drawn", *ROWS],
        ["time,Feeder 1 kW", *ROWS],
        ["time,activePowerKW", *ROWS],
        ["time,power_w", *ROWS],
        ["time,Drawn kW (A)", *ROWS],
        ["time,Power (A)", *ROWS],
        ["time,I [mA]", *ROWS],
        ["time,I/A", *ROWS],
        ["time / kW,P", *ROWS],
        ["time,TOTALKWH", *ROWS],
        ["time,P [PS]", *ROWS],
        ["time,P (0.001 MW)", *ROWS],
        ["time,P [1000 W]", *ROWS],
        ["time,P", ",Mean demand (kW)", *ROWS],
        ["kW readings of the farm", "time,P", *ROWS],
        ["Contracted power (kW): 500", "time,P", *ROWS],
        ["Values in kW x 10", "time,P", *ROWS],
        ["time,P", *ROWS, "All values in kW"],
        ["time,P,Description", *(f"{row},Mean demand (kW)" for row in ROWS)],
        ["time,P,Remark", f"{T0},1000,in kW", f"{T1},500,"],
        ["time,P,Unit", f"{T0},1000,kW", f"{T1},500,"],
        ["time,P,Unit", f"{T0},1000,kW el", f"{T1},500,kW el"],
        ["time,P [kW]", ",MW", *ROWS],
        ["Values in W", "time,P [kW]", *ROWS],
        ["time,name,value", f"{T0},kW of P,1000", f"{T1},kW of P,500"],
        ["time,name,mean kW value", f"{T0},P,1000", f"{T1},P,500"],
    ],
)
def test_a_doubtful_unit_is_refused_until_it_is_given(read, lines):
    with pytest.raises(MeasurementError, match=r"line \d.* unit="):
        read(*lines)
    assert read(*lines, unit="kW").iloc[:, 0].tolist() == [1, 0.5]


@pytest.mark.parametrize(
    "lines",
    [
        ["P in MW; Q in Mvar", "time,North.P,North.V"],
        ["Ring at 20 kV, 100 % complete", "time,KA-Nord.P,North_110kV.VA"],
        ["time,W1,var_2"],
    ],
)
def test_words_that_cannot_change_a_value_do_no_harm(read, lines):
    found = read(*lines, f"{T0},1.5,2.5")
    assert found.iloc[0].to_dict() == dict(zip(lines[-1].split(",")[1:], [1.5, 2.5], strict=True))


def test_letters_beside_a_b_are_phases(read):
    lines = "time,I (A),I (B)", f"{T0},0.1,0.2"
    with pytest.raises(MeasurementError, match="unit=''"):
        read(*lines)
    assert read(*lines, unit="").iloc[0].to_dict() == {"I (A)": 0.1, "I (B)": 0.2}


def test_the_net_knows_that_an_a_is_the_unit_of_an_ammeter(read, named):
    named.measurement["name"] = named.measurement.name.replace("I", "North")
    assert read("time,North (A)", *ROWS, net=named).North.tolist() == [1, 0.5]


@pytest.mark.parametrize("title", ["Powers in kW", "P in kW; Q in kvar", "Unit,kW,", "kW,,"])
def test_a_title_does_not_say_which_of_several_meters_it_means(read, title):
    lines = title, "time,P,V", f"{T0},1500,1.01"
    with pytest.raises(MeasurementError, match=r"line 1: .*'kW'.* unit=\{'P': 'kW'\}"):
        read(*lines)
    assert read(*lines, unit={"P": "kW", "V": "pu"}).iloc[0].tolist() == [1.5, 1.01]


def test_the_net_says_which_meters_a_title_means(read, named):
    lines = "time,P,Q,V", f"{T0},1500,300,1.01"
    assert read("P in kW; Q in kvar", *lines, net=named).iloc[0].tolist() == [1.5, 0.3, 1.01]
    with pytest.raises(MeasurementError, match=r"unit=\{'q': 'kvar'\}"):
        read("Powers in kW", *lines, net=named)
    found = read("Powers in kW", *lines, net=named, unit={"q": "kvar"})
    assert found.iloc[0].tolist() == [1.5, 0.3, 1.01]


def test_one_unit_for_all_leaves_another_quantity_its_own(read):
    assert read("time,P,I [A]", f"{T0},2e6,150", unit="W").iloc[0].tolist() == [2, 0.15]
    with pytest.raises(MeasurementError, match="said to be in 'MW' and in 'kW'"):
        read("time,P [MW]", *ROWS, unit="kW")
    assert read("time,P [MW]", *ROWS, unit={"P": "kW"}).P.tolist() == [1, 0.5]


@pytest.mark.parametrize("unit", ["PS", 5, {"P": "PS"}, {"Pp": "kW"}, {"p": "kW"}])
def test_a_wrong_unit_option_is_named(read, unit):
    with pytest.raises(OptionError, match=r"^unit "):
        read("time,P", *ROWS, unit=unit)


@pytest.mark.parametrize("unit", ["MVA", "kvar", "kvarh", "kA"])
def test_a_unit_must_suit_the_type_of_its_meter(read, saved, named, unit):
    with pytest.raises(MeasurementError, match=f"the unit '{unit}'"):
        read(f"time,P [{unit}]", *ROWS, net=named)
    for text in (
        f"{HEADER},unit\np,bus,1,5,0.1,{unit}\n",
        f"{HEADER}\n,,,{unit},\np,bus,1,5,0.1\n",
    ):
        with pytest.raises(MeasurementError, match=f"the unit '{unit}'"):
            read_measurements(saved(text))
    named.measurement["unit"] = np.where(named.measurement.name == "P", unit, "")
    with pytest.raises(MeasurementError, match="a unit that is not of its type"):
        estimate(named)


def test_a_title_gives_each_type_of_measurement_its_unit(saved):
    rows = f"{HEADER}\np,bus,1,1500,20\nq,bus,1,300,10\nv,bus,1,1.02,0.01\n"
    found = read_measurements(saved(f"P in kW; Q in kvar\n{rows}"))
    np.testing.assert_allclose(
        found[["value", "std_dev"]], [[1.5, 0.02], [0.3, 0.01], [1.02, 0.01]]
    )
    for title in ("Powers in kW", "kW and kvar, as metered"):
        with pytest.raises(MeasurementError, match=r"line 1: .* in a column 'unit'"):
            read_measurements(saved(f"{title}\n{rows}"))


def test_excels_per_cent_cells_are_per_cent(workbook):
    path = workbook([HEADER.split(","), ["p", "bus", 1, 250, 0.01234]], E="0.0%")
    assert read_measurements(path, decimal=",").std_dev[0] == pytest.approx(3.085)
    for header in ("V", "V [%]"):
        path = workbook([["time", header], [T0, 1.015], [T1, 1]], B="0.0%")
        assert read_series(path).V.tolist() == pytest.approx([1.015, 1])


@pytest.mark.parametrize("form", [{"B": '0.0 "kW"'}, {"B": r"0\ \k\W"}, {"title": "kW"}])
def test_a_unit_in_a_format_or_in_the_name_of_a_sheet_is_not_overlooked(workbook, form):
    path = workbook([["time", "P"], [T0, 1500]], **form)
    with pytest.raises(MeasurementError, match="unit='kW'"):
        read_series(path)
    assert read_series(path, unit="kW").P.tolist() == [1.5]
