"""A small set of further meters that makes a grid observable."""

import networkx as nx
import numpy as np

from ..arrays import Ints, Mask
from ..model.metered_network import Case
from ..model.rows import Kind
from .observability import View, island_of_node, look, sensing

PRUNING_ROUNDS = 150


def choose_meters(case: Case, view: View, branch_of_row: Ints, on_offer: Mask) -> Mask:
    """Of the rows `on_offer`, those to add: flows that join the islands, then voltages."""
    island, kind = island_of_node(case, view, branch_of_row), case.function.kind
    graph = nx.Graph()
    for branch in np.unique(branch_of_row[on_offer & (branch_of_row >= 0)]):
        graph.add_edge(*island[case.function.network.ends[branch]].tolist(), branch=branch)
    tree = [edge["branch"] for *_, edge in nx.minimum_spanning_edges(graph)]
    one_in_each_area = np.zeros(len(kind), bool)
    voltages = np.flatnonzero(on_offer & (kind == Kind.V) & sensing(view))
    area = case.function.network.areas[case.function.terminal[voltages]]
    one_in_each_area[voltages[np.unique(area, return_index=True)[1]]] = True

    had = view.rows
    for tier in (np.isin(branch_of_row, tree), one_in_each_area, kind == Kind.V, kind == Kind.VA):
        if view.blind.any():
            view = _pruned(case, view, on_offer & tier & sensing(view))
    return view.rows & ~had


def _pruned(case: Case, view: View, added: Mask) -> View:
    """The view with the `added` rows, less those that it can do without.

    Two spare rows seldom stand in for each other, so they are dropped in batches that grow for as
    long as the rank holds.
    """
    view = look(case, view.point, view.rows | added)
    random, batch = np.random.default_rng(0), 1
    spare = np.flatnonzero(added & ~view.rank.critical_rows())
    for _ in range(PRUNING_ROUNDS):
        if not len(spare):
            break
        rows, dropped = view.rows.copy(), random.permutation(spare)[:batch]
        rows[dropped] = False
        leaner = look(case, view.point, rows)
        if leaner.rank.pinned.sum() == view.rank.pinned.sum():
            view, batch = leaner, 2 * batch
            spare = spare[(view.rows & ~view.rank.critical_rows())[spare]]
        elif len(dropped) == 1:
            spare = spare[spare != dropped[0]]
        else:
            batch = max(1, len(dropped) // 3)
    return view
