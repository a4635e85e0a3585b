"""How a node's power divides among what is connected to it.

A *part* is anything with a power of its own: a load, a generator, or whatever an otherwise empty
busbar draws. Parts that no reading tells apart form a *group*. A node's first group takes what
the others leave of its power; each further group is a *share*, with two states of its own. So a
reading on one of several parts says nothing about the voltages until no unmetered part is left.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from ..arrays import Ints, Mask
from ..solver.sparse import from_entries, owners, summed


@dataclass(frozen=True)
class Parts:
    node: Ints
    busbar: Ints
    element: Ints  # −1 for whatever an empty busbar draws
    in_bus_reading: Mask


@dataclass(frozen=True)
class Division:
    """Powers as linear forms on the blocks: what each node's parts draw in all, then the shares."""

    shares: int
    bus_reading: sp.csr_array  # what a reading on each metered busbar sees
    element: sp.csr_array  # what each metered element draws
    busbar: sp.csr_array  # what each busbar draws, unless it is `blurred`
    alone: sp.csr_array  # what each element draws, if no other shares its group; else nothing
    unmetered: sp.csr_array  # what each node's first group draws
    blurred: Mask  # busbars whose parts share a group with another busbar's


def divide(
    parts: Parts, nodes: int, metered_busbar: Mask, metered_element: Mask, section: Ints
) -> Division:
    """Readings on couplers tell apart the busbars that differ in their `section`."""
    read_busbar = np.where(metered_busbar[parts.busbar] & parts.in_bus_reading, parts.busbar, -1)
    read_element = np.where(np.append(metered_element, False)[parts.element], parts.element, -1)
    signature = np.column_stack([parts.node, read_busbar, read_element, section[parts.busbar]])
    order = np.lexsort(signature.T[::-1])  # a node's unmetered group comes first
    is_new = np.diff(signature[order], axis=0, prepend=-2).any(axis=1)
    group = np.empty(len(order), int)
    group[order] = np.cumsum(is_new) - 1
    node, busbar, element, _ = signature[order[is_new]].T

    is_first = np.diff(node, prepend=-1) > 0
    firsts, others = np.flatnonzero(is_first), np.flatnonzero(~is_first)
    share, its_first = nodes + np.arange(len(others)), firsts[np.cumsum(is_first)[others] - 1]
    signs = np.repeat([1.0, 1.0, -1.0], [len(firsts), len(others), len(others)])
    rows, blocks = np.concatenate([firsts, others, its_first]), [node[firsts], share, share]
    forms = from_entries(signs, rows, np.concatenate(blocks), (len(node), nodes + len(others)))

    def summed_by(owner: Ints, count: int) -> sp.csr_array:
        layout = forms.data, owner[owners(forms.indptr)], forms.indices
        sums = from_entries(*layout, (count, forms.shape[1]))
        return summed(sums) if len(others) else sums

    only = np.where(np.bincount(group) == 1, parts.element[order[is_new]], element)
    home = parts.busbar[order[is_new]]
    is_spread = np.bincount(group, parts.busbar != home[group], len(node)) > 0
    blurred = np.bincount(parts.busbar, is_spread[group], len(metered_busbar)) > 0
    return Division(
        shares=len(others),
        bus_reading=summed_by(busbar, len(metered_busbar)),
        element=summed_by(element, len(metered_element)),
        busbar=summed_by(home, len(metered_busbar)),
        alone=summed_by(only, len(metered_element)),
        unmetered=summed_by(np.where(is_first, node, -1), nodes),
        blurred=blurred,
    )
