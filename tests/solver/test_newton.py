import numpy as np
import pytest

from pp_robust_se import estimate, simulate
from pp_robust_se.solver.jacobian import Jacobian
from pp_robust_se.solver.newton import newton_step
from pp_robust_se.solver.problem import Linearisation, Problem
from tests import grids


class Parabola:
    """Reads x² and x."""

    def linearise(self, x, values, scale):
        h = np.array([x[0] ** 2, x[0]])
        return Linearisation(h, values - h, Jacobian.from_matrix(np.array([[2 * x[0]], [1.0]])))


def steps(square, radius, is_full=False):
    """Gauss-Newton's and the corrected one, from x = 0.1 towards these readings of x² and 5."""
    every, pinned = np.ones(2, bool), np.array([False, True])
    problem = Problem(Parabola(), np.array([square, 5.0]), np.ones(2), every, ~every, pinned)
    point = problem.linearise(x := np.array([0.1, 0.0]))
    gain = problem.gain(point, np.ones(2))
    step = gain.fit(point.residual)
    return step[0], newton_step(problem, x, point, gain, step, point.residual, radius, is_full)[0]


@pytest.mark.parametrize("radius", [0.01, 100.0])
def test_a_step_that_the_curvature_opposes_is_newtons_whatever_the_radius(radius):
    plain, corrected = steps(-10.0, radius)
    force = -10.0 - 0.1**2 - 0.2 * plain
    assert corrected == pytest.approx(1.04 * plain / (1.04 - 2 * force), rel=1e-5)


def test_a_step_that_the_curvature_favours_grows_only_by_the_radius():
    plain, corrected = steps(10.0, 0.5)
    assert corrected - plain == pytest.approx(0.5 / np.sqrt(1.04))


def test_the_full_step_is_the_gradient_over_the_hessian():
    gradient, hessian = 0.2 * -10.01 + 4.9, 1.04 + 2 * 10.01
    assert steps(-10.0, 1.0, is_full=True)[1] == pytest.approx(gradient / hessian, rel=1e-5)


@pytest.mark.usefixtures("quiet")
@pytest.mark.parametrize("seed", [10, 76, 84, 98])
def test_noise_that_puts_a_reading_beyond_any_state_causes_neither_failure_nor_flag(seed):
    net = grids.shipped("case30")
    noisy = simulate.add_noise(simulate.readings(net), seed)
    net.measurement = noisy.sample(frac=0.55, random_state=seed)
    result = estimate(net)
    assert result
    assert result.bad == []
    assert grids.deviations(net) < 6
