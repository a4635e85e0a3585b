"""The state from which an iteration starts, given the voltages of some buses."""

import numpy as np

from ..arrays import Floats
from .metered_network import MeteredNetwork
from .sequences import LAGS


def start_state(model: MeteredNetwork, magnitudes: Floats, angles: Floats) -> Floats:
    """Return the state with these voltages by bus, in pu and degrees. NaN is the no-load value."""
    if np.isnan(magnitudes).all() and np.isnan(angles).all():
        return model.no_load_state
    network, live = model.function.network, model.node_of_bus >= 0
    magnitudes, node = np.repeat(magnitudes, network.phases)[live], model.node_of_bus[live]
    angles = (np.radians(angles)[:, None] - LAGS[: network.phases]).ravel()[live]
    no_load = network.no_load_angles - model.turn_at(model.no_load_state)
    offsets = np.full(network.size, np.nan, complex)  # from the no-load state
    turn = np.nan_to_num(angles - no_load[node])
    offsets[node] = np.where(magnitudes > 0, magnitudes, 1.0) * np.exp(1j * turn)
    for _ in range(2):  # star points and open branch ends follow a neighbour
        for here, there in (network.wires.T, network.wires.T[::-1]):
            gap = np.isnan(offsets[here]) & ~np.isnan(offsets[there])
            offsets[here[gap]] = offsets[there[gap]]
    offsets[np.isnan(offsets)] = 1.0
    return model.state_at(network.no_load_angles + np.angle(offsets), np.abs(offsets))
