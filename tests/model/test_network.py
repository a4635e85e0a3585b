import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pp_robust_se.model.network import Network

LINE = np.array([[-1j, 1j], [1j, -1j]])


def network_of(ends, admittance, nodes):
    by_node = np.zeros(nodes, complex), np.ones(nodes)
    return Network(ends, admittance, 0 * admittance, *by_node, np.array([0]), np.zeros(1))


def random_ends(random, nodes):
    return np.array([random.choice(nodes, 2, replace=False) for _ in range(16)])


@given(st.integers(0, 10_000))
def test_a_branch_is_in_a_loop_if_another_path_joins_its_ends(seed):
    random, nodes = np.random.default_rng(seed), 12
    ends = random_ends(random, nodes)
    is_closed = random.random(len(ends)) < 0.85
    network = network_of(ends, is_closed[:, None, None] * LINE, nodes)
    chosen = random.choice(len(ends), random.integers(1, 10), replace=False)
    for branch, found in zip(chosen, network.in_loops(chosen), strict=True):
        graph = nx.empty_graph(nodes)
        graph.add_edges_from(ends[is_closed & (np.arange(len(ends)) != branch)].tolist())
        assert found == nx.has_path(graph, *ends[branch].tolist())


@pytest.mark.parametrize(
    ("shifts", "angles"),
    [((150, 0.3), (0, -150, -150.3)), ((1, 0), (0, -1, -1)), ((0.3, -0.5), (0, 0, 0))],
)
def test_the_angles_at_no_load_follow_the_shifts_unless_all_are_slight(shifts, angles):
    turns = np.exp(1j * np.radians(shifts)[:, None, None] * np.array([[0, 1], [-1, 0]]))
    network = network_of(np.array([[0, 1], [1, 2]]), LINE * turns, 3)
    assert np.degrees(network.no_load_angles) == pytest.approx(angles)
