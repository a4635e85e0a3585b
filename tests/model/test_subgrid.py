import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pp_robust_se import StateEstimation
from pp_robust_se.model.subgrid import cut_out
from tests import grids
from tests.random_grids import meter_at_random, random_grid

pytestmark = pytest.mark.usefixtures("quiet")


def solved(net, **options):
    estimation = StateEstimation(net, **options)
    assert estimation.estimate()
    return estimation._last.solution


def cut_at_random(solution, random, share):
    inside = random.random(solution.model.function.network.size) < share
    inside[random.integers(len(inside))] = True
    inside = solution.model.function.network.around(inside, 1)
    fit = solution.fit
    return cut_out(solution.model, inside, fit.problem.active, solution.x, fit.gain.state_variances)


@given(st.integers(0, 10**6))
def test_its_rows_read_what_they_do_in_the_whole_grid(seed):
    net, random = meter_at_random(random_grid(seed), seed), np.random.default_rng(seed)
    solution = solved(net, bus_power_includes_shunts=True)
    subgrid, function = cut_at_random(solution, random, 0.15), solution.model.function
    x = solution.x + 1e-3 * random.standard_normal(len(solution.x))
    own = subgrid.model.function.evaluate(x[subgrid.states])
    count = len(subgrid.rows)
    assert own[:count] == pytest.approx(function.evaluate(x)[subgrid.rows], rel=1e-6, abs=1e-6)
    boundary = subgrid.nodes[subgrid.model.function.terminal[count::2]]
    assert own[count:] == pytest.approx(function.states.coordinates(x)[boundary].ravel())


@pytest.mark.parametrize("seed", range(4))
def test_it_is_observable_but_knows_its_state_no_better_than_the_whole_grid(seed):
    solution = solved(grids.telemetry("case300", seed=seed)[0], zero_injection="no_inj_bus")
    subgrid = cut_at_random(solution, np.random.default_rng(seed), 0.1)
    assert len(subgrid.nodes) < 200
    model, free = subgrid.model, ~subgrid.model.function.states.fixed
    H = model.function.jacobian(solution.x[subgrid.states]).toarray()[:, free] / model.std[:, None]
    variances = np.sum(np.linalg.inv(np.linalg.qr(H, "r")) ** 2, axis=1)
    ratio = variances / solution.fit.gain.state_variances[subgrid.states][free]
    assert 0.8 < ratio.min() < ratio.max() < 1e6
