"""Readings on bus-bus switches, and their flows. Switches with a tiny impedance give the truth."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

from pp_robust_se import MeasurementError, StateEstimation, estimate
from tests import grids
from tests.switchyards import double_busbars, read

pytestmark = pytest.mark.usefixtures("quiet")
COLUMNS = ["p_from_mw", "q_from_mvar", "p_to_mw", "q_to_mvar", "i_ka"]


def yard():
    net = double_busbars()
    pp.create_shunt(net, 5, -8.0)
    pp.create_sgen(net, 2, 14.0, 1.0)
    return net


def true_flows(net):
    net = copy.deepcopy(net)
    net.switch["z_ohm"] = 1e-4
    return grids.flow(net, 1e-4).res_switch[COLUMNS].fillna(0.0)


def add(net, kind, switch, side, value, std=0.05):
    row = pd.DataFrame([[kind, "switch", switch, value, std, side]], columns=grids.COLUMNS)
    net.measurement = pd.concat([net.measurement, row], ignore_index=True)
    return net.measurement.index[-1]


def test_every_flow_is_given_where_the_busbars_are_read():
    net = grids.metered(yard())
    assert estimate(net)
    assert np.allclose(net.res_switch_est[COLUMNS], true_flows(net), atol=0.01)


def test_a_flow_that_no_reading_determines_is_nan():
    real = read(net := yard(), net)
    assert estimate(net)
    flows = net.res_switch_est.p_from_mw
    assert flows[:4].isna().all()  # each busbar has a load of its own
    assert np.allclose(flows[4:], true_flows(real).p_from_mw[4:], atol=2)


@pytest.mark.parametrize("side", ["from", "to", 4, 5])
def test_a_reading_on_a_coupler_divides_the_load_of_its_busbars(side):
    real = read(net := yard(), net)
    flows, word = true_flows(net).loc[2], {4: "from", 5: "to"}.get(side, side)
    for kind, unit in (("p", "mw"), ("q", "mvar")):
        add(net, kind, 2, side, flows[f"{kind}_{word}_{unit}"])
    add(net, "i", 2, side, flows.i_ka, 0.001)
    assert estimate(net).findings == []
    assert not net.res_measurement_est[["skipped", "bad"]].any(axis=None)
    assert np.allclose(net.res_switch_est.loc[2, COLUMNS], flows, atol=0.1)
    assert np.allclose(net.res_load_est.p_mw[[4, 5]], real.res_load.p_mw[[4, 5]], atol=1.5)


def test_a_bad_reading_on_a_coupler_is_flagged_and_named():
    net = grids.metered(yard(), seed=0)
    row = add(net, "p", 1, "from", true_flows(net).p_from_mw[1] + 25, 0.5)
    result = (estimation := StateEstimation(net)).estimate()
    assert result.bad == [row]
    assert "p at switch 1 (from)" in str(result)
    assert estimation.model.rows.set_index("measurement").loc[row, "element_type"] == "switch"


def test_a_switch_with_an_impedance_is_read_like_a_branch():
    net = yard()
    net.switch.loc[1, "z_ohm"] = 0.5
    row = add(grids.metered(net), "p", 1, "to", net.res_switch.p_to_mw[1])
    assert estimate(net).bad == []
    assert net.res_measurement_est.residual[row] == pytest.approx(0, abs=1e-5)


def test_a_reading_in_a_ring_of_switches_is_skipped_with_that_reason():
    net = yard()
    pp.create_switch(net, 2, 3, "b")
    row = add(grids.metered(net), "p", 1, "from", 7.0)
    assert grids.kinds_of(estimate(net)) == ["skipped"]
    assert "ring" in net.res_measurement_est.reason[row]
    assert np.isnan(net.res_switch_est.p_from_mw[1])


def test_power_through_a_coupler_that_is_logged_as_open_closes_it():
    net = yard()
    net.switch.loc[2, "closed"] = False
    read(net, yard())
    add(net, "p", 2, "from", true_flows(yard()).p_from_mw[2], 0.5)
    assert [(f.kind, f.element) for f in estimate(net).findings] == [("really_closed", 2)]


def test_a_reading_on_the_switch_of_a_line_is_refused():
    net = grids.metered(yard())
    add(net, "p", pp.create_switch(net, net.line.from_bus[0], 0, "l"), "from", 1.0)
    with pytest.raises(MeasurementError, match="put it on that end of the line"):
        estimate(net)
