"""The native back end: a primal-dual interior-point method with Mehrotra's corrector.

It splits the residual as r − Hx = z + a − b with a, b ≥ 0, and pairs that with the dual

    maximise uᵀr   subject to   Hᵀu = 0,  −1 ≤ u ≤ 1,  ‖u‖₂ ≤ t.

`a` is complementary to 1 − u, `b` to 1 + u, and the cone vector y = (σ, −z) to s = (t, u). The
penalised form fixes t = λ and the constrained form fixes σ = ε; nothing else differs. A Newton
step needs one gain matrix HᵀD⁻¹H with D diagonal, and a rank-one correction for the cone.
"""

from typing import NamedTuple

import numpy as np

from ..arrays import Floats
from ..errors import SolverError
from . import cone
from .gain import Gain
from .programme import LinearisedProgramme, Optimum

_INTERIOR_POINT_STEPS = 80  # a limit, for a method that has stalled
_GAP_SOUGHT = 1e-10  # relative; about where rounding stops it
_GAP_ACCEPTED = 1e-6  # relative; if rounding stops it sooner
_BOUNDARY_SHARE = 0.99  # of the way to a cone's boundary, to stay inside it


class _Point(NamedTuple):
    x: Floats
    multipliers: Floats
    a: Floats
    b: Floats
    s: Floats
    y: Floats

    def moved(self, direction: "_Point", length: float) -> "_Point":
        return _Point(*(old + length * new for old, new in zip(self, direction, strict=True)))

    def gap(self) -> float:
        u = self.s[1:]
        return float(self.a @ (1 - u) + self.b @ (1 + u) + self.s @ self.y)

    def reach(self, direction: "_Point") -> float:
        """The longest step that stays inside every cone."""
        u, du = self.s[1:], direction.s[1:]
        rates = (-direction.a / self.a, -direction.b / self.b, du / (1 - u), -du / (1 + u))
        return min(
            1 / max(1e-3, *(rate.max() for rate in rates)),
            cone.distance_to_boundary(self.s, direction.s),
            cone.distance_to_boundary(self.y, direction.y),
        )

    def is_interior(self) -> bool:
        inside_box = np.abs(self.s[1:]).max() < 1
        return bool(inside_box) and cone.is_interior(self.s) and cone.is_interior(self.y)


def solve(programme: LinearisedProgramme) -> Optimum:
    """Solve the programme, or raise `SolverError`."""
    penalty, noisy = programme.penalty, programme.noisy
    start = programme.least_squares()
    r = (programme.residual - programme.jacobian @ start.x)[noisy]
    rounding = 1e-13 * np.abs(programme.residual[noisy]).sum()
    is_least_squares = penalty.eps is None and penalty.lam <= 1 and not programme.damping.any()
    if is_least_squares or penalty.objective(r) <= rounding:
        return start

    point = _first_point(programme, start, r)
    for _ in range(_INTERIOR_POINT_STEPS):
        r = np.abs(programme.residual - programme.jacobian @ point.x)[noisy]
        # Measured against the ordinary residuals, so that a huge error does not end it early.
        size = min(penalty.objective(r), len(r) * np.quantile(r, 0.75))
        if point.gap() <= _GAP_SOUGHT * size + rounding:
            break
        following = _advance(programme, point)
        if not following.is_interior():  # rounding has caught up with the cone's boundary
            break
        point = following
    if not point.gap() <= _GAP_ACCEPTED * programme.objective(point.x) + 1e4 * rounding:
        raise SolverError(f"The interior-point method stalled at a gap of {point.gap():.1e}.")
    return Optimum(point.x, point.multipliers)


def _first_point(programme: LinearisedProgramme, start: Optimum, r: Floats) -> _Point:
    margin, eps = np.abs(r).mean(), programme.penalty.eps
    s, y = np.zeros(len(r) + 1), np.zeros(len(r) + 1)
    beyond_box = np.sqrt(len(r)) + 1  # a cone this wide never binds: least absolute value
    s[0] = beyond_box if eps is not None else min(programme.penalty.lam, beyond_box)
    y[0] = eps or margin * beyond_box
    a, b = np.maximum(r, 0) + margin, np.maximum(-r, 0) + margin
    return _Point(start.x, np.zeros(len(start.multipliers)), a, b, s, y)


def _advance(programme: LinearisedProgramme, point: _Point) -> _Point:
    newton = _Newton(programme, point)
    u, scaling = point.s[1:], newton.scaling
    upper, lower = -point.a * (1 - u), -point.b * (1 + u)
    conic = -cone.product(scaling.point, scaling.point)
    trial = newton.direction(upper, lower, conic)

    shrinkage = point.moved(trial, min(1.0, point.reach(trial))).gap() / point.gap()
    centre = shrinkage**3 * point.gap() / (2 * len(u) + 1)
    conic -= cone.product(scaling.backward(trial.s), scaling.forward(trial.y))
    conic[0] += centre
    du = trial.s[1:]
    step = newton.direction(upper + centre + trial.a * du, lower + centre - trial.b * du, conic)
    return point.moved(step, min(1.0, _BOUNDARY_SHARE * point.reach(step)))


class _Newton:
    """The Newton equations at one point, reduced to (D + γvvᵀ)·du + H·dx = ρ and Hᵀ·du = …"""

    def __init__(self, programme: LinearisedProgramme, point: _Point) -> None:
        self.programme, self.point = programme, point
        self.scaling = cone.Scaling(point.s, point.y)
        jacobian, u, v = programme.jacobian, point.s[1:], self.scaling.v
        self.free_t = bool(programme.penalty.eps)
        self.stiffness = self.scaling.eta**-2
        self.gamma = 2 * self.stiffness * (-1 / (2 * v[0] ** 2 - 1) if self.free_t else 1)

        self.weights, self.v = np.zeros((2, len(programme.residual)))
        diagonal = point.a / (1 - u) + point.b / (1 + u) + self.stiffness
        self.weights[programme.noisy] = 1 / diagonal
        self.weights[programme.exact] = 1 / diagonal.min()
        self.v[programme.noisy] = v[1:]
        self.gain = Gain(jacobian, self.weights + programme.damping, programme.pinned)
        self.v_x = self.gain.solve(jacobian.transposed_times(self.weights * self.v))
        self.v_u = self.weights * (self.v - jacobian @ self.v_x)

    def direction(self, upper: Floats, lower: Floats, conic: Floats) -> _Point:
        """The step that changes the three complementary products by these amounts."""
        programme, point, v = self.programme, self.point, self.scaling.v
        u, noisy = point.s[1:], programme.noisy
        g = self.scaling.backward(cone.quotient(conic, self.scaling.point))
        dt_alone = g[0] / (self.stiffness * (2 * v[0] ** 2 - 1)) if self.free_t else 0.0

        change = programme.jacobian @ point.x
        rho = programme.residual - change
        rho[noisy] += point.y[1:] - point.a + point.b - upper / (1 - u) + lower / (1 + u)
        rho[noisy] += g[1:] - 2 * self.stiffness * v[0] * dt_alone * v[1:]
        force = -programme.damping * change
        force[noisy] += u
        force[programme.exact] += point.multipliers
        dx, dual = self._solve(rho, force)

        du = dual[noisy]
        dt = dt_alone + self.gamma / self.stiffness * v[0] * (v[1:] @ du) if self.free_t else 0.0
        ds = np.concatenate(([dt], du))
        dy = g - self.scaling.backward(self.scaling.backward(ds))
        if self.free_t:
            dy[0] = 0.0
        da, db = (upper + point.a * du) / (1 - u), (lower - point.b * du) / (1 + u)
        return _Point(dx, dual[programme.exact], da, db, ds, dy)

    def _solve(self, rho: Floats, force: Floats) -> tuple[Floats, Floats]:
        jacobian, damping = self.programme.jacobian, self.programme.damping
        dx, change, du = np.zeros(len(self.v_x)), np.zeros(len(rho)), self.weights * rho
        for _ in range(2):  # the second pass is iterative refinement
            correction = self.gain.solve(jacobian.transposed_times(force + du - damping * change))
            shift = jacobian @ correction
            dx, change, du = dx + correction, change + shift, du - self.weights * shift
        along = (self.v @ du) / (1 / self.gamma + self.v @ self.v_u)  # Sherman-Morrison
        return dx - along * self.v_x, du - along * self.v_u
