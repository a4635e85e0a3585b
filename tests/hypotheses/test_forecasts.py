"""Feeders with metered heads, and forecasts for the rest."""

import copy
import re

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

from pp_robust_se import OptionError, estimate, estimate_series, simulate
from tests import grids, load_levels

pytestmark = pytest.mark.usefixtures("quiet")


def feeder(pv=0.0):
    net = grids.radial(11)
    net.line["length_km"] = 4.0
    pp.create_sgens(net, net.load.bus, pv)
    return net


def read_at_the_head(real, model, voltmeters=(0,), seed=0):
    grids.add(grids.flow(real), "v", "bus", voltmeters, std=0.002)
    grids.add(real, "p q i", "line", real.line.index[real.line.from_bus == 0], "from")
    model.measurement, model["res_bus"] = simulate.add_noise(real.measurement, seed), real.res_bus
    return model


def test_the_uncertainty_is_that_of_a_common_error_and_each_elements_own():
    net = grids.flow(feeder())
    grids.add(net, "v", "bus", 0, std=1e-6)
    assert estimate(net, pseudo_measurements={"load": 0.2, "sgen": 1e-6})
    random, ends = np.random.default_rng(0), []
    for _ in range(60):
        real = copy.deepcopy(net)
        real.load[["p_mw", "q_mvar"]] *= (
            1 + 0.2 * random.standard_normal((10, 2)) + 0.1 * random.standard_normal(2)
        )
        ends.append(grids.flow(real).res_bus.vm_pu[10])
    assert net.res_bus_std_est.vm_pu[10] == pytest.approx(np.std(ends), rel=0.25)
    with pytest.raises(OptionError, match="loads"):
        estimate(net, pseudo_measurements={"loads": 0.2})


@pytest.mark.slow
@pytest.mark.parametrize("spread", [0.1, 0.3])
@pytest.mark.parametrize(
    "levels", [{"load": 0.3}, {"load": 0.7}, {"load": 1.8}, {"sgen": 0.0}, {"load": 0.4, "sgen": 2}]
)
def test_tables_of_another_hour_do_not_outvote_sound_meters(levels, spread):
    net = load_levels.at_level(load_levels.substation(8, 0.75 * ("sgen" in levels)), 0, **levels)
    assert estimate(net, "wls", pseudo_measurements=spread)
    plain, result = grids.rmse(net), estimate(net, pseudo_measurements=spread)
    assert result.bad == []
    assert {*grids.kinds_of(result)} <= {"pseudo_measurements"}
    assert grids.rmse(net) < 1.5 * plain
    assert grids.deviations(net) < 4


@pytest.mark.parametrize("level", [0.3, 0.5, 1.5])
def test_another_load_level_is_no_switching(level):
    net = load_levels.at_level(grids.shipped("create_cigre_network_mv"), 0, load=level)
    result = estimate(net, pseudo_measurements=0.3)
    assert result.bad == []
    assert not any(each.applied for each in result.findings)


def test_unknown_pv_leaves_the_head_alone_and_is_named_with_its_size():
    real = feeder(np.random.default_rng(0).uniform(0, 2, 10))
    model = feeder()
    model.sgen = model.sgen.iloc[:0]
    result = estimate(net := read_at_the_head(real, model), pseudo_measurements=0.3)
    (finding,) = result.findings
    megawatts = float(re.search(r"bus 1, 2, 3 .* draws (\S+) MW", finding.message)[1])
    assert megawatts == pytest.approx(-real.sgen.p_mw.sum(), rel=0.05)
    assert not result.bad
    assert grids.deviations(net) < 3


@pytest.mark.parametrize(("kinds", "factor"), [("p q", -1.0), ("p q i", 3.0)])
def test_a_head_that_forecasts_and_voltmeters_contradict_is_rejected(kinds, factor):
    net = read_at_the_head(feeder(1.2), feeder(1.2), (0, 5, 10))
    net.measurement.loc[rows := grids.rows(net, kinds, "line"), "value"] *= factor
    assert rows[0] in estimate(net, pseudo_measurements=0.3).bad
    assert grids.deviations(net) < 3


def test_a_plant_that_is_said_to_be_idle_may_run_up_to_its_rating():
    model = feeder()
    pp.create_sgen(model, 10, 0.0, sn_mva=6.0)
    (real := copy.deepcopy(model)).sgen.loc[10, "p_mw"] = 4.0
    assert not estimate(net := read_at_the_head(real, model), pseudo_measurements=0.3).findings
    assert net.res_bus_est.p_mw[10] == pytest.approx(real.res_bus.p_mw[10], abs=1.0)


def test_a_moved_open_point_is_a_hypothesis_and_is_covered():
    model = feeder()
    pp.create_line(model, 10, 0, 4.0, grids.CABLE)
    model.line.loc[10, ["from_bus", "to_bus"]] = 0, 10
    pp.create_sgen(model, 6, 6.0)
    pp.create_switch(model, 7, 7, "l", closed=False)
    real = copy.deepcopy(model)
    real.switch["closed"], real.line.loc[4, "in_service"] = True, False
    result = estimate(net := read_at_the_head(real, model), pseudo_measurements=0.3)
    assert ("really_closed", 7) in [(each.kind, each.element) for each in result.findings]
    assert not result.bad
    assert grids.deviations(net) < 3


def test_a_value_that_stands_stays_in_use_unless_the_others_contradict_it():
    net = read_at_the_head(feeder(0.2), feeder(0.2))
    (farm,) = grids.add(grids.flow(net), "p", "sgen", 9, std=0.004)
    values = pd.DataFrame(
        [simulate.add_noise(net.measurement, k).value for k in range(96)], range(96)
    )
    values.loc[40:52, farm] = 0.202
    day = estimate_series(net, values, pseudo_measurements=0.3, progress=False)
    assert not day.bad.any(axis=None)
    assert not day.events.applied.any()
