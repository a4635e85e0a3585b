"""Some nodes of a metered network, with the rows that see no others.

What the rows that are left out would tell of the *boundary* is replaced by vague readings of its
voltages. A subgrid is then observable wherever the whole grid is.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..arrays import Floats, Ints, Mask
from ..settings import SETTINGS
from ..solver.sparse import from_layout, rows_of, selection, stacked
from .function import MeasurementFunction
from .metered_network import MeteredNetwork, Meters, Role, Scope
from .network import Network
from .rows import Kind
from .states import States


class Subgrid(NamedTuple):
    """Its model is good for fits, but not for reports. The rest are the whole grid's numbers."""

    model: MeteredNetwork
    rows: Ints  # those of the boundary come after them
    nodes: Ints
    branches: Ints
    states: Ints

    def of_rows(self, values: np.ndarray) -> np.ndarray:
        """From the whole grid's rows to these. The boundary's get zero."""
        own = np.zeros(len(self.model.std), values.dtype)
        own[: len(self.rows)] = values[self.rows]
        return own


def can_be_cut(function: MeasurementFunction) -> bool:
    return function.network.phases == 1 and function.impedances is None


def cut_out(
    model: MeteredNetwork, inside: Mask, used: Mask, x: Floats, variances: Floats
) -> Subgrid:
    """The nodes `inside`, with those of the `used` rows that they determine. The boundary reads the
    state x, whose `variances` are given."""
    function, whole = model.function, model.function.network
    matrix, states = function.coefficients, function.states
    is_share = np.arange(matrix.shape[1]) >= whole.size
    is_kept = is_share.copy()
    is_kept[rows_of(states.expansion, np.flatnonzero(inside)).indices] = True  # with their ties
    rows, on_boundary = _rows_within(function, is_kept, used)
    own = rows_of(matrix, rows)
    is_kept &= ~is_share | (np.bincount(own.indices, minlength=len(is_kept)) > 0)
    blocks, number = np.flatnonzero(is_kept), np.cumsum(is_kept) - 1
    nodes, kept_states = blocks[~is_share[blocks]], np.add.outer(2 * blocks, [0, 1]).ravel()
    branches = np.flatnonzero(is_kept[whole.ends[:, 0]] & is_kept[whole.ends[:, 1]])
    network = _network_of(whole, nodes, branches, number)

    # Each node of the boundary gets a row for its angle and one for its magnitude.
    at = np.flatnonzero(on_boundary[nodes]).repeat(2)
    std = _vague_std(states.node_variances(variances)[nodes[at[::2]]].ravel(), network.areas[at])
    fixed = states.fixed | np.repeat(on_boundary & is_share, 2)
    expansion = _renumbered(rows_of(states.expansion, blocks), number)
    part = MeasurementFunction.build(
        network,
        States(len(nodes), number[states.parent[blocks]], expansion, fixed[kept_states]),
        np.append(function.kind[rows], np.resize([int(Kind.VA), int(Kind.V)], len(at))),
        np.append(number[function.terminal[rows]], at),
        stacked([_renumbered(own, number), selection(np.full(len(at), -1), len(blocks))]),
    )
    if function.assumption is not None:
        size, angle = (np.append(own[rows], np.zeros(len(at))) for own in function.assumption)
        part = part.assuming(size, angle)
    if function.local_angles.any():
        local = np.append(np.asarray(function.local_angles)[rows], np.zeros(len(at), bool))
        part = replace(part, local_angles=local)

    is_cut = whole.around(~is_kept[: whole.size], 1)  # the power that such a node draws is unknown
    cut = replace(
        model,
        function=part,
        meters=_meters_of(model.meters, rows, branches).with_rows_at(at, Role.BOUNDARY, std),
        directions=(model.directions * ~is_cut)[nodes],
        std=np.append(model.std[rows], std),
        flow_std=model.flow_std[nodes],
    )
    vars(cut).update(no_load_state=x[kept_states])  # it may have no slack to give one
    return Subgrid(cut, rows, nodes, branches, kept_states)


def _vague_std(variances: Floats, area: Ints) -> Floats:
    """All rows of an area together weigh less on any direction than the whole grid does."""
    sharing = np.bincount(area)[area]
    return np.sqrt(
        variances.clip(SETTINGS.least_voltage_std**2) * sharing / SETTINGS.boundary_weight
    )


def _meters_of(whole: Meters, rows: Ints, branches: Ints) -> Meters:
    meters = whole.of_rows(rows)
    branch, side = np.divmod(meters.target, 2)
    end = 2 * branches.searchsorted(branch) + side
    return replace(meters, target=np.where(meters.scope == Scope.BRANCH_END, end, meters.target))


def _rows_within(function: MeasurementFunction, is_kept: Mask, used: Mask) -> tuple[Ints, Mask]:
    """Those of the `used` rows that see only kept blocks, and the blocks that the others see."""
    network, matrix = function.network, function.coefficients
    is_near = network.around(is_kept[: network.size], 1)
    rows = np.flatnonzero(used & is_near[function.terminal])
    near = rows_of(matrix, rows)
    is_within = np.logical_and.reduceat(is_kept[near.indices], near.indptr[:-1])
    seen = np.zeros(len(is_kept), bool)
    seen[rows_of(matrix, rows[~is_within]).indices] = True
    seen[function.states.parent[~is_kept]] = True  # through a tie
    return rows[is_within], seen


def _network_of(network: Network, nodes: Ints, branches: Ints, number: Ints) -> Network:
    is_inside = np.isin(network.references, nodes)
    return Network(
        ends=number[network.ends[branches]],
        admittance=network.admittance[branches],
        charging=network.charging[branches],
        shunt=network.shunt[nodes],
        base_kv=network.base_kv[nodes],
        references=number[network.references[is_inside]],
        reference_angles=network.reference_angles[is_inside],
    )


def _renumbered(matrix: sp.csr_array, number: Ints) -> sp.csr_array:
    return from_layout(matrix.data, number[matrix.indices], matrix.indptr, int(number[-1]) + 1)
