import networkx as nx
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from pp_robust_se.model.network import Network


@given(st.integers(0, 10_000))
def test_a_branch_is_in_a_loop_if_another_path_joins_its_ends(seed):
    random, nodes = np.random.default_rng(seed), 12
    ends = np.array([random.choice(nodes, 2, replace=False) for _ in range(16)])
    is_closed = random.random(len(ends)) < 0.85
    admittance = is_closed[:, None, None] * np.array([[1j, -1j], [-1j, 1j]])
    by_node = np.zeros(nodes, complex), np.ones(nodes)
    network = Network(ends, admittance, 0 * admittance, *by_node, np.array([0]), np.zeros(1))
    chosen = random.choice(len(ends), random.integers(1, 10), replace=False)
    for branch, found in zip(chosen, network.in_loops(chosen), strict=True):
        graph = nx.empty_graph(nodes)
        graph.add_edges_from(ends[is_closed & (np.arange(len(ends)) != branch)].tolist())
        assert found == nx.has_path(graph, *ends[branch].tolist())
