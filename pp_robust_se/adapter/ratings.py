"""What the branches can carry. This is the one definition of their loading.

A line's loading goes by current. A transformer's goes by apparent power, or by current if the net's
`user_pf_options` say so. The side that uses most of its rating counts.
"""

from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Ints
from ..method.flows import Flows
from .grid import SIDES, Grid
from .internals import RATING_COLUMNS, Net, trafo_loading
from .table import read_numbers


class Ratings(NamedTuple):
    """Each is element × side × phase. At a dead end, the two numbers of a place are −1."""

    rated: Ints  # the place of what is rated, among the currents and then the apparent powers
    in_ka: Floats  # a current of 1 pu there
    loading: Floats  # in per cent, if what is rated is 1 pu
    ends: Ints  # the branch end


def ratings_of(grid: Grid, table: str) -> Ratings:
    if (key := (ratings_of, table)) not in grid.memo:
        grid.memo[key] = _read(grid, table)
    return grid.memo[key]


def loading_terms(grid: Grid, table: str, flows: Flows) -> tuple[Ints, Floats]:
    """Return element × phase: the entry of the flows that sets each loading, and the factor that
    turns that entry into per cent. The entry of a dead branch is −1."""
    ratings = ratings_of(grid, table)
    entries = np.where(ratings.rated < 0, -1, 2 * flows.ends + ratings.rated)
    with np.errstate(invalid="ignore"):
        loadings = np.where(entries < 0, -1.0, flows.values[entries] * ratings.loading)
    at = loadings.argmax(axis=1)[:, None]
    return np.take_along_axis(entries, at, 1)[:, 0], np.take_along_axis(ratings.loading, at, 1)[
        :, 0
    ]


def goes_by_power(net: Net, table: str) -> bool:
    return table != "line" and trafo_loading(net) == "power"


def capacities(net: Net, table: str) -> Floats:
    """Return element × side: what gives a loading of 100 %, in MVA by power and else in kA."""
    sides, rows = SIDES[table], net[table]
    if not len(rows):
        return np.zeros((0, len(sides)))

    def numbers(*names: str) -> Floats:
        return np.column_stack([read_numbers(rows[name].to_numpy())[0] for name in names])

    rated = numbers(*RATING_COLUMNS[table])
    if table != "trafo3w":  # one rating, with its derating and the number in parallel
        rated = rated.prod(axis=1, keepdims=True).repeat(len(sides), axis=1)
    if table == "line" or goes_by_power(net, table):
        return rated
    return rated / np.sqrt(3) / numbers(*(f"vn_{side}_kv" for side in sides))


def _read(grid: Grid, table: str) -> Ratings:
    net, network = grid.net, grid.network
    sides, count = len(SIDES[table]), len(net[table])
    if table not in grid.conversion.branches:
        shape = count, sides, grid.phases
        return Ratings(np.full(shape, -1), np.zeros(shape), np.zeros(shape), np.full(shape, -1))
    first = grid.branch_ends(table, np.arange(count)[:, None], np.arange(sides))
    ends = np.where(first[:, :, None] < 0, -1, first[:, :, None] + np.arange(grid.phases))
    in_mva = np.full(ends.shape, grid.phases * net.sn_mva)  # were all phases to carry as much
    in_ka = in_mva / np.sqrt(3) / np.append(network.base_kv[network.ends.ravel()], np.inf)[ends]
    rated, unit = ends, in_ka
    if goes_by_power(net, table):
        rated, unit = np.where(ends < 0, -1, network.ends.size + ends), in_mva
    with np.errstate(divide="ignore", invalid="ignore"):
        return Ratings(rated, in_ka, 100 * unit / capacities(net, table)[:, :, None], ends)
