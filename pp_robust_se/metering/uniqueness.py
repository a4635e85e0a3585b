"""Topological observability: a quick proof that no second state fits the readings."""

from weakref import WeakKeyDictionary

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from ..arrays import Ints, Mask
from ..model import currents
from ..model.metered_network import MeteredNetwork, Scope
from ..model.rows import Kind
from ..settings import SETTINGS
from ..solver.residuals import Fit
from ..solver.sparse import rows_of, with_entries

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
    phasor = kept & function.reads_current
    if phasor.any():
        phasor &= (function.kind == Kind.I) & ~currents.is_lone(model, kept)
    for state, (voltage, power) in enumerate([(Kind.VA, Kind.P), (Kind.V, Kind.Q)]):
        known = fit.problem.pinned[state::2].copy()
        if network.element_nodes:  # their states may be pinned only because they are left open
            sources = (network.references[:, None] + np.arange(network.phases)).ravel()
            has_angle = np.repeat(known[network.references], network.phases) & (voltage == Kind.VA)
            known[:nodes] &= network.is_in_grid
            known[sources] = has_angle
        known[function.terminal[kept & (function.kind == voltage)]] = True
        rows = (kept & (function.kind == power)) | phasor
        if not _reaches_every_node(model, rows, known, nodes):
            return False
    return True


def _reaches_every_node(model: MeteredNetwork, rows: Mask, known: Mask, nodes: int) -> bool:
    """Joins the blocks into parts within which all differences are known. A row that touches just
    two parts joins them: a flow does so at once, and an injection when only one flow is open."""
    matrix, earth = model.function.coefficients, len(known)
    part = np.append(np.where(known, earth, np.arange(earth)), earth)
    in_grid = np.flatnonzero(model.function.network.is_in_grid)
    if len(in_grid) < nodes:
        near, far = part[_metered_attachments(model, rows).T]
        part = _components(near, far, earth + 1)[part]
    function, touched = model.function, rows_of(matrix, np.flatnonzero(rows))
    if function.network.phases > 1 or not function.network.strength.all():
        # An open branch joins nothing, and nor does the coupling between phases.
        joins = (matrix.indices >= nodes) | (function.in_phase & (np.abs(matrix.data) > 1e-9))
        touched = with_entries(matrix, joins)[rows]
        touched.eliminate_zeros()
        touched = touched[np.diff(touched.indptr) > 0]
    starts, block = touched.indptr[:-1], touched.indices
    row = np.repeat(np.arange(len(starts)), np.diff(touched.indptr))
    on_share = block >= nodes
    for _ in range(SETTINGS.topological_passes if len(starts) else 0):
        if (part[in_grid] == part[earth]).all():
            break
        is_open = on_share & (part[block] != part[earth])
        label = part[block]
        low = np.minimum.reduceat(np.where(on_share, earth + 1, label), starts)
        high = np.maximum.reduceat(np.where(on_share, -1, label), starts)
        between = ~on_share & (label != low[row]) & (label != high[row])
        open_shares = np.add.reduceat(is_open, starts, dtype=int)
        joins = (low < high) & ~np.logical_or.reduceat(between, starts) & (open_shares == 0)
        gives_share = is_open & ((low >= high) & (open_shares == 1))[row]
        if not joins.any() and not gives_share.any():
            break
        near = np.append(low[joins], label[gives_share])
        far = np.append(high[joins], np.full(gives_share.sum(), part[earth]))
        part = _components(near, far, earth + 1)[part]
    return bool((part[in_grid] == part[earth]).all())


def _metered_attachments(model: MeteredNetwork, rows: Mask) -> Ints:
    """The wires to the sources and deltas at buses whose power is read."""
    network = model.function.network
    is_read = rows & np.isin(model.meters.scope, (Scope.BUSBAR, Scope.ELEMENT))
    wires = network.wires[~network.is_in_grid[network.wires[:, 1]]]
    return wires[np.isin(wires[:, 0], model.function.terminal[is_read])]


def _components(near: Ints, far: Ints, size: int) -> Ints:
    graph = sp.coo_array((np.ones(len(near)), (near, far)), shape=(size, size))
    return connected_components(graph, directed=False)[1]
