"""The flows and the elements' powers in a state, and their derivatives by it."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..arrays import Floats, Ints
from ..solver.rank import is_nonzero
from ..solver.sparse import from_entries, from_layout, stacked, with_entries
from .explanation import Explanation, remembered


class Flows(NamedTuple):
    """Per unit: P, Q, |I| and then |S| at each branch end; then the P, and the Q, that each element
    draws. It is NaN where the readings leave it open."""

    values: Floats
    ends: int
    keys: Ints  # the same for the same quantity, in any model of a net

    def split(self, by_entry: Floats) -> tuple[Floats, Floats]:
        """Return (P, Q, I, S) × ends, and (P, Q) × elements."""
        return by_entry[: 4 * self.ends].reshape(4, -1), by_entry[4 * self.ends :].reshape(2, -1)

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
    drawn = division.alone @ np.append(-network.powers_fed(voltage), shares)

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
    keys = np.concatenate([*(4 * end + k for k in range(4)), -1 - np.arange(len(of_elements))])
    values = np.concatenate([power.real, power.imag, np.abs(current), np.abs(power), of_elements])
    return Flows(values, len(power), keys)


def jacobian_of(explanation: Explanation) -> sp.csr_array:
    """Return the derivatives of the `Flows` by the states."""
    model, x = explanation.model, explanation.x
    function, network = model.function, model.function.network_at(x)
    voltage, ends, width = function.voltages(x), network.ends, network.width
    slopes = np.column_stack([1j * voltage, voltage / np.abs(voltage)])  # by angle and magnitude

    # Branches × ends × the states of that branch: those of its nodes, and any of its impedance.
    states = (2 * ends[:, :, None] + [0, 1]).reshape(-1, 2 * width)
    by_voltage = slopes[ends].reshape(-1, 1, 2 * width)
    by_current = network.admittance.repeat(2, axis=2) * by_voltage
    if free := function.impedances:
        by_factor = network.by_log_factor() @ voltage[ends][:, :, None]
        by_current = np.concatenate([by_current, by_factor], axis=2)
        states = np.column_stack([states, 2 * (free.first_block + free.of_branch)])
    current = (network.end_currents @ voltage).reshape(-1, width, 1)
    by_power, local = voltage[ends][:, :, None] * by_current.conj(), np.arange(2 * width)
    by_power[:, local // 2, local] += by_voltage[:, 0] * current[:, local // 2, 0].conj()
    by_size = (by_current * np.exp(-1j * np.angle(current))).real
    power = voltage[ends][:, :, None] * current.conj()
    by_apparent = (by_power * np.exp(-1j * np.angle(power))).real
    columns, count = states.repeat(width, axis=0).ravel(), states.shape[1]
    by_end = np.concatenate([by_power.real, by_power.imag, by_size, by_apparent]).ravel()
    of_ends = from_layout(by_end, np.tile(columns, 4), count * np.arange(4 * ends.size + 1), len(x))

    # A node draws what its ends and its shunt do not, and a share what its own two states say.
    nodes, blocks = np.arange(network.size), network.size + model.division.shares
    shares = np.arange(2 * network.size, 2 * blocks)
    parts = [
        (-by_power.ravel(), ends.repeat(count), columns),
        (-2 * np.abs(voltage) * network.shunt.conj(), nodes, 2 * nodes + 1),
        (1j ** (shares % 2), shares // 2, shares),
    ]
    data, rows, cells = map(np.concatenate, zip(*parts, strict=True))
    drawn = model.division.alone @ from_entries(data, rows, cells, (blocks, len(x)))
    by_coordinate = stacked(
        [of_ends, *(with_entries(drawn, part) for part in (drawn.data.real, drawn.data.imag))]
    )
    if function.states.is_plain:
        return by_coordinate
    return by_coordinate @ sp.kron(function.states.expansion, np.eye(2), "csr")
