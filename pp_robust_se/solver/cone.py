"""Algebra of the second-order cone {(t, u): ‖u‖₂ ≤ t}, for the interior-point method."""

import numpy as np

from ..arrays import Floats


def _reflect(a: Floats) -> Floats:
    return np.concatenate((a[:1], -a[1:]))


def _determinant(a: Floats) -> float:
    length = np.linalg.norm(a[1:])
    return float((a[0] - length) * (a[0] + length))


def is_interior(a: Floats) -> bool:
    return a[0] > 0 and _determinant(a) > 0


def product(a: Floats, b: Floats) -> Floats:
    """The Jordan product a∘b."""
    return np.concatenate(([a @ b], a[0] * b[1:] + b[0] * a[1:]))


def quotient(c: Floats, a: Floats) -> Floats:
    """The b with a∘b = c."""
    head = (_reflect(a) @ c) / _determinant(a)
    return np.concatenate(([head], (c[1:] - head * a[1:]) / a[0]))


def distance_to_boundary(a: Floats, direction: Floats) -> float:
    """The largest multiple of `direction` that keeps `a` in the cone."""
    size = np.sqrt(_determinant(a))
    unit = a / size
    head = _reflect(unit) @ direction
    tail = direction[1:] - (head + direction[0]) / (unit[0] + 1) * unit[1:]
    rate = (np.linalg.norm(tail) - head) / size
    return float(1 / rate) if rate > 0 else np.inf


class Scaling:
    """Nesterov and Todd's W, for which W·y = W⁻¹·s = `point`. W⁻² is (2vvᵀ − J)/η²."""

    def __init__(self, s: Floats, y: Floats) -> None:
        s_size, y_size = np.sqrt(_determinant(s)), np.sqrt(_determinant(y))
        s_unit, y_unit = s / s_size, y / y_size
        self._w = (s_unit + _reflect(y_unit)) / np.sqrt(2 * (1 + s_unit @ y_unit))
        self.v = _reflect(self._w)
        self.eta = float(np.sqrt(s_size / y_size))
        self.point = self.forward(y)

    def forward(self, a: Floats) -> Floats:
        return self.eta * _boost(self._w, a)

    def backward(self, a: Floats) -> Floats:
        return _boost(self.v, a) / self.eta


def _boost(w: Floats, a: Floats) -> Floats:
    along = w[1:] @ a[1:]
    return np.concatenate(([w[0] * a[0] + along], a[1:] + (a[0] + along / (1 + w[0])) * w[1:]))
