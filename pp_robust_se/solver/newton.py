"""Newton's correction to a Gauss-Newton step.

Gauss-Newton leaves out the term C = Σ rᵢ∇²hᵢ of the Hessian G − C. Along a direction that the
readings barely fix, C rivals G, and the iteration crawls or swings. Conjugate gradients put it
back, with the factor of G as the preconditioner and C·v from a difference of two Jacobians.
"""

import numpy as np

from ..arrays import Floats
from .gain import Gain
from .jacobian import Jacobian
from .problem import Linearisation, Problem

_NEWTON_CG_STEPS = 20  # few directions are weak, so few steps are needed
_NEWTON_CG_REDUCTION = 1e-3  # of the gradient's square; the next step does the rest
_NEWTON_DIFFERENCE = 1e-8  # the root of machine precision


def newton_step(
    problem: Problem,
    x: Floats,
    point: Linearisation,
    gain: Gain,
    step: Floats,
    force: Floats,
    radius: float,
    is_full: bool = False,
) -> Floats:
    """Steihaug's method, from the Gauss-Newton `step` for this `force` on each row.

    C is that of the forces that the step leaves, which follows a curved valley best. But those are
    zero on a row that nothing checks, even if no state can meet it. With `is_full`, all count.

    The correction ends at `radius`, in standard deviations of the state. But where the cost is
    stiffer than G says, the step has gone too far, and is taken back by as much as that needs.
    """
    jacobian = point.jacobian
    left = force - gain.weights * (jacobian @ step)
    load = force if is_full else left

    def curvature(v: Floats) -> Floats:
        size = _NEWTON_DIFFERENCE / max(float(np.abs(v).max()), 1e-300)
        change = problem.linearise(x + size * v).jacobian.values - jacobian.values
        return Jacobian(jacobian.pattern, change / size).transposed_times(load)

    gradient = jacobian.transposed_times(left) + curvature(step)
    direction = gain.solve(gradient)
    square = first_square = length = float(gradient @ direction)
    for _ in range(_NEWTON_CG_STEPS):
        if not square > _NEWTON_CG_REDUCTION * first_square:
            break
        response = jacobian.transposed_times(gain.weights * (jacobian @ direction))
        response -= curvature(direction)
        stiffness, room = float(direction @ response), radius / np.sqrt(length)
        if stiffness < length and stiffness * room <= square:  # also where the cost curves downward
            return step + room * direction
        multiple = square / stiffness
        step, gradient = step + multiple * direction, gradient - multiple * response
        radius = max(radius - multiple * np.sqrt(length), 0.0)
        preconditioned, before = gain.solve(gradient), square
        square = float(gradient @ preconditioned)
        direction = preconditioned + square / before * direction
        length = square + (square / before) ** 2 * length
    return step
