"""What is new in a snapshot, beside the errors that the snapshots before it have shown."""

import numpy as np

from ..arrays import Ints
from ..metering.uniqueness import is_unambiguous
from .explanation import Explanation
from .memory import Memory
from .objective import objective
from .searcher import CLEAR_NOISE

_CLEAR_ERROR = 50.0  # the misfit that it explains; a slighter one may come and go with the noise


def is_familiar(found: Explanation, memory: Memory) -> bool:
    """Return whether every clear error is either remembered or an isolated bad reading.

    The further starts have had their turn on those errors, and need not have it again.
    """
    if memory.noise is None or objective(found) == np.inf:
        return False
    catalogue, new = found.settled.fit.catalogue, _new_errors(found)
    is_noisier = (found.snapshot.noise > CLEAR_NOISE * memory.noise).any()
    if is_noisier or (catalogue.row_of_site[new] < 0).any():
        return False
    nodes, adjacency = catalogue.places.of_site[new], found.model.function.network.adjacency
    count = np.bincount(nodes, minlength=adjacency.shape[0])
    are_apart = ((count + adjacency @ count)[nodes] == 1).all()
    return not len(new) or bool(are_apart and is_unambiguous(found.model, found.fit))


def _new_errors(found: Explanation) -> Ints:
    """Return the sites that have a clear error which the memory does not hold."""
    fit, sites, rivals, *_ = found.settled
    takes_back = (np.diff(rivals.modes.indptr) == 1) & (rivals.misfit > _CLEAR_ERROR)
    clear = np.unique(sites.site_of(rivals.modes.indices[rivals.modes.indptr[:-1][takes_back]]))
    return clear[~np.isin(fit.modes[clear], fit.catalogue.lasting)]
