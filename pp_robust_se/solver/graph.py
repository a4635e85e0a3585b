"""Connected parts by union and find. `link` leads from each node towards the lowest of its part."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from ..arrays import Ints
from ..kernels import kernel, subkernel


def components(near: Ints, far: Ints, size: int) -> Ints:
    """Return the part of each node, numbered in the order of their lowest nodes."""
    edges = sp.coo_array((np.ones(len(near), bool), (near, far)), shape=(size, size))
    return connected_components(edges, directed=False)[1].astype(np.int64)


def linked(near: Ints, far: Ints, size: int) -> Ints:
    """The lowest node that these edges connect each node with."""
    link = np.arange(size)
    _join_all(np.array(near, np.int64), np.array(far, np.int64), link)
    return link


@kernel
def _join_all(near: Ints, far: Ints, link: Ints) -> None:
    for k in range(len(near)):
        join(link, near[k], far[k])
    for node in range(len(link)):
        link[node] = link[link[node]]


@subkernel
def join(link: Ints, a: int, b: int) -> None:
    a, b = find(link, a), find(link, b)
    link[a] = link[b] = a if a < b else b


@subkernel
def find(link: Ints, node: int) -> int:
    while link[node] != node:
        link[node] = link[link[node]]
        node = link[node]
    return node
