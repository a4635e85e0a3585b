"""Connected parts by union and find. `link` leads from each node towards the lowest of its part."""

import numpy as np

from ..arrays import Ints
from ..kernels import kernel, subkernel


def components(near: Ints, far: Ints, size: int) -> Ints:
    """Return the part of each node, numbered in the order of their lowest nodes."""
    lowest = linked(near, far, size)
    return (np.cumsum(lowest == np.arange(size)) - 1)[lowest]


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
