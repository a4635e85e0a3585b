"""Products aᵀ·H·G⁻¹·Hᵀ·b for many sparse vectors.

With G = L·Lᵀ and yₐ = L⁻¹Hᵀa, the product is yₐ·y_b. Each y is sparse, since the forward
pass touches only the paths from a's rows up the elimination tree.
"""

import numpy as np
import scipy.sparse as sp

from ..arrays import Floats, Ints
from ..kernels import kernel
from .blocks import pair, store, zero_pair
from .cholesky import eliminate
from .forward_pass import ForwardPass, enter, new_pass
from .gain import Gain
from .sparse import from_layout


def half_solves(gain: Gain, vectors: sp.csr_array) -> sp.csr_array:
    """The y of each row of `vectors`."""
    count, blocks = vectors.shape[0], len(gain.pattern.order)
    start = np.zeros(count + 1, np.int64)
    start[-1] = 2 * count * min(blocks, 512)
    while True:
        index, values = np.empty(start[-1], np.int64), np.empty(start[-1])
        _half_solves(new_pass(gain, vectors), np.zeros(2 * blocks), start, index, values)
        if (size := start[-1]) <= len(index):
            return from_layout(values[:size], index[:size], start, 2 * blocks)


@kernel
def _half_solves(work: ForwardPass, y: Floats, start: Ints, index: Ints, values: Floats) -> None:
    """What finds no room is only counted in `start`."""
    size = 0
    for k in range(len(start) - 1):
        for j in work.stack[enter(work, k, y, k + 1, len(work.stack)) :]:
            eliminate(work.columns, work.factor, j, y)
            if 2 * size < len(index):
                index[2 * size], index[2 * size + 1] = 2 * j, 2 * j + 1
                store(values, size, pair(y, j))
            store(y, j, zero_pair())
            size += 1
        start[k + 1] = 2 * size
