"""The shunts whose state, step or size the readings may contradict."""

import numpy as np
import scipy.sparse as sp

from ..model.equipment import Shunts
from ..model.metered_network import Meters, Role, Scope
from ..solver.sparse import (
    from_entries,
    from_table,
    product,
    rows_of,
    selection,
    summed,
    transposed,
)
from .elements import power_of_a_step
from .grid import Grid
from .table import read_numbers


def read_shunts(
    grid: Grid, meters: Meters, terminal: np.ndarray, fed_busbars: sp.csr_array
) -> Shunts:
    """Return them all, but for those whose steps come from a table."""
    net, elements, phases = grid.net, grid.elements, grid.phases
    numbers = np.flatnonzero(elements.table == "shunt").reshape(-1, phases)
    if not len(numbers):
        none = np.zeros(0)
        return Shunts(numbers[:, 0], numbers, none + 0j, none, none, selection(numbers[:, 0], 1))
    step, max_step = (read_numbers(net.shunt[name].to_numpy())[0] for name in ("step", "max_step"))
    power, busbars = power_of_a_step(net) / net.sn_mva, elements.busbar[numbers]
    chosen = (grid.node_of_bus[busbars[:, 0]] >= 0) & np.isfinite(power * step) & (power != 0)
    numbers, busbars = numbers[chosen], busbars[chosen]

    def rows_at(places: np.ndarray, of_shunts: np.ndarray, share: np.ndarray) -> sp.csr_array:
        count, width = max(places.max(initial=0), of_shunts.max()) + 1, len(of_shunts)
        by_place = from_entries(
            1.0 * share, np.where(share, of_shunts, -1), np.arange(width), (count, width)
        )
        return product(from_table(np.ones(places.shape), places, count), by_place)

    counts_shunts = meters.on_bus & (meters.role != Role.ZERO) & meters.with_shunts
    seen = summed(
        rows_at(grid.node_of_bus[busbars], terminal, -meters.node_share),
        rows_at(busbars, meters.target, counts_shunts),
        rows_at(numbers, meters.target, meters.scope == Scope.ELEMENT),
        rows_of(transposed(fed_busbars), busbars[:, 0]),
    )
    return Shunts(
        element=elements.label[numbers[:, 0]],
        nodes=grid.node_of_bus[busbars],
        admittance=power[chosen].conj(),
        step=step[chosen] * elements.alive[numbers[:, 0]],
        max_step=np.fmax(max_step, np.maximum(step, 1))[chosen],
        seen=seen,
    )
