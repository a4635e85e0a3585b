"""The flows and the elements' powers in a state, and their derivatives by it."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..arrays import Floats, Ints
from ..solver.rank import is_nonzero
from ..solver.sparse import from_layout, product, rows_of, selection, stacked, with_entries
from .explanation import Explanation, remembered


class Flows(NamedTuple):
    """Per unit: P, then Q, then |I| at each branch end; then the P, and the Q, that each element
    draws. It is NaN where the readings leave it open."""

    values: Floats
    ends: int
    keys: Ints  # the same for the same quantity, in any model of a net

    def split(self, by_entry: Floats) -> tuple[Floats, Floats]:
        """Return (P, Q, I) × ends, and (P, Q) × elements."""
        return by_entry[: 3 * self.ends].reshape(3, -1), by_entry[3 * self.ends :].reshape(2, -1)

    def at(self, keys: Ints) -> Floats:
        """Return its values for these keys. What it lacks is dead, and carries nothing."""
        if np.array_equal(keys, self.keys):
            return self.values
        order = np.argsort(self.keys)
        found = order.take(self.keys[order].searchsorted(keys), mode="clip")
        return np.where(self.keys[found] == keys, self.values[found], 0.0)


@remembered
def flows_of(explanation: Explanation) -> Flows:
    model, x = explanation.model, explanation.x
    network, division, equipment = model.function.network_at(x), model.division, model.equipment
    angle, magnitude = model.function.states.coordinates(x)[: network.size].T
    voltage = np.where(explanation.unobservable, np.nan, magnitude * np.exp(1j * angle))
    current = network.end_currents @ voltage
    power = voltage[network.ends.ravel()] * current.conj()
    shares = model.function.states.coordinates(x)[network.size :][: division.shares] @ [1, 1j]
    drawn = division.alone @ np.append(-voltage * np.conj(network.node_currents @ voltage), shares)

    is_open = np.repeat([np.diff(division.alone.indptr) == 0], 2, axis=0)
    for vector in explanation.snapshot.observable.rank.null_vectors:
        moved = vector.reshape(-1, 2)[: division.alone.shape[1]].copy()
        moved[: network.size] = 0
        is_open |= is_nonzero((division.alone @ moved)[None]).T
    of_elements = np.where(is_open, np.nan, [drawn.real, drawn.imag]).ravel()

    table = sum(
        (k + 1) * (equipment.table == name) for k, name in enumerate(("line", "trafo", "trafo3w"))
    )
    end = (4 * equipment.element + table)[:, None] * (model.buses.max() + 2) + equipment.buses + 1
    end = network.on_phases(np.abs(end)).ravel()
    keys = np.concatenate([3 * end, 3 * end + 1, 3 * end + 2, -1 - np.arange(len(of_elements))])
    values = np.concatenate([power.real, power.imag, np.abs(current), of_elements])
    return Flows(values, len(power), keys)


def jacobian_of(explanation: Explanation) -> sp.csr_array:
    """Return the derivatives of the `Flows` by the states."""
    model, x = explanation.model, explanation.x
    function, network = model.function, model.function.network_at(x)
    voltage, nodes, width = function.voltages(x), network.size, len(x)
    slopes = np.column_stack([1j * voltage, voltage / np.abs(voltage)]).ravel()
    by_voltage = from_layout(slopes, np.arange(2 * nodes), 2 * np.arange(nodes + 1), width)
    at_end, by_current = network.ends.ravel(), product(network.end_currents, by_voltage)
    if function.impedances:
        change = np.einsum("kij,kj->ki", network.by_log_factor(), voltage[network.ends]).ravel()
        block = (function.impedances.first_block + function.impedances.of_branch).repeat(
            network.width
        )
        by_current += with_entries(selection(2 * block, width), change)
    current = network.end_currents @ voltage
    by_power = _scaled(by_current.conj(), voltage[at_end]) + _scaled(
        rows_of(by_voltage, at_end), current.conj()
    )

    to_shunts = _scaled(by_voltage, 2 * voltage.conj()).real
    fed = selection(at_end, nodes).T @ by_power + _scaled(to_shunts, network.shunt.conj())
    own = 2 * (nodes + np.arange(model.division.shares))
    drawn = model.division.alone @ stacked(
        [-fed.tocsr(), selection(own, width) + 1j * selection(own + 1, width)]
    )
    along = np.exp(-1j * np.angle(current))
    parts = by_power.real, by_power.imag, _scaled(by_current, along).real, drawn.real, drawn.imag
    by_coordinate, states = stacked([*parts]), function.states
    return (
        by_coordinate
        if states.is_plain
        else by_coordinate @ sp.kron(states.expansion, np.eye(2), "csr")
    )


def _scaled(matrix: sp.csr_array, by_row: np.ndarray) -> sp.csr_array:
    return with_entries(matrix, matrix.data * by_row.repeat(np.diff(matrix.indptr)))
