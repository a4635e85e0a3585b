"""Parts of a large grid, each small enough for dense algebra."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import dijkstra, reverse_cuthill_mckee

from ..arrays import Ints, Mask

LARGEST_WHOLE = 1000  # readings and branches that are fitted as one region
_REGION_CORE = 350  # of them in the core of a region, on a larger grid
_REGION_METERS = 450  # in and around it; the work grows with the square
_REGION_BRANCHES = 350  # in and around a core; the work grows with the square
_REGION_REACH = 12  # branches around a core; a limit, for parts without meters


class Region(NamedTuple):
    """The cores cover the grid once. Each is fitted together with its surroundings."""

    subjects: Ints
    is_core: Mask


def regions_of(graph: sp.csr_array, buses: Ints, meters: int) -> list[Region]:
    """`buses` has the bus of each subject: of the meters, and then of the branches.

    Branches count from further away than meters. Every one of them is a little off, and with them
    held still the loops through a region would seem to tell more than they do.
    """
    if len(buses) <= LARGEST_WHOLE:
        return [Region(np.arange(len(buses)), np.ones(len(buses), bool))]
    graph, load = sp.csr_array(graph + graph.T), np.bincount(buses, minlength=graph.shape[0])
    regions = []
    for core in _bisect(graph, load, np.arange(len(load)), -(-len(buses) // _REGION_CORE)):
        hops = dijkstra(graph, indices=core, unweighted=True, min_only=True, limit=_REGION_REACH)
        near = np.argsort(hops[buses], kind="stable")[: np.isfinite(hops[buses]).sum()]
        is_core, is_meter = hops[buses[near]] == 0, near < meters
        is_in = is_core | np.where(
            is_meter,
            np.cumsum(is_meter) <= _REGION_METERS,
            np.cumsum(~is_meter) <= _REGION_BRANCHES,
        )
        subjects = np.flatnonzero(
            np.isin(
                2 * buses + (np.arange(len(buses)) < meters), (2 * buses[near] + is_meter)[is_in]
            )
        )
        regions.append(Region(subjects, hops[buses[subjects]] == 0))
    return [region for region in regions if region.is_core.any()]


def _bisect(graph: sp.csr_array, load: Ints, buses: Ints, parts: int) -> Iterator[Ints]:
    """A breadth-first order runs along the longest way, so its middle is a short cut."""
    if parts == 1 or len(buses) == 1:
        yield buses
        return
    buses = buses[reverse_cuthill_mckee(graph[buses][:, buses], symmetric_mode=True)]
    total, half = np.cumsum(load[buses]), parts // 2
    cut = np.clip(np.searchsorted(total, total[-1] * half / parts), 1, len(buses) - 1)
    yield from _bisect(graph, load, buses[:cut], half)
    yield from _bisect(graph, load, buses[cut:], parts - half)
