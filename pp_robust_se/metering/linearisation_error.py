"""How far h can stray from its tangent, over a range of states around the estimate."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from ..arrays import Complexes, Floats, Mask
from ..model import currents
from ..model.metered_network import MeteredNetwork
from ..model.quantities import Kind
from ..solver.jacobian import Jacobian
from ..solver.residuals import Fit

POSSIBLE_WITHIN = 3.0  # standard deviations; the states that count as possible
_LARGEST_ANGLE = 0.7  # radians across a branch of a stable grid
_LARGEST_DROP = 0.3  # pu along a branch of a stable grid
_HEAVIEST_FLOW = 3.0  # times the heaviest found at that voltage level
_LIGHT_DROP = 0.02  # pu; a flow that causes no more is always plausible


@dataclass(frozen=True)
class LinearisationError:
    """The quantities that the linearisation errors depend on, as further rows below H: the angle
    and the relative drop across each branch, each node's relative magnitude, and each measured
    current along and across its present direction."""

    model: MeteredNetwork
    fit: Fit
    jacobian: Jacobian
    plausible: Floats  # how far each quantity may be from its present value; inf if unobservable
    terms: sp.csr_array  # rows × branches: the part V_t·conj(a·V) of each row's power
    power: Complexes  # that each row sees
    magnitude: Floats  # of each row's terminal voltage

    @classmethod
    def at(cls, model: MeteredNetwork, fit: Fit, unobservable: Mask) -> "LinearisationError":
        function, x = model.function, fit.iterate.x
        network, states = function.network, function.states
        angle, magnitude = states.coordinates(x)[: network.size].T
        voltage = magnitude * np.exp(1j * angle)
        current = function.currents(x)
        power = voltage[function.terminal] * current.conj()

        at_nodes = states.expansion[: network.size]
        by_angle = sp.kron(at_nodes, [[1, 0]], "csr")
        by_level = sp.kron(sp.diags_array(1 / magnitude) @ at_nodes, [[0, 1]], "csr")
        near, far = network.wires.T
        along, across = _current_components(model, x, power, magnitude[function.terminal])
        rows = [by_angle[near] - by_angle[far], by_level[near] - by_level[far], by_level]
        matrix = sp.vstack([fit.iterate.point.jacobian.to_sparse(), *rows, along, across], "csr")
        matrix.eliminate_zeros()

        present, possible = _plausible_drops(model, voltage)
        if_unobservable = np.where(unobservable[network.wires].any(axis=1), np.inf, 0.0)
        is_current = function.reads_current
        # An ammeter bounds its current, whatever the direction. The reversed current must lie well
        # inside that bound: at its very edge, the least contraction would lose it.
        is_read = function.reads[Kind.I] & fit.problem.active & ~fit.rejected
        largest = np.abs(fit.problem.values) + POSSIBLE_WITHIN * fit.problem.std + np.abs(current)
        largest = np.where(is_read, 2 * largest, np.inf)[is_current]
        plausible = [
            present + np.minimum(possible, _LARGEST_ANGLE) + if_unobservable,
            present + np.minimum(possible, _LARGEST_DROP) + if_unobservable,
            np.where(
                unobservable,
                np.inf,
                (np.abs(magnitude - 1) + _LARGEST_DROP) / np.abs(magnitude),
            ),
            largest,
            largest,
        ]
        return cls(
            model,
            fit,
            Jacobian.from_matrix(matrix),
            np.concatenate(plausible),
            _branch_terms(model, voltage),
            power,
            magnitude[function.terminal],
        )

    def bound(self, reach: Floats) -> Floats:
        """A bound for each row, in its standard deviations, while the quantities stay in reach.

        With δ the change of log(V/V_t) and w that of log|V_t|, a power errs by Σ T·δ²/2 + 2w²·S.
        """
        function, problem = self.model.function, self.fit.problem
        angle, drop, level, along, across = self._split(np.where(np.isfinite(reach), reach, 1e6))
        even, odd = np.maximum(angle, drop) ** 2 / 2, angle * drop + angle**3 / 6
        real, imaginary = abs(self.terms.real), abs(self.terms.imag)
        swell = 2 * level[function.terminal] ** 2
        p = real @ even + imaginary @ odd + swell * np.abs(self.power.real)
        q = imaginary @ even + real @ odd + swell * np.abs(self.power.imag)
        error = np.select([function.reads[Kind.P], function.reads[Kind.Q]], [p, q])

        rows = function.reads_current
        if rows.any():
            size = np.maximum(np.abs(self.power / self.magnitude)[rows], 1e-12)
            kept = problem.active & ~self.fit.rejected
            is_lone = currents.is_lone(self.model, kept)[rows]
            # The current lies on a circle, and unless its angle is read, maybe on the far side.
            sagitta = np.minimum(across**2 / size, across)
            circle = np.where(is_lone & (along > size), 2 * along, sagitta * is_lone)
            bend = np.hypot(p, q)[rows] / np.abs(self.magnitude[rows])
            is_magnitude = function.kind[rows] == Kind.I
            error[rows] = np.where(is_magnitude, bend + circle, bend / size)
        return (error if function.sums is None else abs(function.sums) @ error) / problem.std

    def nodes_of(self, quantities: Mask) -> Mask:
        function = self.model.function
        angle, drop, nodes, along, across = self._split(quantities)
        nodes = nodes.copy()
        nodes[function.network.wires[angle | drop]] = True
        nodes[function.terminal[function.reads_current][along | across]] = True
        return nodes

    def _split(self, by_quantity: np.ndarray) -> list[np.ndarray]:
        function = self.model.function
        branches, nodes = len(function.network.wires), function.network.size
        sizes = [branches, branches, nodes, function.reads_current.sum()]
        return np.split(by_quantity, np.cumsum(sizes))


def _current_components(
    model: MeteredNetwork, x: Floats, power: Complexes, magnitude: Floats
) -> tuple[sp.csr_array, sp.csr_array]:
    """The derivatives of S/|V_t| for each current row, along and across S."""
    function, ones = model.function, np.ones(len(power))
    rows = function.reads_current
    if not rows.any():
        return sp.csr_array((0, len(x))), sp.csr_array((0, len(x)))
    p, q = (
        replace(function, kind=np.where(rows, kind, function.kind))
        .linearise(x, ones, 1 / magnitude)
        .jacobian.to_sparse()[rows]
        for kind in (Kind.P, Kind.Q)
    )
    turned = sp.diags_array(np.exp(-1j * np.angle(power[rows]))) @ (p + 1j * q)
    return turned.real, turned.imag


def _plausible_drops(model: MeteredNetwork, voltage: Complexes) -> tuple[Floats, Floats]:
    """The drop along each branch: the present one, and that of the heaviest plausible flow."""
    network = model.function.network
    strength = np.maximum(network.strength, 1e-12)  # zero if found open
    flow = np.abs(network.end_currents @ voltage).reshape(-1, 2, network.phases).max(axis=1).ravel()
    level, heaviest = network.base_kv[network.wires], np.zeros(len(flow))
    for kv in np.unique(level):
        here = (level == kv).any(axis=1)
        at_level = max(
            _HEAVIEST_FLOW * flow[here].max(),
            _LIGHT_DROP * np.median(strength[here]),
        )
        heaviest[here] = np.maximum(heaviest[here], at_level)
    return np.minimum(flow / strength, 2.0), heaviest / strength


def _branch_terms(model: MeteredNetwork, voltage: Complexes) -> sp.csr_array:
    function, network = model.function, model.function.network
    entries = function.coefficients.tocoo()
    near = function.terminal[entries.row]
    # What the other phases of the far bus add counts towards the row's own wire.
    across = entries.col + near % network.phases - entries.col % network.phases
    spans = (entries.col < network.size) & (across != near) & (entries.data != 0)
    row, near, far = entries.row[spans], near[spans], across[spans]
    pairs = np.sort(network.wires, axis=1) @ [network.size, 1]
    order = np.argsort(pairs)
    wanted = np.minimum(near, far) * network.size + np.maximum(near, far)
    branch = order[np.searchsorted(pairs[order], wanted)]
    terms = voltage[near] * np.conj(entries.data[spans] * voltage[entries.col[spans]])
    return sp.csr_array((terms, (row, branch)), shape=(entries.shape[0], len(pairs)))
