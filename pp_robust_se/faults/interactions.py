"""Which flags each nominee would explain, and which nominees stand in each other's way."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from ..arrays import Floats, Ints, Mask
from ..model.shares import selection
from ..settings import SETTINGS
from ..solver.projection import half_solves
from .fault import Nominee
from .screen import Screen

CHUNK = 64  # nominees whose products with all others are held at once


@dataclass(frozen=True)
class Interactions:
    """One row for each nominee."""

    effects: sp.csr_array  # on the rows
    savings: Floats  # with credit only for the flags that it explains in full
    explained: sp.csr_array  # those flags
    nodes: sp.csr_array  # where it or those flags are
    competing: sp.csr_array  # nominees that explain the same thing, or change the same thing
    disturbing: sp.csr_array  # those, and any too near to be tried at the same time


def interactions(screen: Screen, nominees: list[Nominee]) -> Interactions:
    count, data = len(screen.unit), np.concatenate([nominee.effect for nominee in nominees])
    effects = stacked([nominee.rows for nominee in nominees], count, data)
    effects.sum_duplicates()
    effects.eliminate_zeros()
    flagged, weighted = selection(np.flatnonzero(screen.flagged), count), screen.weighted(effects)
    halves = half_solves(screen.gain, weighted)
    all_halves, flag_halves = halves.tocsc(), half_solves(screen.gain, flagged).tocsc()
    direct, on_flags = weighted @ effects.T, effects @ flagged.T

    savings, explained, products = np.empty(len(nominees)), [], []
    for first in range(0, len(nominees), CHUNK):
        part = slice(first, first + CHUNK)
        used = np.unique(halves[part].indices)  # few, if the nominees are sorted by place
        dense = halves[part][:, used].T.toarray()
        product = np.abs(direct[part].toarray() - (all_halves[:, used] @ dense).T)  # aᵀ·P·b
        products.append(sp.csr_array(product * (product > SETTINGS.least_interaction)))
        own, by_state = on_flags[part].toarray(), (flag_halves[:, used] @ dense).T
        is_explained, savings[part] = _forecast(screen, nominees[part], own, by_state)
        explained.append(sp.csr_array(is_explained) @ flagged)

    flags, product, function = (
        sp.vstack(explained, "csr"),
        sp.vstack(products, "coo"),
        screen.model.function,
    )
    branches, nodes = len(function.network.ends), function.network.size
    targets = [np.append(n.fault.branches, branches + n.fault.rows) for n in nominees]
    changed = stacked(targets, branches + count)
    competing = _alike(product) + changed @ changed.T
    where = (abs(effects) + flags) @ selection(function.terminal, nodes)
    where += changed[:, :branches] @ selection(function.network.ends[:, 0], nodes)
    disturbing = competing + product + where @ where.T
    return Interactions(effects, savings, flags, where, competing, disturbing)


def best_apart(candidates: Mask, gains: Floats, conflicts: sp.csr_array) -> Ints:
    """The candidates, best first, that conflict with no better one that was taken."""
    is_free, taken = candidates.copy(), []
    for k in np.argsort(-gains, kind="stable"):
        if is_free[k]:
            taken.append(k)
            is_free[entries_of(conflicts, k)] = False
    return np.array(taken, np.int64)


def entries_of(matrix: sp.csr_array, row: int | np.integer) -> Ints:
    return matrix.indices[matrix.indptr[row] : matrix.indptr[row + 1]]


def _forecast(
    screen: Screen, nominees: list[Nominee], own: Floats, by_state: Floats
) -> tuple[Mask, Floats]:
    """The flags that each nominee explains, and its saving. Its effect on the flagged rows is its
    `own`, less what the state takes up.

    The screen lets a flagged reading's cost follow its residual. Really, the reading costs its
    price until it is explained, but for what a tangent may miss.
    """
    rows, fit, change = screen.flagged, screen.fit, own - by_state
    r, weight, price = screen.residual[rows], screen.gain.weights[rows], screen.prices[rows]
    saving, is_linear, is_model = np.transpose(
        [(n.saving, n.is_linear, n.fault.is_of_model) for n in nominees]
    )
    rough = np.where(is_model[:, None], 2 * np.maximum(abs(own), abs(by_state)), abs(by_state))
    slack = SETTINGS.forecast_slack * rough * (1 - is_linear[:, None])
    # The screen has drawn the fit towards these rows, so only shares of a residual carry over.
    left = (np.abs(r - change) - slack).clip(min=0.0) / (np.abs(r) + 1e-12)
    share = (1 - (left * fit.normalised[rows] / fit.noise_scale) ** 2 / price).clip(min=0.0)
    is_moved = np.abs(change) > SETTINGS.least_explained / 2 * np.abs(r)
    share *= change * r > SETTINGS.forecast_slack * r**2
    credit = (is_moved * (share * r**2 - r**2 + (r - change) ** 2)) @ weight
    # A large change of the model moves the state far, and then part of a residual is a sign too.
    is_large = (is_model > 0) & (saving > SETTINGS.several_flags * screen.flag_price)
    credit[is_large] = np.maximum(credit, -SETTINGS.forecast_slack * saving)[is_large]
    return share > 0, np.where(np.isnan(saving), share @ price, saving + credit)


def _alike(product: sp.coo_array) -> sp.csr_array:
    size = product.diagonal()
    same = product.data > SETTINGS.competing_share * np.minimum(
        size[product.row], size[product.col]
    )
    return sp.csr_array((product.data[same], (product.row[same], product.col[same])), product.shape)


def stacked(columns: list[Ints], width: int, data: Floats | None = None) -> sp.csr_array:
    starts, index = np.cumsum([0, *map(len, columns)]), np.concatenate(columns)
    values = np.ones(len(index)) if data is None else data
    return sp.csr_array((values, index, starts), shape=(len(columns), width))
