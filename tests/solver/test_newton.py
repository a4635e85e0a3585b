import numpy as np
import pytest

from pp_robust_se.solver.jacobian import Jacobian
from pp_robust_se.solver.newton import newton_step
from pp_robust_se.solver.problem import Linearisation, Problem


class Parabola:
    """Reads x² and x."""

    def linearise(self, x, values, scale):
        h = np.array([x[0] ** 2, x[0]])
        return Linearisation(h, values - h, Jacobian.from_matrix(np.array([[2 * x[0]], [1.0]])))


def steps(square, radius):
    """Gauss-Newton's and the corrected one, from x = 0.1 towards these readings of x² and 5."""
    every, pinned = np.ones(2, bool), np.array([False, True])
    problem = Problem(Parabola(), np.array([square, 5.0]), np.ones(2), every, ~every, pinned)
    point = problem.linearise(x := np.array([0.1, 0.0]))
    gain = problem.gain(point, np.ones(2))
    step = gain.fit(point.residual)
    return step[0], newton_step(
        problem, x, point, gain, step, gain.unexplained(point.residual), radius
    )[0]


@pytest.mark.parametrize("radius", [0.01, 100.0])
def test_a_step_that_the_curvature_opposes_is_newtons_whatever_the_radius(radius):
    plain, corrected = steps(-10.0, radius)
    force = -10.0 - 0.1**2 - 0.2 * plain
    assert corrected == pytest.approx(1.04 * plain / (1.04 - 2 * force), rel=1e-5)


def test_a_step_that_the_curvature_favours_grows_only_by_the_radius():
    plain, corrected = steps(10.0, 0.5)
    assert corrected - plain == pytest.approx(0.5 / np.sqrt(1.04))
