"""Which flags each nominee would explain, and which nominees stand in each other's way."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from ..arrays import Floats, Ints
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
    count, function = len(screen.unit), screen.model.function
    effects = stacked(
        [n.rows for n in nominees], count, np.concatenate([n.effect for n in nominees])
    )
    effects.sum_duplicates()
    effects.eliminate_zeros()
    flagged, weighted = np.flatnonzero(screen.flagged), screen.weighted(effects)
    halves = half_solves(screen.gain, weighted)
    flag_halves = half_solves(screen.gain, selection(flagged, count))
    direct, on_flags = weighted @ effects.T, effects[:, flagged]

    savings, explained, products = np.array([n.saving for n in nominees]), [], []
    for first in range(0, len(nominees), CHUNK):
        part = slice(first, first + CHUNK)
        dense = halves[part].T.toarray()
        product = direct[part].toarray() - (halves @ dense).T
        products.append(
            sp.csr_array(
                np.where(np.abs(product) > SETTINGS.least_interaction, np.abs(product), 0.0)
            )
        )
        exact = np.array([[not len(n.fault.branches)] for n in nominees[part]])
        is_linear = np.array([[n.is_linear] for n in nominees[part]])
        own, by_state = on_flags[part].toarray(), (flag_halves @ dense).T
        doubtful = SETTINGS.forecast_slack * np.where(
            exact, np.abs(by_state), 2 * np.maximum(np.abs(own), np.abs(by_state))
        )
        doubtful *= ~is_linear
        is_explained, earned, credit = _credit(screen, flagged, own - by_state, doubtful)
        # A change of the model may move the state far, and then part of a residual is a sign too.
        is_large = ~exact[:, 0] & (savings[part] > SETTINGS.several_flags * screen.flag_price)
        credit = np.where(
            is_large, np.maximum(credit, -SETTINGS.forecast_slack * savings[part]), credit
        )
        savings[part] = np.where(np.isnan(savings[part]), earned, savings[part] + credit)
        explained.append(sp.csr_array(is_explained) @ selection(flagged, count))

    flags, product = sp.vstack(explained, "csr"), sp.vstack(products, "coo")
    own_size = product.diagonal()
    same = product.data > SETTINGS.competing_share * np.minimum(*own_size[np.array(product.coords)])
    branches = len(function.network.ends)
    targets = [np.append(n.fault.branches, branches + n.fault.rows) for n in nominees]
    changed = stacked(targets, branches + count)
    competing = sp.csr_array((same, product.coords), product.shape) + changed @ changed.T
    competing.eliminate_zeros()
    nodes = (abs(effects) + flags) @ selection(function.terminal, function.network.size)
    nodes += changed[:, :branches] @ selection(function.network.ends[:, 0], function.network.size)
    near = nodes @ nodes.T
    return Interactions(effects, savings, flags, nodes, competing, competing + near + product)


def _credit(
    screen: Screen, flagged: Ints, change: Floats, doubtful: Floats
) -> tuple[np.ndarray, Floats, Floats]:
    """The flags that each nominee explains, what that earns, and the correction to its saving.

    The screen lets a flagged reading's cost follow its residual. Really, the reading costs its
    price until it is explained.
    """
    r, weight, price = (
        screen.residual[flagged],
        screen.gain.weights[flagged],
        screen.prices[flagged],
    )
    fit = screen.fit  # the screen has drawn the fit towards these rows, so only shares carry over
    normalised = fit.normalised[flagged] / fit.noise_scale
    left = np.maximum(np.abs(r - change) - doubtful, 0.0) / (np.abs(r) + 1e-12)
    share = (1 - (left * normalised) ** 2 / price).clip(min=0.0) * (change * r > 0.3 * r**2)
    credit = weight * (share * r**2 - r**2 + (r - change) ** 2) * (np.abs(change) > 0.1 * np.abs(r))
    return share > 0, share @ price, credit.sum(axis=1)


def stacked(columns: list[Ints], width: int, data: Floats | None = None) -> sp.csr_array:
    starts, index = np.cumsum([0, *map(len, columns)]), np.concatenate(columns)
    values = np.ones(len(index)) if data is None else data
    return sp.csr_array((values, index, starts), shape=(len(columns), width))
