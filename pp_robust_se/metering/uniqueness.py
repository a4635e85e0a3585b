"""Topological observability: a quick proof that no second state fits the readings."""

from weakref import WeakKeyDictionary

import numpy as np

from ..arrays import Ints, Mask
from ..kernels import kernel
from ..model import currents
from ..model.metered_network import MeteredNetwork, Role, Scope
from ..model.quantities import Kind
from ..solver.graph import find, join, linked
from ..solver.residuals import Fit

_TOPOLOGICAL_PASSES = 200  # after them the numerical test is the cheaper one

# Several steps ask about the same fit.
_proofs: WeakKeyDictionary[Fit, bool] = WeakKeyDictionary()


def is_unambiguous(model: MeteredNetwork, fit: Fit) -> bool:
    """Whether P readings alone tie every angle to a known one, and Q readings every magnitude.

    The state then follows branch by branch. False only means that this is not proven.
    """
    if fit not in _proofs:
        _proofs[fit] = _is_proven(model, fit)
    return _proofs[fit]


def _is_proven(model: MeteredNetwork, fit: Fit) -> bool:
    function, network = model.function, model.function.network
    kept, nodes = fit.problem.active & ~fit.rejected & ~model.meters.is_total, network.size
    kept &= model.meters.role != Role.SOURCE  # such a row says nothing of a flow
    phasor = kept & function.reads_current
    if phasor.any():
        phasor &= function.reads[Kind.I] & ~currents.is_lone(model, kept)
    for state, (voltage, power) in enumerate([(Kind.VA, Kind.P), (Kind.V, Kind.Q)]):
        known = fit.problem.pinned[state::2].copy()
        if network.element_nodes:  # their states may be pinned only because they are left open
            sources = (network.references[:, None] + np.arange(network.phases)).ravel()
            has_angle = np.repeat(known[network.references], network.phases) & (voltage == Kind.VA)
            known[:nodes] &= network.is_in_grid
            known[sources] = has_angle
        known[function.terminal[kept & function.reads[voltage]]] = True
        rows = (kept & function.reads[power]) | phasor
        if not _reaches_every_node(model, rows, known):
            return False
    return True


def _reaches_every_node(model: MeteredNetwork, rows: Mask, known: Mask) -> bool:
    """Joins the blocks into parts within which all differences are known, and the known blocks to
    one more that stands for earth."""
    function, network, earth = model.function, model.function.network, len(known)
    near = np.flatnonzero(known)
    far = np.full(len(near), earth)
    if network.element_nodes:
        near, far = np.hstack([[near, far], _metered_attachments(model, rows).T])
    matrix, link = function.coefficients, linked(near, far, earth + 1)
    block = matrix.indices
    if network.phases > 1 or not network.strength.all():
        # An open branch joins nothing, and nor does the coupling between phases.
        joins = (block >= network.size) | (function.in_phase & (np.abs(matrix.data) > 1e-9))
        block = np.where(joins, block, -1)
    unused, order = rows.copy(), np.flatnonzero(rows)

    def is_joined() -> bool:
        return bool((link[: network.size][network.is_in_grid] == link[earth]).all())

    for _ in range(_TOPOLOGICAL_PASSES):
        if is_joined() or not _join_along(order, matrix.indptr, block, network.size, unused, link):
            break
        order = order[unused[order]][::-1].copy()  # injections settle a feeder from its far end
    return is_joined()


@kernel
def _join_along(
    order: Ints, starts: Ints, block: Ints, nodes: int, unused: Mask, link: Ints
) -> bool:
    """A row that touches just two parts joins them: a flow does so at once, and an injection when
    only one flow is open. A row within one part gives its last open share. Says if any did."""
    earth, has_joined = len(link) - 1, False
    for i in order:
        first = second = share = -1
        unknowns = 0
        for e in range(starts[i], starts[i + 1]):
            part = find(link, block[e]) if block[e] >= 0 else first
            if block[e] >= nodes:
                if part != find(link, earth):
                    share, unknowns = part, unknowns + 1
            elif first < 0:
                first = part
            elif part != first and part != second:
                second, unknowns = part, unknowns + 1
        if unknowns == 1:
            join(link, earth if second < 0 else first, share if second < 0 else second)
            has_joined = True
        unused[i] = unknowns > 1
    for node in range(len(link)):
        link[node] = link[link[node]]
    return has_joined


def _metered_attachments(model: MeteredNetwork, rows: Mask) -> Ints:
    """The wires to the sources and deltas at buses whose power is read."""
    network = model.function.network
    is_read = rows & np.isin(model.meters.scope, (Scope.BUSBAR, Scope.ELEMENT))
    wires = network.wires[~network.is_in_grid[network.wires[:, 1]]]
    return wires[np.isin(wires[:, 0], model.function.terminal[is_read])]
