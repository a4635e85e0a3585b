import copy
import pickle

import numpy as np
import pandapower as pp
import pytest
from hypothesis import given, reject
from hypothesis import strategies as st

from pp_robust_se import GridError, OptionError, UnobservableError, base_case, estimate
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
    net.measurement = net.measurement.loc[
        grids.rows(net, "v", "bus", 0) + grids.rows(net, "p q", "line", 0)
    ]
    with pytest.raises(GridError, match="no estimate"):
        base_case(net, estimate(net, allow_partial=True))
