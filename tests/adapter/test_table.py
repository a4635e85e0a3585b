"""Measurement tables as people fill them."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

from pp_robust_se import EstimationWarning, GridError, MeasurementError, Status, estimate
from tests import grids


@pytest.fixture
def net():
    net = grids.metered(grids.radial(), seed=3)
    net.measurement.loc[17, "value"] += 2
    return net


def side_as_bus(net, kind):
    m = net.measurement
    sides = [
        kind(net.line[f"{s}_bus"][e]) if s else None for s, e in zip(m.side, m.element, strict=True)
    ]
    return m.assign(side=sides)


UNTIDY = {
    "case and spaces": lambda n: n.measurement.assign(
        measurement_type=" " + n.measurement.measurement_type.str.upper(),
        element_type=n.measurement.element_type.str.title() + "\N{NO-BREAK SPACE}",
        side=n.measurement.side.str.upper(),
    ),
    "all text": lambda n: n.measurement.astype(str),
    "float elements": lambda n: n.measurement.astype({"element": float}),
    "objects": lambda n: n.measurement.astype(object),
    "nullable types": lambda n: n.measurement.convert_dtypes(),
    "categories": lambda n: n.measurement.astype({"side": "category", "element_type": "category"}),
    "reversed": lambda n: n.measurement[::-1],
    "headings": lambda n: n.measurement.rename(columns=str.title).drop(columns="Name"),
    "side as a bus": lambda n: side_as_bus(n, int),
    "side as a bus, in text": lambda n: side_as_bus(n, lambda bus: f" {bus}.0"),
    "negative std_dev": lambda n: n.measurement.assign(std_dev=-n.measurement.std_dev),
}


@pytest.mark.parametrize("how", UNTIDY)
def test_an_untidy_table_gives_the_result_of_a_clean_one(net, how):
    assert estimate(net).bad == [17]
    expected, net.measurement = net.res_bus_est, UNTIDY[how](net)
    before = net.measurement.copy()
    assert estimate(net).bad == [17]
    pd.testing.assert_frame_equal(net.res_bus_est, expected, atol=1e-10)
    pd.testing.assert_frame_equal(net.measurement, before)


def test_any_index_is_kept(net):
    net.measurement.index = [f"meter {k}" for k in net.measurement.index]
    assert estimate(net).bad == ["meter 17"]
    assert net.res_measurement_est.index.equals(net.measurement.index)


def test_a_net_from_excel(net, tmp_path):
    pp.to_excel(net, str(tmp_path / "net.xlsx"))
    assert estimate(pp.from_excel(str(tmp_path / "net.xlsx"))).bad == [17]


def test_one_error_lists_every_fault_and_leaves_the_net_alone(net):
    estimate(net)
    m = net.measurement = net.measurement.astype(object)
    m.loc[0, "measurement_type"], m.loc[1, "element_type"], m.loc[2, "element"] = "u", "cable", 99
    m.loc[3, "value"], m.loc[4, "std_dev"], m.loc[5, "element"] = "1,5", "small", 1.5
    m.loc[6, "measurement_type"], m.loc[15, "side"], m.loc[16, "side"] = "i", "hv", 4
    m.loc[18, "side"], m.loc[19, "measurement_type"] = None, "v"
    net.measurement = m.rename(index={21: 20})
    before = copy.deepcopy(net)
    with pytest.raises(MeasurementError, match="reset_index") as error:
        estimate(net)
    assert error.value.rows == [0, 1, 2, 3, 4, 5, 6, 15, 16, 18, 19, 20]
    assert "3 ('1,5')" in str(error.value)
    assert net.keys() == before.keys()
    assert all(net[name].equals(before[name]) for name in ("measurement", "res_bus_est"))


def test_times_do_not_pass_for_values(net):
    net.measurement["value"] = pd.Timestamp("2024-01-01")
    with pytest.raises(MeasurementError, match=r"not a number in row 0 \(Timestamp"):
        estimate(net)


def test_an_empty_table_or_a_missing_column_is_an_error(net):
    net.measurement = net.measurement.drop(columns="std_dev")
    with pytest.raises(MeasurementError, match="std_dev"):
        estimate(net)
    with pytest.raises(MeasurementError, match="empty"):
        estimate(grids.radial())


def test_unusable_readings_are_skipped_with_reasons_and_one_warning(net):
    net.measurement.loc[[1, 2], "value"] = [np.nan, np.inf]
    net.measurement.loc[[3, 4], "std_dev"] = [np.nan, np.inf]
    spare = pp.create_line(net, 0, 4, 1.0, grids.CABLE, in_service=False)
    dead = pp.create_measurement(net, "p", "line", 0.0, 0.1, spare, "from")
    with pytest.warns(EstimationWarning, match="5 of 32 readings were skipped") as warnings:
        assert estimate(net).bad == [17]
    assert [warning.filename for warning in warnings] == [__file__]
    skipped = net.res_measurement_est.query("skipped")
    assert skipped.index.tolist() == [1, 2, 3, 4, dead]
    assert skipped.reason.str.split().str[0].tolist() == 2 * ["value"] + 2 * ["std_dev"] + [
        "element"
    ]
    assert skipped.value_est[1] == pytest.approx(net.res_bus_est.vm_pu[1])


@pytest.mark.usefixtures("quiet")
def test_in_an_unsupplied_island_only_a_flow_of_zero_has_an_estimate(net):
    a, b = pp.create_buses(net, 2, 20.0)
    line = pp.create_line(net, a, b, 1.0, grids.CABLE)
    rows = [pp.create_measurement(net, "p", "line", p, 0.1, line, "from") for p in (0.05, 3.0)]
    rows.append(pp.create_measurement(net, "v", "bus", 0.0, 0.01, a))
    assert estimate(net)
    assert net.res_measurement_est.skipped[rows].tolist() == [False, True, True]
    assert net.res_measurement_est.residual[rows[0]] == 0.05


def test_a_zero_std_dev_is_met_exactly(net):
    net.measurement.loc[[2, 7], "std_dev"] = 0.0
    assert estimate(net).bad == [17]
    assert net.res_measurement_est.residual[[2, 7]].abs().max() < 1e-9


@pytest.mark.parametrize("share", [0.01, 0.0])
def test_a_std_dev_in_proportion_to_the_value(share):
    net = grids.metered(grids.radial(unloaded=(2, 4)))
    net.measurement["std_dev"] = share * net.measurement.value
    assert estimate(net).bad == []
    assert grids.errors(net).max() < 1e-8


def test_exact_readings_that_disagree_fail_least_squares(net):
    for value in (1.0, 1.02):
        pp.create_measurement(net, "v", "bus", value, 0.0, 3)
    result = estimate(net, "wls")
    assert result.status is Status.CONTRADICTION
    assert "bus 3" in result.message


def test_the_type_angle_of_the_cgmes_import_is_va():
    net, _ = grids.snapshot("case14", "pmu")
    estimate(net)
    expected = net.res_bus_est
    net.measurement["measurement_type"] = net.measurement.measurement_type.replace("va", "angle")
    assert estimate(net)
    assert net.res_bus_est.equals(expected)


def test_a_message_lists_a_few_rows_and_counts_the_rest():
    net, _ = grids.snapshot("case118")
    net.measurement["element_type"] = "x" * 500
    with pytest.raises(MeasurementError, match=f"{len(net.measurement) - 5} more") as error:
        estimate(net)
    assert len(str(error.value)) < 1000
    assert error.value.rows == net.measurement.index.tolist()


@pytest.mark.parametrize("table", ["bus", "line"])
def test_a_repeated_index_of_a_metered_table_is_named(table):
    net = grids.snapshot("case30")[0]
    net[table] = pd.concat([net[table], net[table].loc[[7]]])
    with pytest.raises(GridError, match=f"net.{table} have the index 7"):
        estimate(net)
