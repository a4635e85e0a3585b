"""How the objective changes when one site takes another mode.

All that the readings say about the sites is b = AᵀP·r and N = AᵀP·A. Here P takes out whatever the
state, and the free values of the present modes, can fit. One formula then adds an error, takes one
back, or changes its name.
"""

from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Ints
from ..kernels import subkernel
from ..solver.by_reference import by_reference
from .sites import Sites


@by_reference
class Block(NamedTuple):
    """b and N for the columns of a few sites, under the `modes` of those sites."""

    normal: Floats
    b: Floats
    modes: Ints


def empty_block(columns: int) -> Block:
    return Block(np.empty((columns, columns)), np.empty(columns), np.empty(columns, np.int64))


@subkernel
def misfit_of(b: float, normal: float, mean: float, variance: float) -> float:
    """Return the rise of Σ r² if one column's prior gains this mean and this variance."""
    left = b - normal * mean
    return -mean * (b + left) - variance * left**2 / (1 + variance * normal)


@subkernel
def change_mode(
    sites: Sites, old: int, new: int, block: Block, own: range, size: int
) -> tuple[float, float]:
    """Update a block of `size` columns for a site's new mode, and return the rise of the objective.

    The rise has two parts. The *price* is that of the priors, and the *misfit* that of Σ r². The
    determinant in the price charges a free value for all that it could have fitted, so a named
    error beats a general one wherever it fits as well.

    The site has the block's columns `own`. Priors that widen go first, because the value that is
    then held again may need them to stay determined.
    """
    price, misfit = sites.cost[new] - sites.cost[old], 0.0
    for widens in (True, False):
        for column in own:
            before, after = sites.at[old] + column - own.start, sites.at[new] + column - own.start
            mean = sites.mean[after] - sites.mean[before]
            variance = sites.variance[after] - sites.variance[before]
            if (variance >= 0) == widens and (mean != 0 or variance != 0):
                normal = block.normal[column, column]
                if not 1 + variance * normal > 0:  # only rounding can cause that
                    return np.inf, 0.0
                price += np.log(1 + variance * normal)
                misfit += misfit_of(block.b[column], normal, mean, variance)
                _change_column(block, size, column, mean, variance)
    return price, misfit


@subkernel
def _change_column(block: Block, size: int, c: int, mean: float, variance: float) -> None:
    """Update b and N for a further mean and variance in the prior of column c."""
    normal, b = block.normal, block.b
    determinant = 1 + variance * normal[c, c]
    own_b = (b[c] - normal[c, c] * mean) / determinant
    shift = mean + variance * own_b
    for i in range(size):
        b[i] -= normal[c, i] * shift
        if i != c and variance != 0:
            link = normal[c, i] / determinant
            subtract_multiple(normal[i], link * variance, normal[c], size)
            normal[i, c] = link
    # The column's own entries shrink by a factor. A subtraction would lose their digits.
    for j in range(size):
        normal[c, j] /= determinant
    b[c] = own_b


@subkernel
def copy_block(source: Block, own: range, sites: int, target: Block) -> None:
    """Copy the columns `own` to the front of `target`, with the modes of the first `sites`."""
    for i in range(len(own)):
        target.b[i] = source.b[own.start + i]
        row, copied = source.normal[own.start + i, own.start :], target.normal[i]
        for j in range(len(own)):
            copied[j] = row[j]
    for k in range(sites):
        target.modes[k] = source.modes[k]


@subkernel
def subtract_multiple(target: Floats, factor: float, source: Floats, size: int) -> None:
    """The compiler vectorises this loop only if it stands alone."""
    for j in range(size):
        target[j] -= factor * source[j]
