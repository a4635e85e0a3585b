"""Which flags each nominee would explain, and which nominees stand in each other's way."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from ..arrays import Floats, Ints, Mask
from ..settings import SETTINGS
from ..solver.projection import Products, cross_products
from ..solver.sparse import from_layout, selection, stacked, starts_of, with_entries
from .fault import Nominee
from .screen import Screen

Relation = list[set[int]]  # for each nominee, the others that it holds with


@dataclass(frozen=True)
class Interactions:
    """One entry for each nominee."""

    savings: Floats  # with credit only for the flags that it explains in full
    explained: list[Ints]  # those flags
    nodes: list[set[int]]  # where it or those flags are
    competing: Relation  # they explain the same thing, or change the same thing
    disturbing: Relation  # those, and any too near to be tried at the same time


def interactions(screen: Screen, nominees: list[Nominee]) -> Interactions:
    count, flagged = len(nominees), np.flatnonzero(screen.flagged)
    with_nominees, with_flags = _products(screen, nominees, flagged)
    explained, savings = _forecast(screen, nominees, with_flags)

    function, nodes = screen.model.function, list[set[int]]()
    for nominee, flags_of_it in zip(nominees, explained, strict=True):
        rows = np.concatenate([nominee.rows[nominee.effect != 0], flags_of_it])
        ends = function.network.ends[nominee.fault.branches, 0]
        nodes.append({*function.terminal[rows].tolist(), *ends.tolist()})
    changed = [{*n.fault.rows.tolist(), *(-1 - n.fault.branches).tolist()} for n in nominees]
    competing, disturbing = sharing(changed), sharing(nodes)
    a, b, products = *with_nominees[:2], np.abs(with_nominees.whole - with_nominees.by_state)
    sizes = np.bincount(a, products * (a == b), count)  # aᵀ·P·a
    is_rival = products > SETTINGS.competing_share * np.minimum(sizes[a], sizes[b])
    for first, second, rivals in zip(a.tolist(), b.tolist(), is_rival.tolist(), strict=True):
        for relation in (disturbing, competing) if rivals else (disturbing,):
            relation[first].add(second)
            relation[second].add(first)  # only the one that reaches further may see the other
    return Interactions(savings, explained, nodes, competing, either(disturbing, competing))


def sharing(items: list[set[int]]) -> Relation:
    """The nominees that have one of their items in common."""
    holders = defaultdict[int, set[int]](set)
    for k, own in enumerate(items):
        for item in own:
            holders[item].add(k)
    return [set().union(*(holders[item] for item in own)) for own in items]


def either(first: Relation, second: Relation) -> Relation:
    return [a | b for a, b in zip(first, second, strict=True)]


def best_apart(candidates: Mask, gains: Floats, conflicts: Relation) -> list[int]:
    """The candidates, best first, that conflict with no better one that was taken."""
    order, barred, taken = np.argsort(-gains, kind="stable"), set[int](), []
    for k in order[candidates[order]].tolist():
        if k not in barred:
            taken.append(k)
            barred |= conflicts[k]
    return taken


def effects_of(nominees: Iterable[Nominee], rows: int) -> sp.csr_array:
    columns, data = zip(*((nominee.rows, nominee.effect) for nominee in nominees), strict=True)
    starts = starts_of(np.array([*map(len, columns)]))
    return from_layout(np.concatenate(data), np.concatenate(columns), starts, rows)


def _products(screen: Screen, nominees: list[Nominee], flagged: Ints) -> tuple[Products, Products]:
    """Those that matter, of the effects: with the weighted effects, and with the flagged rows."""
    count, effects = len(nominees), effects_of(nominees, len(screen.unit))
    weighted = with_entries(effects, effects.data * screen.gain.weights[effects.indices])
    vectors = stacked([weighted, selection(flagged, len(screen.unit))])
    least = SETTINGS.least_explained / 2 * np.abs(screen.residual[flagged])
    least = np.append(np.full(count, SETTINGS.least_interaction), least)
    found = cross_products(screen.gain, effects, vectors, least, SETTINGS.negligible_shift)
    with_nominees, with_flags = (
        Products._make(own[chosen] for own in found)
        for chosen in (found.vector < count, found.vector >= count)
    )
    return with_nominees, with_flags._replace(vector=flagged[with_flags.vector - count])


def _forecast(
    screen: Screen, nominees: list[Nominee], with_flags: Products
) -> tuple[list[Ints], Floats]:
    """The flags that each nominee explains, and its saving. Its effect on a flagged row is its
    own, less what the state takes up.

    The screen lets a flagged reading's cost follow its residual. Really, the reading costs its
    price until it is explained, but for what a tangent may miss.
    """
    fit, count = screen.fit, len(nominees)
    saving, is_linear, is_model = np.transpose(
        [(n.saving, n.is_linear, n.fault.is_of_model) for n in nominees]
    )
    k, rows, own, by_state = with_flags
    r, price, change = screen.residual[rows], screen.prices[rows], own - by_state
    rough = np.where(is_model[k], 2 * np.maximum(abs(own), abs(by_state)), abs(by_state))
    slack = SETTINGS.forecast_slack * rough * (1 - is_linear[k])
    # The screen has drawn the fit towards these rows, so only shares of a residual carry over.
    left = np.maximum(np.abs(r - change) - slack, 0.0) / (np.abs(r) + 1e-12)
    share = np.maximum(1 - (left * fit.normalised[rows] / fit.noise_scale) ** 2 / price, 0.0)
    share *= change * r > SETTINGS.forecast_slack * r**2
    credits = screen.gain.weights[rows] * ((share - 1) * r**2 + (r - change) ** 2)
    credit = np.bincount(k, credits, count)
    # A large change of the model moves the state far, and then part of a residual is a sign too.
    is_large = (is_model > 0) & (saving > SETTINGS.several_flags * screen.flag_worth)
    credit = np.where(is_large, np.maximum(credit, -SETTINGS.forecast_slack * saving), credit)
    savings = np.where(np.isnan(saving), np.bincount(k, share * price, count), saving + credit)
    return np.split(rows[share > 0], k[share > 0].searchsorted(range(1, count))), savings
