"""Which rows see the current in each branch end. With it, a change of admittances changes h."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from ..arrays import Complexes, Floats, Ints
from ..kernels import kernel
from ..solver.sparse import from_entries, from_layout, kernel_layout, owners, rows_of


@dataclass(frozen=True)
class Incidence:
    """A flow reading sees its own branch end, and an injection every end at its node. A reading
    on a coupler sees the ends behind it."""

    flow_end: Ints  # by row; −1 if it reads no flow
    node_share: Floats  # by row: how much of the power drawn at its terminal it counts
    fed_ends: sp.csr_array  # rows × branch ends: those behind the coupler that a row is on
    terminal: Ints
    ends: Ints  # branches × ends: the node at each
    structure: sp.csr_array  # of the coefficients: rows × blocks

    @cached_property
    def by_place(self) -> sp.csr_array:
        """Places × rows. The places are the branch ends, the blocks, and last one for nowhere."""
        rows, is_flow = np.arange(len(self.terminal)), self.flow_end >= 0
        node = np.where(~is_flow & (self.node_share != 0), self.terminal, -1)
        at_nodes = from_entries(-self.node_share, node, rows, (self.structure.shape[1], len(rows)))
        drawn = rows_of(at_nodes, self.ends.ravel())
        place = [owners(drawn.indptr), self.flow_end, self.ends.size + owners(at_nodes.indptr)]
        fed = self.fed_ends
        return from_entries(
            np.concatenate([drawn.data, np.ones(len(rows)), at_nodes.data, fed.data]),
            np.concatenate([*place, fed.indices]),
            np.concatenate([drawn.indices, rows, at_nodes.indices, owners(fed.indptr)]),
            (self.ends.size + at_nodes.shape[0] + 1, len(rows)),
        )

    def seen(self, places: Ints, currents: Complexes, factors: Complexes) -> sp.csr_array:
        """Cases × rows: the current that each row sees, times its factor, when these currents flow
        at these places. Both are cases × n."""
        count, starts = self._rows_at.take(places).sum(), np.zeros(len(places) + 1, np.int64)
        rows, seen = np.empty(count, np.int64), np.empty(count, complex)
        given = np.ascontiguousarray(places, np.int64), np.ascontiguousarray(currents)
        _list_seen(kernel_layout(self.by_place), *given, factors, starts, rows, seen)
        return from_layout(seen, rows, starts, len(factors))

    @cached_property
    def _rows_at(self) -> Ints:
        return np.diff(self.by_place.indptr)

    @property
    def by_end(self) -> sp.coo_array:
        """Branch ends × rows."""
        return rows_of(self.by_place, np.arange(self.ends.size)).tocoo()

    @cached_property
    def to_coefficients(self) -> sp.csr_array:
        """From the flattened admittances to the entries of the coefficients. Between phases that a
        branch does not couple there is no entry, whatever its length or its tap."""
        seen, width = self.by_end, self.ends.shape[1]
        entry = self.entries(seen.col.repeat(width), self.ends[seen.row // width].ravel())
        admittance = (width * seen.row[:, None] + np.arange(width)).ravel()
        shape = (self.structure.nnz, width * self.ends.size)
        return from_entries(seen.data.repeat(width).astype(complex), entry, admittance, shape)

    def entries(self, rows: Ints, blocks: Ints) -> Ints:
        """The position of each (row, block) among the coefficients; −1 if it has none."""
        wanted = rows.astype(np.int64) * self.structure.shape[1] + blocks
        position = np.searchsorted(self._keys, wanted)
        return np.where(self._keys.take(position, mode="clip") == wanted, position, -1)

    @cached_property
    def _keys(self) -> Ints:
        return owners(self.structure.indptr) * self.structure.shape[1] + self.structure.indices


@kernel
def _list_seen(
    by_place: tuple[Ints, Ints, Floats],
    places: Ints,
    currents: Complexes,
    factors: Complexes,
    starts: Ints,
    rows: Ints,
    seen: Complexes,
) -> None:
    (start, row, share), n = by_place, 0
    for case in range(len(places)):
        for k in range(places.shape[1]):
            for e in range(start[places[case, k]], start[places[case, k] + 1]):
                rows[n], seen[n] = row[e], currents[case, k] * share[e] * factors[row[e]]
                n += 1
        starts[case + 1] = n
