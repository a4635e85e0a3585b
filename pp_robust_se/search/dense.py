"""The search on a small model of which only b and N are known, such as sums over snapshots."""

import numpy as np
import scipy.sparse as sp

from ..arrays import Floats, Ints, Mask
from ..solver.gain import Gain
from ..solver.jacobian import Jacobian
from .equations import Equations, equations_of
from .regions import Places
from .search import Found, search
from .sites import Sites

_MOST_PASSES = 30
_ROUNDING = 1e-12  # of the largest eigenvalue


class DenseModel:
    """A square root of N stands for the rows, so this is a linear model without any state.

    Its `normal` and its `b` hold while the values of all sites are zero.
    """

    def __init__(self, normal: Floats, b: Floats) -> None:
        scale = np.sqrt(np.where(normal.diagonal() > 0, normal.diagonal(), 1.0))
        sizes, directions = np.linalg.eigh(normal / np.outer(scale, scale))
        is_seen = sizes > _ROUNDING * sizes.max(initial=1.0)
        roots, directions = np.sqrt(sizes[is_seen]), directions[:, is_seen]
        self._effects = np.pad(scale[:, None] * directions * roots, ((0, 0), (0, 1)))
        self._residual = np.append(b / scale @ directions / roots, 0.0)
        stateless = Jacobian.from_matrix(np.ones((len(roots) + 1, 2)))
        self._gain = Gain(stateless, np.ones(len(roots) + 1), np.ones(2, bool))

    def settle(self, sites: Sites, places: Places, modes: Ints, may_enter: Mask) -> Found:
        """Return the last pass of the search that starts from these modes."""
        for _ in range(_MOST_PASSES):
            found = search(self._equations(*sites.priors(modes)), sites, places, modes, may_enter)
            if np.array_equal(found.modes, modes):
                break
            modes = found.modes
        return found

    def _equations(self, mean: Floats, variance: Floats) -> Equations:
        """Return the equations under these priors. Free values shrink what they can fit."""
        effects, residual = self._effects, self._residual - mean @ self._effects
        if len(free := np.flatnonzero(variance)):
            spans = np.sqrt(variance[free, None]) * effects[free]
            _, sizes, along = np.linalg.svd(spans, full_matrices=False)
            shrinking = (1 - 1 / np.hypot(1, sizes))[:, None] * along
            effects = effects - effects @ along.T @ shrinking
            residual = residual - residual @ along.T @ shrinking
        model = equations_of(self._gain, residual, sp.csr_array(effects))
        return model._replace(
            diagonal=np.sum(effects**2, axis=1), is_exact=np.ones(len(mean), bool)
        )
