"""The network of phases, from the three sequence networks.

A source and a delta load draw currents that obey equations of their own, so neither is a free
power on each phase. Each is a branch to three inner nodes, whose voltages stand for its currents.
A source has a second such branch, which carries nothing: its inner nodes mirror the positive
sequence of the bus, and so can take the slack's angle.
"""

from dataclasses import replace

import numpy as np

from ...arrays import Complexes, Ints
from ...model.network import Network, charging_of
from ...model.sequences import in_phases
from ..elements import Elements
from ..internals import Conversion, Net

# From the phase voltages to those across the legs ab, bc and ca of a delta; and their ratio.
ACROSS_LEGS = np.eye(3) - np.roll(np.eye(3), 1, axis=1)
LEG_RATIO = 1 - np.exp(-2j * np.pi / 3)
SYMMETRIC, ASYMMETRIC = ("load", "sgen"), ("asymmetric_load", "asymmetric_sgen")


def by_phase(numbers: Ints) -> Ints:
    """Three for each; −1 stays −1."""
    return np.maximum(3 * numbers[:, None] + np.arange(3), -1).ravel()


def phase_network(net: Net, conversion: Conversion, elements: Elements) -> tuple[Network, Elements]:
    """And the elements with an entry for each phase."""
    balanced, sequences = conversion.network, conversion.sequences
    assert sequences is not None
    sources = np.flatnonzero(elements.alive & (elements.table == "ext_grid"))
    deltas = np.flatnonzero(elements.alive & _is_delta(net, elements))
    attached, count = np.concatenate([sources, sources, deltas]), len(sources)
    node = conversion.node_of_bus[elements.busbar[attached]]
    inner = balanced.size + np.arange(len(attached))
    # Any admittance gives the same voltages. One like its neighbours' keeps G well scaled.
    link = np.zeros(balanced.size)
    np.maximum.at(link, balanced.ends, balanced.strength[:, None])
    link = np.where(link > 0, link, 1.0)[node]
    wye = link[:count, None, None] * np.array([[1, -1], [-1, 1]])
    mirrors = in_phases(0 * wye, wye, 0 * wye)
    added = np.vstack([mirrors, in_phases(wye, wye, wye), _deltas(link[2 * count :])])
    is_line = np.isin(np.arange(len(balanced.ends)), conversion.branches.get("line", []))
    angles = np.zeros(balanced.size)
    angles[balanced.references] = balanced.reference_angles
    ends = np.vstack([balanced.ends, np.column_stack([node, inner])])
    network = Network(
        ends=by_phase(ends.ravel()).reshape(-1, 6),
        admittance=np.vstack([sequences.admittance, added]),
        charging=np.vstack([charging_of(sequences.admittance) * is_line[:, None, None], 0 * added]),
        shunt=np.repeat(np.append(balanced.shunt, np.zeros(len(inner))), 3),
        base_kv=np.repeat(np.append(balanced.base_kv, balanced.base_kv[node]), 3),
        references=3 * inner[:count],
        reference_angles=angles[node[:count]],
        element_nodes=3 * len(inner),
    )
    end = np.full(len(elements.table), -1)
    end[attached[count:]] = 2 * (len(balanced.ends) + np.arange(count, len(attached)))
    return network, _on_each_phase(elements, end)


def _is_delta(net: Net, elements: Elements) -> np.ndarray:
    is_delta = np.zeros(len(elements.table), bool)
    for name in elements.first.keys() & {*SYMMETRIC, *ASYMMETRIC}:
        is_delta[elements.table == name] = net[name].type.astype(str).str.lower() == "delta"
    return is_delta


def _deltas(link: np.ndarray) -> Complexes:
    """The current in each leg is link/3 times its voltage, less that of its inner node."""
    across = np.hstack([ACROSS_LEGS, -LEG_RATIO * np.eye(3)])
    return link[:, None, None] / 3 * (across.conj().T @ across)


def _on_each_phase(elements: Elements, end: Ints) -> Elements:
    same = {
        name: np.repeat(getattr(elements, name), 3) for name in ("table", "label", "alive", "sign")
    }
    return replace(
        elements,
        **same,
        first={name: 3 * first for name, first in elements.first.items()},
        busbar=by_phase(elements.busbar),
        shunt_power=np.repeat(elements.shunt_power / 3, 3),
        end=by_phase(end),
        phases=3,
    )
