"""Which rejections each candidate would explain, and which candidates stand in each other's way."""

from collections import defaultdict
from collections.abc import Collection, Hashable, Sequence
from dataclasses import dataclass

import numpy as np

from ..arrays import Floats, Ints, Mask
from ..hypotheses.branches import SEVERAL
from ..hypotheses.hypothesis import Candidate
from ..hypotheses.screen import TANGENT_SLACK, Screen
from ..solver.projection import Products, cross_products
from ..solver.sparse import from_layout, selection, stacked, starts_of, with_entries

Relation = list[set[int]]  # for each candidate, the others that it holds with
COMPETING = 0.3  # the share of what two candidates explain, from which only one can be adopted
_LEAST_INTERACTION = 2.0  # in the objective; candidates with less can share one refit
_NEGLIGIBLE_SHIFT = 0.2  # std_dev; the part of the grid that a candidate moves less is left out


@dataclass(frozen=True)
class Interactions:
    """One entry for each candidate."""

    savings: Floats  # with credit only for the rejections that it explains in full
    explained: list[Ints]  # those rows
    nodes: list[set[int]]  # where it or those rows are
    competing: Relation  # they explain the same thing, or change the same thing
    disturbing: Relation  # those, and any too near to be tried at the same time


def interactions(screen: Screen, candidates: list[Candidate]) -> Interactions:
    function = screen.model.function
    changes = [c.hypothesis.on(screen.snapshot) for c in candidates]
    with_candidates, with_rejected = _products(screen, candidates)
    on_branches = np.array([len(change.branches) > 0 for change in changes])
    explained, savings = _forecast(screen, candidates, on_branches, with_rejected)
    nodes = [
        {
            *function.terminal[np.append(candidate.rows[candidate.effect != 0], rows)].tolist(),
            *function.network.ends[change.branches, 0].tolist(),
        }
        for candidate, change, rows in zip(candidates, changes, explained, strict=True)
    ]
    competing = sharing([each.claims for each in changes])
    disturbing = sharing(nodes)
    a, b, products = *with_candidates[:2], np.abs(with_candidates.whole - with_candidates.by_state)
    sizes = np.bincount(a, products * (a == b), len(candidates))  # aᵀ·P·a
    is_rival = products > COMPETING * np.minimum(sizes[a], sizes[b])
    for first, second, rivals in zip(a.tolist(), b.tolist(), is_rival.tolist(), strict=True):
        for relation in (disturbing, competing) if rivals else (disturbing,):
            relation[first].add(second)
            relation[second].add(first)  # only the one that reaches further may see the other
    return Interactions(savings, explained, nodes, competing, either(disturbing, competing))


def sharing(items: Sequence[Collection[Hashable]]) -> Relation:
    """Return the relation of having an item in common."""
    holders = defaultdict[Hashable, set[int]](set)
    for k, held in enumerate(items):
        for item in held:
            holders[item].add(k)
    return [set().union(*(holders[item] for item in held)) for held in items]


def either(first: Relation, second: Relation) -> Relation:
    return [a | b for a, b in zip(first, second, strict=True)]


def best_apart(among: Mask, gains: Floats, conflicts: Relation) -> list[int]:
    """Return the candidates, best first, that conflict with no better one that was taken."""
    order, barred, taken = np.argsort(-gains, kind="stable"), set[int](), []
    for k in order[among[order]].tolist():
        if k not in barred:
            taken.append(k)
            barred |= conflicts[k]
    return taken


def _products(screen: Screen, candidates: list[Candidate]) -> tuple[Products, Products]:
    """Return the products that matter, of the effects with each other and with rejected rows."""
    count, rejected = len(candidates), np.flatnonzero(screen.unexplained)
    rows, data = zip(*((each.rows, each.effect) for each in candidates), strict=True)
    starts = starts_of(np.array([*map(len, rows)]))
    effects = from_layout(np.concatenate(data), np.concatenate(rows), starts, len(screen.std))
    weighted = with_entries(effects, effects.data * screen.gain.weights[effects.indices])
    vectors = stacked([weighted, selection(rejected, len(screen.std))])
    least = np.append(np.full(count, _LEAST_INTERACTION), np.abs(screen.residual[rejected]) / 10)
    found = cross_products(screen.gain, effects, vectors, least, _NEGLIGIBLE_SHIFT)
    with_candidates, with_rejected = (
        Products._make(column[chosen] for column in found)
        for chosen in (found.vector < count, found.vector >= count)
    )
    return with_candidates, with_rejected._replace(vector=rejected[with_rejected.vector - count])


def _forecast(
    screen: Screen, candidates: list[Candidate], on_branches: Mask, with_rejected: Products
) -> tuple[list[Ints], Floats]:
    """Return the rejections that each candidate explains, and its saving.

    Its effect on a rejected row is the direct one, less what the state takes up. The screen lets
    that row's term follow its residual. Really, it costs its penalty until it is explained, but for
    what a tangent may miss.
    """
    count, (k, rows, direct, by_state) = len(candidates), with_rejected
    saving, is_linear = np.transpose([(each.saving, each.is_linear) for each in candidates])
    r, penalty, change = screen.residual[rows], screen.row_penalties[rows], direct - by_state
    rough = np.where(on_branches[k], 2 * np.maximum(abs(direct), abs(by_state)), abs(by_state))
    slack = TANGENT_SLACK * rough * (1 - is_linear[k])
    # The screen has drawn the fit towards these rows, so only shares of a residual carry over.
    left = np.maximum(np.abs(r - change) - slack, 0.0) / (np.abs(r) + 1e-12)
    share = np.maximum(1 - (left * screen.fit.normalised[rows]) ** 2 / penalty, 0.0)
    share *= change * r > TANGENT_SLACK * r**2
    credits = screen.gain.weights[rows] * ((share - 1) * r**2 + (r - change) ** 2)
    credit = np.bincount(k, credits, count)
    # A large change of a branch moves the state far, and then part of a residual is a sign too.
    is_large = on_branches & (saving > SEVERAL * screen.worth)
    credit = np.where(is_large, np.maximum(credit, -TANGENT_SLACK * saving), credit)
    savings = np.where(np.isnan(saving), np.bincount(k, share * penalty, count), saving + credit)
    return np.split(rows[share > 0], k[share > 0].searchsorted(range(1, count))), savings
