"""The rows that only an unbalanced grid has: totals, legs of deltas, sources and balance.

Several of them are no single formula, but a sum of *terms*: further rows that have no value.
"""

import numpy as np
import pandas as pd
import scipy.sparse as sp

from ...arrays import Complexes, Floats, Ints, Mask
from ...model.metered_network import Role, Scope
from ...model.quantities import Kind, is_power, is_voltage
from ...model.sequences import TO_PHASES, TO_SEQUENCES
from ...solver.sparse import selection
from ..grid import Grid
from ..sites import Sites
from .network import ASYMMETRIC, LEG_RATIO, SYMMETRIC

SOURCE_UNBALANCE = 0.007  # pu, in each part of a phasor: 1 % in all, where EN 50160 allows 2 %


class PhaseRows:
    """Extends the sites.

    Attributes:
        coefficients: Rows × nodes, to add to those that follow from the sites.
        sums: From the terms to the rows.
        on_phases: See `MeteredNetwork`.
    """

    def __init__(self, grid: Grid, sites: Sites, between: Mask, assumes_balance: bool) -> None:
        """`between` marks the readings of a voltage against the next phase."""
        self.grid, self.sites, self._between = grid, sites, between
        self._own: list[tuple[Ints, sp.csr_array]] = []
        self._readings = int(np.sum(sites.role == Role.READING))
        self._mirror_positive_sequence()
        self._source_priors()
        self._between_phases()
        self.on_phases = self._twins()
        means = [self._totals(), *(self._balance() if assumes_balance else ())]
        legs = self._legs()
        count = len(self.sites.kind)
        self.coefficients = sp.csr_array((count, grid.network.size), dtype=complex)
        for rows, block in self._own:
            self.coefficients += selection(rows, count).T @ block
        self.sums = None
        if any(len(rows) for rows, _, _ in (*means, legs)):
            self.sums = _sums(means, count) @ _sums([legs], count)

    def _add(self, more: Sites) -> Ints:
        first, self.sites = len(self.sites.kind), Sites.joined([self.sites, more])
        return np.arange(first, len(self.sites.kind))

    def _new(
        self,
        role: Role,
        kind: Ints | int,
        scope: Ints | int,
        target: Ints,
        node: Ints,
        std: Floats | float = 0.0,
    ) -> Ints:
        uncovered = sp.csr_array((len(node), self._readings))
        std = np.inf if role == Role.TERM else std
        return self._add(
            self.sites.virtual_rows(role, kind, scope, target, node, uncovered, 0.0, std)
        )

    def _like(self, rows: Ints, steps: Ints | int) -> Ints:
        """Terms that read what these rows do, so many phases further."""
        kind, scope, target, node = (
            getattr(self.sites, n)[rows] for n in ("kind", "scope", "target", "node")
        )
        return self._new(Role.TERM, kind, scope, target + steps, node + steps)

    def _mirror_positive_sequence(self) -> None:
        """Hold the inner nodes that have a slack's angle at the positive sequence of its bus."""
        network = self.grid.network
        branch = np.flatnonzero(np.isin(network.ends[:, 3], network.references))
        for phase in range(3):
            form = np.r_[-TO_PHASES[phase, 1] * TO_SEQUENCES[1], np.arange(3) == phase]
            scaled = network.strength[3 * branch, None] * form
            self._near_zero(Role.ZERO, branch, 3 + phase, scaled, 0.0)

    def _source_priors(self) -> None:
        """Expect little unbalance from the grid above: E = V − I/y in its zero and negative
        sequence, with the current I into a source and its admittance y."""
        network, elements = self.grid.network, self.grid.elements
        ends = elements.end[(elements.table == "ext_grid") & (elements.end >= 0)]
        branch, sequences = ends[::3] // 6, self.grid.conversion.sequences
        assert sequences is not None
        link, node = network.strength[3 * branch], network.ends[branch, 0] // 3
        admittances = sequences.sources[node] / np.bincount(node)[node, None]
        # Totals alone can show no unbalance, and the whole grid is then taken as balanced.
        spread = SOURCE_UNBALANCE * (not self.sites.is_total[: self._readings].all())
        for form, y in zip(TO_SEQUENCES[::2], admittances.T, strict=True):
            # The row is E times y or, for a stiff source, times the link's smaller admittance.
            shrink = link / np.maximum(np.abs(y), link)
            weights = np.hstack(
                [np.outer(shrink * (y - link), form), np.outer(shrink * link, form)]
            )
            self._near_zero(Role.SOURCE, branch, 0, weights, spread * shrink * np.abs(y))

    def _between_phases(self) -> None:
        node = self.sites.node[rows := np.flatnonzero(self._between)]
        ends = np.column_stack([node, node - node % 3 + (node + 1) % 3])
        form = np.tile([1 + 0j, -1], (len(rows), 1)) / np.sqrt(3)
        self._own.append((rows, _at_ends(ends, form, self.grid.network.size)))

    def _near_zero(
        self, role: Role, branch: Ints, end: int, form: Complexes, std: Floats | float
    ) -> None:
        """Add a P and a Q row that hold a linear form of these branches' voltages near zero."""
        network = self.grid.network
        node = network.ends[branch, end]
        at_ends = _at_ends(network.ends[branch], form, network.size)
        for kind in (Kind.P, Kind.Q):
            self._own.append((self._new(role, kind, Scope.OWN, node, node, std), at_ends))

    def _twins(self) -> Ints:
        """Where a meter reads a quantity on some phases only, terms stand for the others. An
        empty phase's zero serves, as the two may have been mistaken for each other."""
        sites, count = self.sites, self._readings
        rows = np.flatnonzero(~sites.is_total[:count] & ~self._between)
        phase = sites.node[rows] % 3
        place = 2 * len(Scope) * (sites.target[rows] // 3) + sites.scope[rows]
        quantity = place * len(Kind) + sites.kind[rows]
        twin = pd.Series(phase).groupby([quantity, phase]).cumcount().to_numpy()
        _, first, group = np.unique(quantity * count + twin, True, True)
        table = np.full((len(first), 3), -1)
        table[group, phase] = rows
        lacking, other = np.nonzero(table < 0)
        like, steps = rows[first[lacking]], other - phase[first[lacking]]
        zeros = self._zero_rows(like, steps)
        table[lacking, other] = zeros
        table[lacking[zeros < 0], other[zeros < 0]] = self._like(like[zeros < 0], steps[zeros < 0])
        on_phases = np.full((count, 3), -1)
        on_phases[rows] = table[group]
        return on_phases

    def _zero_rows(self, like: Ints, steps: Ints) -> Ints:
        """Return the zero that stands for each of these powers on another phase, or −1."""
        sites, elements = self.sites, self.grid.elements
        of_nodes = np.full((self.grid.network.size, len(Kind)), -1)
        of_elements = np.full((len(elements.table) + 1, len(Kind)), -1)
        is_firm = (sites.role == Role.ZERO) & (np.diff(sites.covered_by.indptr) == 0)
        zeros = np.flatnonzero(is_firm & np.isin(sites.scope, (Scope.NODE, Scope.ELEMENT)))
        of_nodes[sites.node[zeros], sites.kind[zeros]] = zeros
        zeros = zeros[sites.scope[zeros] == Scope.ELEMENT]
        of_elements[sites.target[zeros], sites.kind[zeros]] = zeros
        on_element, kind = sites.scope[like] == Scope.ELEMENT, sites.kind[like]
        found = of_elements[np.where(on_element, sites.target[like] + steps, -1), kind]
        is_drawn = on_element | (sites.scope[like] == Scope.BUSBAR)
        is_drawn &= ~np.isin(sites.node[like] + steps, self._attached_nodes())
        return np.where(is_drawn & (found < 0), of_nodes[sites.node[like] + steps, kind], found)

    def _attached_nodes(self) -> Ints:
        end = self.grid.elements.end
        return self.grid.network.ends.ravel()[end[end >= 0]]

    def _totals(self) -> tuple[Ints, Ints, np.ndarray]:
        """In the model, each is the mean of its phases."""
        rows = np.flatnonzero(self.sites.is_total)
        terms = [rows, self._like(rows, 1), self._like(rows, 2)]
        self._are_phase_powers = np.concatenate(terms)
        return rows, np.column_stack(terms), np.full(3, 1 / 3)

    def _balance(self) -> list[tuple[Ints, Ints, np.ndarray]]:
        """Equal powers on the phases of the places that `balanced_places` gives."""
        found = []
        for scope, target, node in balanced_places(self.grid, self.sites):
            for kind in (Kind.P, Kind.Q):
                first = self._new(Role.TERM, kind, scope, target, node)
                for step in (1, 2):
                    rows = self._new(Role.BALANCE, kind, scope, target + step, node + step)
                    found.append((rows, np.column_stack([rows, first]), np.array([1.0, -1.0])))
        return found

    def _legs(self) -> tuple[Ints, Ints, np.ndarray]:
        """A power of a delta element is that of a leg: (V_a − V_b)·conj(I_ab) for phase a."""
        grid, sites = self.grid, self.sites
        powers = is_power(sites.kind)
        powers[self._are_phase_powers] = False
        deltas = delta_elements(grid)
        on_element = powers & (sites.scope == Scope.ELEMENT)
        each = selection(np.where(on_element, sites.target, -1), len(deltas))
        seen = each @ sp.diags_array(deltas * grid.elements.sign)
        if grid.bus_power_by_leg:
            on_bus = np.where(powers & (sites.scope == Scope.BUSBAR), sites.target, -1)
            at_busbar = selection(np.where(deltas, grid.elements.busbar, -1), len(grid.node_of_bus))
            seen += selection(on_bus, len(grid.node_of_bus)) @ at_busbar.T
        rows = np.flatnonzero(abs(seen).sum(axis=1))
        if not len(rows):
            return rows, np.zeros((0, 2), int), np.ones(2)
        lines, legs = (seen[rows] @ part for part in delta_currents(grid))
        node = sites.node[rows] + np.where(sites.node[rows] % 3 == 2, -2, 1)
        terms = self._new(Role.TERM, sites.kind[rows], Scope.OWN, node, node)
        self._own += [(rows, legs - lines), (terms, -legs)]
        return rows, np.column_stack([rows, terms]), np.ones(2)


def delta_elements(grid: Grid) -> Mask:
    return (grid.elements.end >= 0) & (grid.elements.table != "ext_grid")


def delta_currents(grid: Grid) -> tuple[sp.csr_array, sp.csr_array]:
    """Elements × nodes: the currents into a delta from its bus, and those through its legs."""
    network, is_delta = grid.network, delta_elements(grid)
    lines, inner = (
        selection(np.where(is_delta, grid.elements.end + side, -1), network.ends.size)
        @ network.end_currents
        for side in (0, 3)
    )
    return lines, inner / -np.conj(LEG_RATIO)


def balanced_places(grid: Grid, sites: Sites) -> list[tuple[Scope, Ints, Ints]]:
    """Where the net has only symmetric elements, and no power is read by phase: the scope, and
    the target and node of phase a."""
    elements, size = grid.elements, grid.network.size
    is_read = (sites.role == Role.READING) & ~sites.is_total & ~is_voltage(sites.kind)
    is_read &= np.isin(sites.scope, (Scope.BUSBAR, Scope.ELEMENT))
    is_zero = (sites.role == Role.ZERO) & (np.diff(sites.covered_by.indptr) == 0)
    node, is_free = grid.node_of_bus[elements.busbar], elements.alive & (elements.end < 0)

    def buses_with(nodes: Ints) -> Mask:
        return np.bincount(nodes // 3, minlength=size // 3) > 0

    is_asymmetric = elements.alive & np.isin(elements.table, ASYMMETRIC)
    is_open = ~buses_with(sites.node[is_read]) & grid.network.is_in_grid[::3]
    wyes = is_open & ~buses_with(sites.node[is_zero & (sites.scope == Scope.NODE)])
    if is_asymmetric.any():  # in such a net, an empty bus says nothing of its phases
        wyes &= buses_with(node[is_free]) & ~buses_with(node[is_free & is_asymmetric])
    deltas = delta_elements(grid) & np.isin(elements.table, SYMMETRIC) & is_open[node // 3]
    first, nodes = 3 * np.flatnonzero(deltas[::3]), 3 * np.flatnonzero(wyes)
    return [(Scope.NODE, nodes, nodes), (Scope.ELEMENT, first, node[first])]


def _at_ends(ends: Ints, values: Complexes, nodes: int) -> sp.csr_array:
    starts = ends.shape[1] * np.arange(len(ends) + 1)
    return sp.csr_array((values.ravel(), ends.ravel(), starts), shape=(len(ends), nodes))


def _sums(parts: list[tuple[Ints, Ints, np.ndarray]], count: int) -> sp.csr_array:
    """The identity, but for these rows: each is its terms times the weights."""
    plain = np.setdiff1d(np.arange(count), np.concatenate([rows for rows, _, _ in parts]))
    parts = [(plain, plain[:, None], np.ones(1)), *parts]
    row = np.concatenate([np.repeat(rows, len(weights)) for rows, _, weights in parts])
    term = np.concatenate([terms.ravel() for _, terms, _ in parts])
    weight = np.concatenate([np.tile(weights, len(rows)) for rows, _, weights in parts])
    return sp.csr_array((weight, (row, term)), shape=(count, count))
