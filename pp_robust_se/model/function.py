"""h(x) and its Jacobian for a set of rows."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..arrays import Complexes, Floats, Ints, Mask, unsigned, wrap_angle
from ..solver.jacobian import Jacobian
from ..solver.pattern import Pattern, analyse
from ..solver.problem import Linearisation
from ..solver.sparse import from_layout, summed, with_entries
from . import rows
from .network import Network
from .quantities import Kind, is_angle, is_current
from .states import States

_LONGEST_ANGLE_STEP = 0.7  # radians across a branch; a tangent holds no further
_LONGEST_MAGNITUDE_STEP = 0.3  # share of a magnitude, so that it stays positive
_IDLE_CURRENT = 3.0  # std_dev; a smaller reading cannot be told from no current
_USUAL_LAG = 0.3  # radians of a current behind its voltage: cos φ = 0.95
_BY_POWER = np.array([{Kind.P: 1, Kind.Q: 1j}.get(kind, 0) for kind in Kind])


class ImpedanceStates(NamedTuple):
    """The last blocks, and as many rows: see `tolerance`."""

    first_block: int
    of_branch: Ints  # counted from that block
    to_coefficients: sp.csr_array  # from the admittances
    to_own_entries: sp.csr_array  # from the currents in the branch ends


@dataclass(frozen=True)
class MeasurementFunction:
    """See `rows` for the formula. `coefficients` is rows × blocks, and holds each terminal.

    With `sums`, h is that matrix times the formula's values. So a row can add up three phases.
    """

    network: Network
    states: States
    kind: Ints
    terminal: Ints
    coefficients: sp.csr_array
    pattern: Pattern
    folding: sp.csr_array | None  # from derivatives by coordinates to those by states
    sums: sp.csr_array | None = None
    # Current rows are tangents at this magnitude, unless it is 0, and angle; NaN is the usual one.
    assumption: tuple[Floats, Floats] | None = None
    impedances: ImpedanceStates | None = None
    local_angles: Mask | np.bool_ = np.False_  # current angles taken against their own voltage

    @classmethod
    def build(
        cls,
        network: Network,
        states: States,
        kind: Ints,
        terminal: Ints,
        coefficients: sp.csr_array,
        sums: sp.csr_array | None = None,
    ) -> "MeasurementFunction":
        starts, blocks = np.arange(len(kind) + 1), coefficients.shape[1]
        at_terminals = from_layout(np.zeros(len(kind), complex), terminal, starts, blocks)
        coefficients = summed(coefficients, at_terminals, keeps_zeros=True)
        structure, folding = coefficients, None
        if not states.is_plain or sums is not None:
            structure, folding = _fold(coefficients, states.expansion, sums)
        return cls(network, states, kind, terminal, coefficients, analyse(structure), folding, sums)

    def extended(
        self, kind: Ints, nodes: Ints, coefficients: sp.csr_array, fixed: Mask
    ) -> "MeasurementFunction":
        """Return it with further rows at these nodes, and further blocks that are no voltages."""
        states, blocks = self.states, self.coefficients.shape[1]
        states = replace(
            states,
            parent=np.append(states.parent, np.arange(blocks, coefficients.shape[1])),
            expansion=sp.block_diag([states.expansion, sp.eye_array(len(fixed) // 2)], "csr"),
            fixed=np.append(states.fixed, fixed),
        )
        sums = (
            self.sums
            if self.sums is None
            else sp.block_diag([self.sums, sp.eye_array(len(nodes))], "csr")
        )
        return self.build(
            self.network, states, kind, np.append(self.terminal, nodes), coefficients, sums
        )

    @cached_property
    def reads(self) -> Mask:
        """Kinds × rows."""
        reads = self.kind == np.arange(len(Kind))[:, None]
        reads.flags.writeable = False
        return reads

    @cached_property
    def reads_current(self) -> Mask:
        return is_current(self.kind)

    @cached_property
    def has_currents(self) -> bool:
        return bool(self.reads_current.any())

    @cached_property
    def in_phase(self) -> Mask:
        """The coefficients on the row's own phase. The others are a weak coupling, or rounding."""
        matrix = self.coefficients
        terminal = np.repeat(self.terminal, np.diff(matrix.indptr))
        return (matrix.indices - terminal) % self.network.phases == 0

    def assuming(self, magnitude: Floats, angle: Floats) -> "MeasurementFunction":
        return replace(self, assumption=(magnitude, angle))

    @cached_property
    def is_rectangular(self) -> Mask:
        """The angle rows of the current phasors that are read in rectangular coordinates."""
        return self.reads[Kind.IA] & (self.assumption is not None and self.assumption[0] > 0)

    def evaluate(self, x: Floats) -> Floats:
        """h(x)."""
        return self._run(x, np.ones(len(self.kind)), self._assumed_currents(x))[0]

    def linearise(self, x: Floats, values: Floats, scale: Floats) -> Linearisation:
        assumed = self._assumed_currents(x)
        h, slope, bend = self._run(x, scale if self.sums is None else np.ones(len(scale)), assumed)
        if self.assumption is None:
            residual = scale * self.difference(values, h)
        else:  # a tangent runs on past half a turn, and must not wrap
            at, beyond = np.flatnonzero(self.reads[Kind.IA] & (assumed != 0)), np.zeros(len(h))
            local = self.local_angles * self.states.coordinates(x)[self.terminal, 0]
            beyond[at] = (h + local)[at] - np.angle(assumed[at])
            residual = scale * (self.difference(values, h - beyond) - beyond)
        jacobian, bent = self._jacobian(slope), self._jacobian(bend) if len(bend) else None
        if self.sums is not None:  # a term takes the scale of the row that it is part of
            jacobian, bent = jacobian.scaled(scale), bent and bent.scaled(np.sqrt(scale))
        sideways = None if bent is None else self._sideways(h, values, scale, assumed)
        return Linearisation(h, residual, jacobian, bent, sideways)

    def jacobian(self, x: Floats) -> sp.csr_array:
        """The derivatives of h, unscaled."""
        return self._jacobian(
            self._run(x, np.ones(len(self.kind)), self._assumed_currents(x))[1]
        ).to_sparse()

    def difference(self, values: Floats, h: Floats) -> Floats:
        """values − h, the short way round for angles."""
        gap = values - h
        if len(self._angle_rows):
            gap[self._angle_rows] = wrap_angle(gap[self._angle_rows])
        return gap

    def longest_step(self, x: Floats, step: Floats) -> float:
        nodes = self.states.nodes
        now, change = self.states.coordinates(x)[:nodes], self.states.coordinates(step)[:nodes]
        if (turn := 2 * np.abs(change[:, 0]).max()) > _LONGEST_ANGLE_STEP:  # only a bound
            turn = np.abs(np.diff(change[:, 0][self.network.wires])).max(initial=0.0)
        stretch = np.abs(change[:, 1] / now[:, 1]).max()
        if self.impedances is not None:
            stretch = max(stretch, np.abs(self.log_factors(step)).max())
        return 1.0 / max(1.0, turn / _LONGEST_ANGLE_STEP, stretch / _LONGEST_MAGNITUDE_STEP)

    def log_factors(self, x: Floats) -> Floats:
        """For each branch, the log of the factor on its impedance in the state x."""
        if self.impedances is None:
            return np.zeros(len(self.network.ends))
        return x[2 * (self.impedances.first_block + self.impedances.of_branch)]

    def network_at(self, x: Floats) -> Network:
        return self.network.with_lengths(self.log_factors(x)) if self.impedances else self.network

    def voltages(self, x: Floats) -> Complexes:
        angle, magnitude = self.states.coordinates(x)[: self.states.nodes].T
        return magnitude * np.exp(1j * angle)

    def gradient_by_current(self, x: Floats, voltages: Complexes) -> Complexes:
        """The g with which each row changes by Re(g·ΔI) when the current that it sees changes."""
        gradient = voltages.conj().take(self.terminal) * _BY_POWER.take(self.kind)
        if self.has_currents:
            assumed = self._assumed_currents(x)
            current = np.where(assumed != 0, assumed, self.currents(x))
            inverse = 1 / np.where(np.abs(current) > rows.NO_CURRENT, current, 1.0)
            gradient += self.reads[Kind.I] * inverse / np.abs(inverse)
            gradient -= self.reads[Kind.IA] * 1j * inverse
        return gradient

    def currents(self, x: Floats) -> Complexes:
        """The current that each row sees."""
        nodes, (coordinates, matrix) = self.states.nodes, self._terms(x)
        voltage, shares = np.zeros((2, len(coordinates)), complex)
        voltage[:nodes] = coordinates[:nodes, 1] * np.exp(1j * coordinates[:nodes, 0])
        shares[nodes:] = coordinates[nodes:] @ [1, 1j]
        shared = matrix @ shares / voltage[self.terminal]
        return matrix @ voltage + shared.conj()

    @cached_property
    def _layout(self) -> rows.Layout:
        matrix = self.coefficients
        return rows.Layout(*unsigned(self.kind, self.terminal, matrix.indptr, matrix.indices))

    @cached_property
    def _angle_rows(self) -> Ints:
        return np.flatnonzero(is_angle(self.kind))

    @cached_property
    def _bent_entries(self) -> int:
        return self.coefficients.nnz if self.reads[Kind.I].any() else 0

    @cached_property
    def _turning(self) -> Mask:
        if self.assumption is None:
            return np.zeros(len(self.kind), bool)
        return self.reads[Kind.I] & np.isnan(self.assumption[1])

    @cached_property
    def _no_currents(self) -> Complexes:
        return np.zeros(len(self.kind), complex)

    def _assumed_currents(self, x: Floats) -> Complexes:
        if self.assumption is None:
            return self._no_currents
        at = np.flatnonzero(self.assumption[0])
        magnitude, angle = (each[at] for each in self.assumption)
        voltage_angle = self.states.coordinates(x)[self.terminal[at], 0]
        if self.local_angles.any():
            angle += voltage_angle
        if np.isnan(angle).any():
            backward = (self.currents(x)[at] * np.exp(-1j * voltage_angle)).real < -1e-9
            angle = np.where(np.isnan(angle), voltage_angle - _USUAL_LAG + np.pi * backward, angle)
        assumed = np.zeros(len(self.kind), complex)
        assumed[at] = magnitude * np.exp(1j * angle)
        return assumed

    def _run(self, x: Floats, scale: Floats, assumed: Complexes) -> tuple[Floats, Floats, Floats]:
        coordinates, matrix = self._terms(x)
        turn, h = np.empty(self.states.nodes, complex), np.empty(len(scale))
        slope, bend = np.zeros((len(matrix.data), 2)), np.zeros((self._bent_entries, 2))
        given = self._layout, matrix.data, coordinates, scale, turn, h, slope
        rows.voltages_and_powers(*given)
        if self.has_currents:
            rows.currents(*given, assumed, self._turning, bend)
        if self.has_currents and self.local_angles.any():
            local, row = self.local_angles, np.repeat(np.arange(len(h)), np.diff(matrix.indptr))
            h -= local * coordinates[self.terminal, 0]
            slope[:, 0] -= (local * scale)[row] * (matrix.indices == self.terminal[row])
        if self.impedances is not None:
            log_factors = x[2 * self.impedances.first_block :: 2]
            h[-len(log_factors) :] = log_factors
        return h if self.sums is None else self.sums @ h, slope, bend

    def _terms(self, x: Floats) -> tuple[Floats, sp.csr_array]:
        """The coordinates and coefficients at x. The factor on an impedance goes into the
        admittances, and its block is left as a share of zero that carries the derivative."""
        coordinates, matrix = self.states.coordinates(x), self.coefficients
        if self.impedances is None:
            return coordinates, matrix
        first, _, to_coefficients, to_own_entries = self.impedances
        network, voltage = self.network_at(x), self.voltages(x)
        data = (
            matrix.data + to_coefficients @ (network.admittance - self.network.admittance).ravel()
        )
        change = np.einsum("kij,kj->ki", network.by_log_factor(), voltage[network.ends]).ravel()
        at_terminal = np.repeat(voltage[self.terminal], np.diff(matrix.indptr))
        data += at_terminal * (to_own_entries @ change).conj()
        coordinates[first:] = 0.0
        return coordinates, with_entries(matrix, data)

    def _sideways(
        self, h: Floats, values: Floats, scale: Floats, assumed: Complexes
    ) -> Floats | None:
        """An ammeter that reads about zero fixes both parts of the current, and its tangent only
        one. The bend lies along the other, and these weights give it the variance σ² + reading²."""
        read = scale * values
        is_idle = self.reads[Kind.I] & (np.abs(read) < _IDLE_CURRENT) & (assumed == 0)
        if self.sums is not None:  # a total has no one direction
            is_idle &= np.diff(self.sums.indptr) == 1
        if not is_idle.any():
            return None
        return is_idle * scale * np.maximum(h, rows.NO_CURRENT) / (1 + read**2)

    def _jacobian(self, slope: Floats) -> Jacobian:
        return Jacobian(self.pattern, slope if self.folding is None else self.folding @ slope)


def _fold(
    coefficients: sp.csr_array, expansion: sp.csr_array, sums: sp.csr_array | None
) -> tuple[sp.csr_array, sp.csr_array]:
    """The chain rule on a fixed pattern: the structure of sums·H·expansion, and the map of
    entries."""
    (count, blocks), entries = coefficients.shape, coefficients.nnz
    row = np.repeat(np.arange(count), np.diff(coefficients.indptr))
    entry, weight = np.arange(entries), np.ones(entries)
    if sums is not None:
        owners = sums.T.tocsr()[row].tocoo()  # entry × row
        entry, row, weight = owners.row, owners.col.astype(np.int64), owners.data
    spread = expansion[coefficients.indices[entry]].tocoo()  # each of those × state block
    keys, target = np.unique(row[spread.row] * blocks + spread.col, return_inverse=True)
    structure = sp.csr_array((np.ones(len(keys)), np.divmod(keys, blocks)), shape=(count, blocks))
    layout = (spread.data * weight[spread.row], (target, entry[spread.row]))
    return structure, sp.csr_array(layout, shape=(len(keys), entries))
