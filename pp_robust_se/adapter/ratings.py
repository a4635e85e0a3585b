"""What the branches can carry."""

from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Ints
from .grid import SIDES, Grid
from .table import read_numbers


class Ratings(NamedTuple):
    """Each is element × side × phase."""

    ends: Ints  # the branch end; −1 if it is dead
    in_ka: Floats  # a current of 1 pu there
    loading: Floats  # at that current, in per cent


def ratings_of(grid: Grid, table: str) -> Ratings:
    if (key := (ratings_of, table)) not in grid.memo:
        grid.memo[key] = _read(grid, table)
    return grid.memo[key]


def _read(grid: Grid, table: str) -> Ratings:
    sides, rows = SIDES[table], grid.net[table]
    if table not in grid.conversion.branches:
        shape = len(rows), len(sides), grid.phases
        return Ratings(np.full(shape, -1), np.zeros(shape), np.zeros(shape))
    first = grid.branch_ends(table, np.arange(len(rows))[:, None], np.arange(len(sides)))
    ends = np.where(first[:, :, None] < 0, -1, first[:, :, None] + np.arange(grid.phases))
    base_kv = np.append(grid.network.base_kv[grid.network.ends.ravel()], np.inf)[ends]
    in_ka = grid.phases * grid.net.sn_mva / np.sqrt(3) / base_kv

    def numbers(*names: str) -> Floats:
        return np.column_stack([read_numbers(rows[name].to_numpy())[0] for name in names])

    if table == "trafo3w":
        rated = numbers(*(f"sn_{side}_mva" for side in sides))
    else:
        each = "max_i_ka" if table == "line" else "sn_mva"
        rated = numbers(each, "df", "parallel").prod(axis=1, keepdims=True)
    if table != "line":
        rated = rated / np.sqrt(3) / numbers(*(f"vn_{side}_kv" for side in sides))
    with np.errstate(divide="ignore"):
        return Ratings(ends, in_ka, 100 * in_ka / rated[:, :, None])
