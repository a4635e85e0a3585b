import pandas as pd
import pytest

from pp_robust_se import EstimationWarning, MeasurementError, estimate
from pp_robust_se.files import read_measurements
from tests import grids

HEADER = "measurement_type,element_type,element,value,std_dev"


@pytest.fixture
def named():
    net = grids.metered(grids.radial(), seed=0)
    for table in ("bus", "line", "trafo"):
        net[table]["name"] = [f"{table.title()} no. {k}" for k in net[table].index]
    return net


def test_elements_and_sides_may_go_by_name(named, saved):
    estimate(named)
    expected, table = named.res_bus_est.copy(), named.measurement
    table["side"] = [
        row.side and named.bus.name[named[row.element_type].at[row.element, f"{row.side}_bus"]]
        for row in table.itertuples()
    ]
    table["element"] = [named[row.element_type].name[row.element] for row in table.itertuples()]
    named.measurement = read_measurements(saved(table.to_csv(index=False)))
    assert estimate(named)
    pd.testing.assert_frame_equal(named.res_bus_est, expected)


@pytest.mark.parametrize(
    ("name", "complaint"), [("Bus no 2", "did you mean 'Bus no. 2'"), ("Twin", "several rows")]
)
def test_an_unknown_or_repeated_name_is_refused(named, saved, name, complaint):
    named.bus.loc[[0, 1], "name"] = "Twin"
    named.measurement = read_measurements(saved(f"{HEADER}\nv,bus,{name},1,0.01\n"))
    with pytest.raises(MeasurementError, match=complaint):
        estimate(named)


def test_the_index_and_further_columns_are_kept(saved):
    found = read_measurements(saved(f",{HEADER},Pseudo,Owner\n7,p,bus,1.0,1.5,0.1,TRUE,Stadt\n"))
    assert found.loc[7, ["element", "pseudo", "Owner"]].tolist() == [1, "true", "Stadt"]


def test_a_unit_scales_only_the_readings_that_it_can_be_meant_for(saved):
    text = f"{HEADER}\n,,,kW,kW\np,bus,1,1500,20\nv,bus,1,1.02,0.01\n"
    with pytest.warns(EstimationWarning, match="kW"):
        found = read_measurements(saved(text))
    assert found[["value", "std_dev"]].to_numpy().tolist() == [[1.5, 0.02], [1.02, 0.01]]


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        (f"Title\n{HEADER.replace('value', 'valeu')}\n", "line 2: .* lacks value .*'valeu'"),
        (f"{HEADER},Value\n", "both stand for value"),
        (f"{HEADER}\n", "no readings below"),
        (f"name,{HEADER}\na,v,bus,0,1,0.1\nTotal,,,,1,0.1\n", "line 3: .*_type is missing"),
        ("time,a\n", "no table with the columns"),
    ],
)
def test_a_table_that_will_not_do(saved, text, complaint):
    with pytest.raises(MeasurementError, match=complaint):
        read_measurements(saved(text))


def test_a_mistyped_path_gets_the_nearest(saved):
    with pytest.raises(MeasurementError, match=r"did you mean 'export\.csv'"):
        read_measurements(saved("").with_name("exprot.csv"))


def test_a_name_may_begin_like_a_remark(saved):
    assert read_measurements(saved(f"name,{HEADER}\n# 1,v,bus,0,1,0.01\n")).name[0] == "# 1"
