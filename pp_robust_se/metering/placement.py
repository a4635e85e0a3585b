"""A small set of further meters that makes a grid observable."""

import networkx as nx
import numpy as np

from ..arrays import Ints, Mask
from ..model.metered_network import MeteredNetwork
from ..model.quantities import Kind
from .observability import Observable, analyse_rows, island_of_node, undetermined_rows

_PRUNING_ROUNDS = 150  # rank tests spent on suggesting fewer meters


def choose_meters(
    model: MeteredNetwork, observable: Observable, branch_of_row: Ints, on_offer: Mask
) -> Mask:
    """Of the rows `on_offer`, those to add: flows that join the islands, then voltages."""
    island, kind = island_of_node(model, observable, branch_of_row), model.function.kind
    graph, network = nx.Graph(), model.function.network
    for branch in np.unique(branch_of_row[on_offer & (branch_of_row >= 0)]):
        graph.add_edge(*island[network.ends[branch, :: network.phases]].tolist(), branch=branch)
    tree = [edge["branch"] for *_, edge in nx.minimum_spanning_edges(graph)]
    one_in_each_area = np.zeros(len(kind), bool)
    voltages = np.flatnonzero(on_offer & (kind == Kind.V) & undetermined_rows(observable))
    area = network.areas[model.function.terminal[voltages]]
    one_in_each_area[voltages[np.unique(area, return_index=True)[1]]] = True

    had = observable.rows
    for tier in (np.isin(branch_of_row, tree), one_in_each_area, kind == Kind.V, kind == Kind.VA):
        if observable.unobservable.any():
            observable = _pruned(model, observable, on_offer & tier & undetermined_rows(observable))
    return observable.rows & ~had


def _pruned(model: MeteredNetwork, observable: Observable, added: Mask) -> Observable:
    """The analysis with the `added` rows, less those that it can do without.

    Two spare rows seldom stand in for each other, so they are dropped in batches that grow for as
    long as the rank holds.
    """
    observable = analyse_rows(model, observable.point, observable.rows | added)
    random, batch = np.random.default_rng(0), 1
    spare = np.flatnonzero(added & ~observable.rank.critical_rows())
    for _ in range(_PRUNING_ROUNDS):
        if not len(spare):
            break
        rows, dropped = observable.rows.copy(), random.permutation(spare)[:batch]
        rows[dropped] = False
        leaner = analyse_rows(model, observable.point, rows)
        if leaner.rank.pinned.sum() == observable.rank.pinned.sum():
            observable, batch = leaner, 2 * batch
            spare = spare[(observable.rows & ~observable.rank.critical_rows())[spare]]
        elif len(dropped) == 1:
            spare = spare[spare != dropped[0]]
        else:
            batch = max(1, len(dropped) // 3)
    return observable
