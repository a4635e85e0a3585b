import copy
import pickle

import numpy as np
import pandapower as pp
import pytest
from hypothesis import given, reject
from hypothesis import strategies as st

from pp_robust_se import (
    EstimationWarning,
    GridError,
    OptionError,
    UnobservableError,
    base_case,
    estimate,
)
from tests import grids, random_grids

pytestmark = pytest.mark.usefixtures("quiet")


def gap(net, result):
    solved = grids.flow(base_case(net, result), 1e-7)
    return (grids.phasors(solved.res_bus) - grids.phasors(net.res_bus_est)).abs().max()


@pytest.mark.parametrize("tolerance", [0, 0.03])
@pytest.mark.parametrize("grid", ["case118", "example_multivoltage", "mv_oberrhein"])
def test_a_power_flow_on_it_gives_the_estimate(grid, tolerance):
    net = grids.metered(grids.shipped(grid), seed=0)
    net.load["p_mw"] *= 0.7  # the tables are out of date
    before, result = copy.deepcopy(net), estimate(net, model_tolerance=tolerance)
    assert gap(net, pickle.loads(pickle.dumps(result))) < 1e-6
    assert all(net[name].equals(before[name]) for name in ("load", "gen", "line", "trafo"))


@pytest.mark.slow
@given(seed=st.integers(0, 10_000))
def test_it_holds_on_random_grids(seed):
    try:
        net = grids.metered(random_grids.random_grid(seed), seed=seed)
        result = estimate(net)
    except (pp.LoadflowNotConverged, UnobservableError):
        reject()
    assert gap(net, result) < 1e-6


def test_a_metered_load_keeps_its_own_power():
    net = grids.radial()
    second = pp.create_load(net, 2, 0.9, 0.3)
    grids.add(grids.metered(net), "p q", "load", second)
    true, net.load["p_mw"] = net.load.p_mw.copy(), 0.1
    assert np.allclose(base_case(net, estimate(net)).load.p_mw, true, atol=1e-6)


def test_refusals():
    net = grids.metered(grids.radial())
    result = estimate(net)
    with pytest.raises(GridError, match="not of this net"):
        base_case(grids.radial(7), result)
    with pytest.raises(OptionError, match="successful estimate"):
        base_case(net, estimate(net, "wls", maximum_iterations=1))
    net.line.loc[1, "length_km"] *= 3
    with pytest.raises(GridError, match="pu from the estimate"):
        base_case(net, result)


def test_a_partial_estimate_is_matched_at_its_boundary():
    net = grids.metered(grids.shipped("case30"), "flows", seed=0)
    far = net.line.index[net.line.to_bus >= 24]
    dropped = grids.rows(net, "p q", "line", far) + grids.rows(net, "v", "bus", range(24, 30))
    net.measurement, net.load["p_mw"] = net.measurement.drop(dropped), 0.7 * net.load.p_mw
    result = estimate(net, allow_partial=True)
    with pytest.warns(EstimationWarning, match="has no estimate"):
        assert gap(net, result) < 1e-6
    assert net.res_bus_est.vm_pu.isna().any()
    assert base_case(net, result).res_bus.vm_pu.notna().all()


@pytest.mark.parametrize("limit", ["max_q_mvar", "max_p_mw"])
def test_an_enforced_limit_is_widened_to_the_estimate(limit):
    net = grids.metered(grids.shipped("case9"), seed=0)
    net.gen.loc[0, limit] = 0.0
    pp.set_user_pf_options(net, enforce_q_lims=True, enforce_p_lims=True, init="dc")
    result = estimate(net)
    with pytest.warns(EstimationWarning, match="gen 0 is beyond its limit"):
        assert gap(net, result) < 1e-6
    assert base_case(net, result).user_pf_options == net.user_pf_options | {
        "trafo_loading": "power"
    }


def test_several_slack_generators_keep_their_powers():
    net = grids.shipped("case9")
    net.gen[["slack", "slack_weight"]], net.ext_grid["slack_weight"] = (True, 1.0), 1.0
    pp.set_user_pf_options(net, distributed_slack=True)
    assert gap(net, estimate(grids.metered(net))) < 1e-6


def test_buses_may_be_given_as_floats():
    net = grids.metered(grids.radial())
    net.line, net.load = net.line.astype({"to_bus": float}), net.load.astype({"bus": float})
    assert gap(net, estimate(net)) < 1e-6


def test_a_tripped_generator_is_switched_off():
    net = grids.shipped("case30")
    net.gen.loc[2, "in_service"] = False
    grids.metered(net, seed=0).gen["in_service"] = True
    result = estimate(net)
    with pytest.warns(EstimationWarning, match="Gen 2 delivers no power"):
        assert gap(net, result) < 1e-6
    assert base_case(net, result).gen.in_service.tolist() == [True, True, False, True, True]


@pytest.mark.parametrize("options", [{}, {"trafo_loading": "current"}], ids=str)
def test_a_plain_power_flow_has_the_loadings_of_the_estimate(options):
    net = grids.metered(grids.shipped("example_multivoltage"), seed=0)
    pp.set_user_pf_options(net, **options)
    pp.runpp(case := base_case(net, estimate(net)), numba=False)
    for table in ("line", "trafo", "trafo3w"):
        found, stated = (
            each.loading_percent for each in (case[f"res_{table}"], net[f"res_{table}_est"])
        )
        assert np.allclose(found, stated, atol=1e-3)
    assert net.user_pf_options == options


@pytest.mark.parametrize("grid", ["case30", "example_multivoltage"])
def test_the_order_of_the_rows_may_change_after_the_estimate(grid):
    net = grids.shipped(grid)
    pp.create_load(net, net.load.bus.iloc[0], 0.3 * net.load.p_mw.iloc[0])
    grids.add(grids.metered(net), "p q", "load", net.load.index)
    true, result = net.load.p_mw.copy(), estimate(net, model_tolerance=0.01)
    net.load["p_mw"] = 0.01
    for table in ("bus", "load", "sgen", "gen", "shunt", "line", "trafo", "switch"):
        net[table] = net[table].iloc[::-1]
    assert gap(net, result) < 1e-6
    assert np.allclose(base_case(net, result).load.p_mw[true.index], true, atol=1e-5)


def test_elements_that_were_renumbered_or_moved_are_refused_by_name():
    net = grids.shipped("case_ieee30")
    grids.metered(net).line.loc[9, "in_service"] = False
    result = estimate(net)
    assert grids.kinds_of(result) == ["really_closed"]
    for table, change, named in (
        ("load", lambda rows: rows.rename(index={0: 99}), "load 0, load 99"),
        ("load", lambda rows: rows.assign(bus=rows.bus.replace(2, 3)), "load 1"),
        ("line", lambda rows: rows.rename(index={9: 99}), "line 9"),
    ):
        other = copy.deepcopy(net)
        other[table] = change(other[table])
        with pytest.raises(GridError, match=f"differs in {named}\\. Estimate it again"):
            base_case(other, result)
