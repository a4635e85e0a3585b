"""The current and the power into each end of some branches, and their derivatives by the state."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..arrays import Complexes, Floats, Ints
from ..solver.sparse import from_layout, product
from .function import MeasurementFunction


class EndFlows(NamedTuple):
    """One entry, or one row, for each end. The columns are the coordinates of the state."""

    current: Complexes
    power: Complexes
    by_current: sp.csr_array
    by_power: sp.csr_array


def end_flows(function: MeasurementFunction, x: Floats, branches: Ints) -> EndFlows:
    network = function.network_at(x)
    ends, admittance, width = network.ends[branches], network.admittance[branches], network.width
    voltage = function.voltages(x)[ends]
    current = np.einsum("kij,kj->ki", admittance, voltage)

    # Branches × ends × the states of that branch: those of its nodes, and any of its impedance.
    states = (2 * ends[:, :, None] + [0, 1]).reshape(-1, 2 * width)
    by_voltage = np.dstack([1j * voltage, voltage / np.abs(voltage)]).reshape(-1, 1, 2 * width)
    by_current = admittance.repeat(2, axis=2) * by_voltage
    if free := function.impedances:
        by_factor = network.by_log_factor(branches) @ voltage[:, :, None]
        by_current = np.concatenate([by_current, by_factor], axis=2)
        states = np.column_stack([states, 2 * (free.first_block + free.of_branch[branches])])
    by_power, local = voltage[:, :, None] * by_current.conj(), np.arange(2 * width)
    by_power[:, local // 2, local] += by_voltage[:, 0] * current[:, local // 2].conj()

    columns = states.astype(np.int64).repeat(width, axis=0).ravel()
    starts = states.shape[1] * np.arange(ends.size + 1)
    slopes = (from_layout(each.ravel(), columns, starts, len(x)) for each in (by_current, by_power))
    return EndFlows(current.ravel(), (voltage * current.conj()).ravel(), *slopes)


def by_states(function: MeasurementFunction, by_coordinates: sp.csr_array) -> sp.csr_array:
    """Return derivatives by the coordinates as derivatives by the states."""
    if function.states.is_plain:
        return by_coordinates
    return product(by_coordinates, function.states.expansion_by_state)
