"""The flows, the losses and the elements' powers in a state, and their derivatives."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..arrays import Floats, Ints
from ..model.end_flows import EndFlows, by_states, end_flows
from ..model.metered_network import MeteredNetwork
from ..solver.rank import is_nonzero
from ..solver.sparse import (
    Entries,
    from_entries,
    owners,
    product,
    rows_of,
    stacked,
    with_entries,
)
from .explanation import Explanation, remembered

_WITH_LOSSES = ("line", "trafo", "trafo3w", "impedance", "switch")  # the tables of real branches


class Flows(NamedTuple):
    """Results per unit, which are NaN where the readings leave them open. They are, in this order:

    - P, Q, |I| and then |S| at each branch end;
    - the P, and then the Q, that is lost in each branch's element;
    - the P, and then the Q, that each load, generator or the like draws.
    """

    values: Floats
    ends: int
    branches: int
    keys: Ints  # the same for the same quantity, in any model of a net

    def at_ends(self, by_entry: Floats) -> Floats:
        """Return (P, Q, I, S) × ends."""
        return by_entry[: 4 * self.ends].reshape(4, -1)

    def losses(self, by_entry: Floats) -> Floats:
        """Return (P, Q) × branches. Each winding of a trafo3w has the losses of all three."""
        return by_entry[4 * self.ends :][: 2 * self.branches].reshape(2, -1)

    def of_elements(self, by_entry: Floats) -> Floats:
        """Return (P, Q) × elements."""
        return by_entry[4 * self.ends + 2 * self.branches :].reshape(2, -1)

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
    if network.end_ratios is not None:
        current = current / network.end_ratios.ravel().conj()
    lost = _ends_of_elements(model) @ power
    shares = model.function.states.coordinates(x)[network.size :][: division.shares] @ [1, 1j]
    drawn = division.alone @ np.append(-network.powers_fed(voltage), shares)

    is_open = np.repeat([np.diff(division.alone.indptr) == 0], 2, axis=0)
    for vector in explanation.snapshot.observable.rank.null_vectors:
        moved = vector.reshape(-1, 2)[: division.alone.shape[1]].copy()
        moved[: network.size] = 0
        is_open |= is_nonzero((division.alone @ moved)[None]).T
    of_elements = np.where(is_open, np.nan, [drawn.real, drawn.imag]).ravel()

    end = _element_numbers(model)[:, None] * (model.buses.max() + 2) + equipment.buses + 1
    branch, end = np.abs(end).max(axis=1, initial=0), network.on_phases(np.abs(end)).ravel()
    keys = [*(6 * end + k for k in range(4)), 6 * branch + 4, 6 * branch + 5]
    keys += [-1 - np.arange(len(of_elements))]
    values = [power.real, power.imag, np.abs(current), np.abs(power), lost.real, lost.imag]
    return Flows(
        np.concatenate([*values, of_elements]), len(power), len(lost), np.concatenate(keys)
    )


def total_loss(model: MeteredNetwork, flows: Flows) -> Floats:
    """Return the weight of each entry of the `Flows` in the losses of all branches together."""
    is_real = np.isin(model.equipment.table, _WITH_LOSSES).repeat(model.function.network.width)
    return np.pad(1.0 * is_real, (0, len(flows.values) - flows.ends))


def jacobian_of(model: MeteredNetwork, x: Floats) -> sp.csr_array:
    """Return the derivatives of the `Flows` by the states."""
    function, network = model.function, model.function.network
    ends = end_flows(function, x, np.arange(len(network.ends)))

    # A node's shunt follows its magnitude, and a share draws what its own two states say.
    nodes, blocks = np.arange(network.size), network.size + model.division.shares
    shares = np.arange(2 * network.size, 2 * blocks)
    data = np.append(-2 * np.abs(function.voltages(x)) * network.shunt.conj(), 1j ** (shares % 2))
    where = np.append(nodes, shares // 2), np.append(2 * nodes + 1, shares)
    return by_states(function, _slopes(model, ends, from_entries(data, *where, (blocks, len(x)))))


def changes_of(model: MeteredNetwork, x: Floats, on_ends: Entries, cases: int) -> sp.csr_array:
    """Return flows × cases: how some `Effects` change the `Flows` while the state stays."""
    network, (case, place, change) = model.function.network, on_ends
    by_place = from_entries(change, place, case, (network.ends.size + network.size, cases))
    ends = end_flows(model.function, x, np.arange(len(network.ends)))
    by_power = rows_of(by_place, np.arange(network.ends.size))
    voltage = model.function.voltages(x)[network.ends.ravel()][owners(by_power.indptr)]
    by_current = with_entries(by_power, (by_power.data / voltage).conj())
    shunts = rows_of(by_place, network.ends.size + np.arange(network.size))
    shape = network.size + model.division.shares, cases
    drawn = from_entries(-shunts.data, owners(shunts.indptr), shunts.indices, shape)
    return _slopes(model, ends._replace(by_current=by_current, by_power=by_power), drawn)


def _slopes(model: MeteredNetwork, ends: EndFlows, drawn: sp.csr_array) -> sp.csr_array:
    """Return the changes of the `Flows` from those at the ends, and from what else is `drawn`."""
    by_power = ends.by_power
    by_current = ends.by_current
    nodes = model.function.network.ends.ravel()
    end = owners(by_power.indptr)
    along = np.exp(-1j * np.angle(ends.current))[end], np.exp(-1j * np.angle(ends.power))[end]
    lost = product(_ends_of_elements(model), by_power)

    # A node draws what its ends do not.
    of_ends = Entries(nodes[end], by_power.indices, -by_power.data)
    at_blocks = Entries.joined(of_ends, Entries.of(drawn)).matrix(drawn.shape)
    of_elements = model.division.alone @ at_blocks
    matrices = [
        (by_power, by_power.data.real),
        (by_power, by_power.data.imag),
        (by_current, (by_current.data * along[0]).real),
        (by_power, (by_power.data * along[1]).real),
        (lost, lost.data.real),
        (lost, lost.data.imag),
        (of_elements, of_elements.data.real),
        (of_elements, of_elements.data.imag),
    ]
    return stacked([with_entries(*each) for each in matrices])


def _ends_of_elements(model: MeteredNetwork) -> sp.csr_array:
    """Return branches × ends, with a 1 for each end of that branch's element."""
    network, is_winding = model.function.network, model.equipment.table == "trafo3w"
    first = np.arange(len(network.ends))
    _, own, element = np.unique(model.equipment.element[is_winding], True, True)
    first[is_winding] = first[is_winding][own][element]
    ends, shape = np.arange(network.ends.size), (len(first), network.ends.size)
    return rows_of(
        from_entries(np.ones(len(ends)), first.repeat(network.width), ends, shape), first
    )


def _element_numbers(model: MeteredNetwork) -> Ints:
    table = sum((k + 1) * (model.equipment.table == name) for k, name in enumerate(_WITH_LOSSES))
    return (len(_WITH_LOSSES) + 1) * model.equipment.element + table
