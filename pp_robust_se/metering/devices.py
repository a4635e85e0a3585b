"""The readings that fail together: P, Q and the current that one device reads at one place."""

from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np
import scipy.sparse as sp

from ..arrays import Ints, Mask
from ..model.metered_network import MeteredNetwork
from ..model.quantities import Kind, has_direction, is_flow, is_voltage
from ..solver.sparse import from_layout, from_table, owners, rows_of, starts_of

_MOST_BAYS = 30  # partners tried for a swap, so that the work grows with the devices
_KINDS = np.array([Kind.P, Kind.Q, Kind.I, Kind.IA])


@dataclass(frozen=True)
class Devices:
    """Those of these `readings`. Twin meters are devices of their own."""

    model: MeteredNetwork
    readings: Mask

    @cached_property
    def table(self) -> Ints:
        """Devices × (P, Q, I, IA): the row of each, or −1."""
        kind = self.model.function.kind
        rows = np.flatnonzero(self.readings & ~is_voltage(kind))  # sorted by place, then by kind
        site, kind = self.model.meters.site[rows], kind[rows]
        first_here, key = _run_starts(site), len(Kind) * site + kind
        number = first_here + np.arange(len(rows)) - _run_starts(key)  # with gaps
        device = np.cumsum(np.bincount(number) > 0)[number] - 1
        table = np.full((device.max(initial=-1) + 1, 4), -1)
        table[device, np.searchsorted(_KINDS, kind)] = rows
        return table

    @cached_property
    def signed(self) -> sp.csr_array:
        """Devices × rows: the kind of each reading that has a direction."""
        return self._kinds(self.with_several[:, has_direction(_KINDS)])

    @cached_property
    def scaled(self) -> sp.csr_array:
        """Likewise, of each reading that grows with the current."""
        return self._kinds(self.with_several[:, is_flow(_KINDS)])

    @cached_property
    def pairs(self) -> sp.csr_array:
        """Pairs of like devices at one node × rows: the other device's row of the same kind."""
        terminal = self.model.function.terminal[reduce(np.maximum, self.table.T)]
        alike = 16 * terminal + (self.table >= 0) @ [1, 2, 4, 8]
        order = np.argsort(alike, kind="stable")
        rank = np.arange(len(order)) - _run_starts(alike[order])
        starts = starts_of(np.minimum(rank, _MOST_BAYS - 1))
        second = owners(starts)
        first = second - 1 - np.arange(len(second)) + starts[second]
        pairs, each = order[np.column_stack([first, second])], self._kinds(self.table)
        rows, partners = (rows_of(each, order.ravel()) for order in (pairs, pairs[:, ::-1]))
        return from_layout(partners.indices, rows.indices, rows.indptr[::2].copy(), each.shape[1])

    @cached_property
    def with_several(self) -> Ints:
        """The table without lone readings, each of which is a matter of one flag."""
        return self.table[(self.table >= 0) @ np.ones(4) > 1]

    def _kinds(self, table: Ints) -> sp.csr_array:
        return from_table(self.model.function.kind[table], table, len(self.readings))


def _run_starts(keys: Ints) -> Ints:
    """For each key, where its run of equal keys begins."""
    position = np.arange(len(keys))
    position[1:] *= keys[1:] != keys[:-1]
    return np.maximum.accumulate(position)
