"""What the solvers are given: a nonlinear function, readings of it, and their accuracy."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from ..arrays import Floats, Mask
from .gain import Gain
from .jacobian import Jacobian


class Linearisation(NamedTuple):
    """h(x) at one state, and r = y − h(x) and H with every row divided by its standard deviation.

    Where hᵢ bends too sharply to be left out, `bend` has a row bᵢ with ∇²hᵢ ≈ bᵢbᵢᵀ. Where the
    reading also fixes the state along bᵢ, `sideways` has the weight of that row.
    """

    h: Floats
    residual: Floats
    jacobian: Jacobian
    bend: Jacobian | None = None
    sideways: Floats | None = None


class Function(Protocol):
    """h(x)."""

    def linearise(self, x: Floats, values: Floats, scale: Floats) -> Linearisation:
        """Residuals and derivatives, with each row multiplied by `scale`."""

    def longest_step(self, x: Floats, step: Floats) -> float:
        """The multiple of `step`, at most 1, over which a linearisation still means something."""


@dataclass(frozen=True)
class Problem:
    """Readings of a function. Inactive rows take no part; pinned states keep their start value.

    Exact rows are equality constraints. Their `std` is only the stiffness with which a step
    pulls on them, and each solver removes the violation that is left.
    """

    function: Function
    values: Floats
    std: Floats
    active: Mask
    exact: Mask
    pinned: Mask

    @cached_property
    def noisy(self) -> Mask:
        """The rows that are readings in use, and not constraints."""
        return self.active & ~self.exact

    @cached_property
    def redundancy(self) -> int:
        """n − m: the degrees of freedom of the residuals."""
        return int(np.count_nonzero(self.active) - np.count_nonzero(~self.pinned))

    @property
    def is_thin(self) -> bool:
        """With fewer than two rows for each state."""
        return bool(self.redundancy < np.sum(~self.pinned))

    def linearise(self, x: Floats) -> Linearisation:
        return self.function.linearise(x, self.values, self._scale)

    def gain(self, point: Linearisation, weights: Floats, force: Floats | None = None) -> Gain:
        """G at `point`. With the `force` on each row, G also holds the curvature of sharp bends.

        It is counted as positive whatever its sign, which shortens a step but keeps its goal.
        """
        extra = None
        if point.bend is not None and force is not None:
            extra = point.bend, np.abs(force)
        elif point.bend is not None and point.sideways is not None:
            extra = point.bend, weights * point.sideways
        return Gain(point.jacobian, weights, self.pinned, extra, tested=self.noisy)

    @cached_property
    def _scale(self) -> Floats:
        return 1.0 / self.std


@dataclass(frozen=True)
class Iterate:
    """Where an iteration ended."""

    x: Floats
    point: Linearisation
    iterations: int
    converged: bool
