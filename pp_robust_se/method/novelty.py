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
    """Return whether a snapshot has no clear error but those before it, and lone bad readings.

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


def may_keep_a_past_error(found: Explanation) -> bool:
    """Return whether new errors lie beside a remembered error of the model.

    They may then only make up for keeping an error that has gone.
    """
    fit, network = found.settled.fit, found.model.function.network
    kept = [
        error
        for site, error in found.error_at.items()
        if error.is_model_error and fit.modes[site] in fit.catalogue.lasting
    ]
    if not kept:
        return False
    is_near = np.append(network.around(found.nodes_at(kept), 1), True)  # the last is the whole grid
    places = fit.catalogue.places.of_site[_new_errors(found)]
    return bool(objective(found) == np.inf or is_near[places].any())


def _new_errors(found: Explanation) -> Ints:
    """Return the sites that have a clear error which the memory does not hold."""
    fit, sites, rivals, *_ = found.settled
    takes_back = (np.diff(rivals.modes.indptr) == 1) & (rivals.misfit > _CLEAR_ERROR)
    clear = np.unique(sites.site_of(rivals.modes.indices[rivals.modes.indptr[:-1][takes_back]]))
    return clear[~np.isin(fit.modes[clear], fit.catalogue.lasting)]
