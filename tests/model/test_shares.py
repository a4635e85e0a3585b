"""Several elements on one bus, and several busbars in one node."""

import numpy as np
import pandapower as pp
import pytest

from pp_robust_se import UnobservableError, estimate
from tests import grids

pytestmark = pytest.mark.usefixtures("quiet")
POWER = ["p_mw", "q_mvar"]


def coupled(loads=(2.0, 0.7)):
    """Busbars 3 and 4 are coupled to bus 2."""
    net = grids.radial(3)
    for p_mw in loads:
        bar = pp.create_bus(net, 20.0)
        pp.create_switch(net, 2, bar, "b")
        if p_mw:
            pp.create_load(net, bar, p_mw, 0.3)
    return grids.metered(net)


def test_metered_parts_give_the_injection_only_when_none_is_left():
    net = grids.radial(3)
    pp.create_sgen(net, 2, 0.9, 0.2)
    grids.add(grids.flow(net), "v", "bus", 0)
    grids.add(net, "p q", "load", net.load.index)
    with pytest.raises(UnobservableError):
        estimate(net)
    grids.add(net, "p q", "sgen", 0)
    assert estimate(net)
    assert grids.errors(net).max() < 1e-9


def test_a_part_beside_an_unmetered_one_is_critical():
    net = grids.radial(3)
    pp.create_sgen(net, 2, 0.9, 0.2)
    rows = grids.add(grids.metered(net), "p", "sgen", 0)
    net.measurement.loc[rows, "value"] = 5.0
    assert estimate(net).bad == []
    assert net.res_measurement_est.query("critical").index.tolist() == rows


@pytest.mark.parametrize("fuse", ["all", None, [2]])
def test_each_metered_busbar_gets_its_own_power(fuse):
    net = coupled()
    net.measurement = net.measurement.drop(grids.rows(net, "p q", "bus", 4))
    assert estimate(net, fuse_buses_with_bb_switch=fuse)
    assert np.allclose(net.res_bus_est[POWER], net.res_bus[POWER], atol=1e-7)


def test_busbars_that_no_reading_tells_apart_get_nan():
    net = coupled()
    net.measurement = net.measurement.drop(grids.rows(net, "p q", "bus", [3, 4]))
    assert estimate(net)
    assert net.res_bus_est.p_mw.isna().tolist() == [False, False, False, True, True]
    assert grids.errors(net).max() < 1e-9


def test_a_wrong_reading_on_an_empty_busbar_is_the_one_named():
    net = coupled((2.0, 0))
    rows = grids.rows(net, "p", "bus", 4)
    net.measurement.loc[rows, "value"] = 3.0
    assert estimate(net).bad == rows


def test_busbar_readings_add_up_in_a_net_that_lists_no_loads():
    net = coupled()
    net.load = net.load.iloc[:0]
    assert estimate(net).bad == []
    assert np.allclose(net.res_bus_est[POWER], net.res_bus[POWER], atol=1e-7)


@pytest.mark.parametrize("counts_xward", [0, 0.5, 1])
def test_a_bus_reading_may_count_an_xward_in_any_way(counts_xward):
    net = grids.radial()
    pp.create_xward(net, 3, 0.4, 0.1, 0.2, 0.1, 1.0, 20.0, 1.05)
    grids.metered(net)
    row = grids.rows(net, "q", "bus", 3)
    net.measurement.loc[row, "value"] = net.load.q_mvar[2] + counts_xward * net.res_xward.q_mvar[0]
    assert estimate(net).bad == []
    assert np.allclose(net.res_bus_est, net.res_bus, atol=1e-7)
