"""The parameters by which the real network can differ from its model. All are zero in the model.

Each end of a branch may have an ideal ratio, with a log magnitude and an angle. The branch itself
has log factors on its length, its resistance, its reactance and its charging, and it may lose a
share of that charging. Each shunt may have more steps in.
"""

from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..arrays import Complexes, Floats, Ints
from ..solver.sparse import Entries, rows_of, transposed
from .metered_network import MeteredNetwork
from .network import Network


class OfBranch(IntEnum):
    """The parameters of a branch, apart from the ratios at its ends."""

    LENGTH = 0
    RESISTANCE = 1
    REACTANCE = 2
    CHARGING = 3
    LOST_CHARGING = 4


class Effects(NamedTuple):
    """What some combinations of the parameters change, to first order. Each is a row of these.

    Attributes:
        on_rows: Its real part is the change of h, per unit.
        on_ends: The change of the complex power into each branch end, and then each node's shunt.
    """

    on_rows: Entries
    on_ends: Entries


@dataclass(frozen=True)
class Parameters:
    """Numbers the parameters of a model: branch by branch, and then the shunts."""

    model: MeteredNetwork

    @cached_property
    def per_branch(self) -> int:
        return len(OfBranch) + 2 * self._network.width

    @cached_property
    def count(self) -> int:
        return self._first_shunt + len(self.model.shunts.step)

    def of_branch(self, branches: Ints, which: OfBranch) -> Ints:
        return self.per_branch * branches + which

    def ratio(self, ends: Ints) -> Ints:
        branch, end = np.divmod(ends, self._network.width)
        return self.per_branch * branch + len(OfBranch) + end

    def angle(self, ends: Ints) -> Ints:
        return self.ratio(ends) + self._network.width

    def steps(self, shunts: Ints) -> Ints:
        return self._first_shunt + shunts

    def applied(self, values: Floats) -> MeteredNetwork:
        """Return the model in which the parameters have these values."""
        model, of_branches = self.model, self._by_branch(values)
        if len(branches := np.flatnonzero(of_branches.any(axis=1))):
            changed = varied(self._network, branches, of_branches[branches])
            model = model.with_admittances(branches, changed)
            model = model.with_end_ratios(branches, ratios_in(of_branches[branches]))
        more = values[self._first_shunt :]
        if len(shunts := np.flatnonzero(more)):
            model = model.with_shunt_steps(shunts, (model.shunts.step + more)[shunts])
        return model

    def effects(
        self, applied: MeteredNetwork, values: Floats, x: Floats, combinations: sp.csr_array
    ) -> Effects:
        """Return the effects in the state x, where the parameters have the `values` of `applied`.

        Their pattern of entries depends on the `combinations` alone.
        """
        function, terms = applied.function, Entries.of(combinations)
        is_shunt = terms.column >= self._first_shunt
        effects = self._of_branches(applied, values, x, terms.take(~is_shunt))
        if is_shunt.any():
            of_shunts = self._of_shunts(applied, x, terms.take(is_shunt))
            effects = Effects._make(map(Entries.joined, effects, of_shunts))
        if function.sums is None:
            return effects
        return effects._replace(on_rows=effects.on_rows.times(transposed(function.sums)))

    def _of_branches(
        self, applied: MeteredNetwork, values: Floats, x: Floats, terms: Entries
    ) -> Effects:
        function, network, (case, used, amount) = applied.function, self._network, terms
        voltage = function.voltages(x)
        gradient = function.gradient_by_current(x, voltage)
        branch, which = np.divmod(used, self.per_branch)
        is_used = np.bincount(branch, minlength=len(network.ends)) > 0
        branches, own = np.flatnonzero(is_used), (np.cumsum(is_used) - 1)[branch]
        given = self._by_branch(values)[branches]
        given[:, OfBranch.LENGTH] += function.log_factors(x)[branches]
        currents = _currents(network, branches, given, voltage[network.ends[branches]])
        currents, ends = amount[:, None] * currents[own, which], network.end_numbers[branch]
        term, row, seen = Entries.of(applied.incidence.seen(ends, currents, gradient))
        if function.has_currents:  # an ammeter on a line lies behind the ratio at its own end
            own = np.flatnonzero(applied.current_ends[row] >= 0)
            end, parameter = applied.current_ends[row[own]], used[term[own]]
            if function.network.end_ratios is not None:
                seen[own] /= function.network.end_ratios.ravel()[end].conj()
            turned = (parameter == self.ratio(end)) - 1j * (parameter == self.angle(end))
            read = (function.currents(x) * gradient)[row[own]]
            seen[own] -= amount[term[own]] * turned * read
        powers = voltage[network.ends[branch]] * currents.conj()
        on_ends = Entries(case.repeat(network.width), ends.ravel(), powers.ravel())
        return Effects(Entries(case[term], row, seen), on_ends)

    def _of_shunts(self, applied: MeteredNetwork, x: Floats, terms: Entries) -> Effects:
        function, shunts, network = applied.function, applied.shunts, self._network
        voltage, shunt = function.voltages(x), terms.column - self._first_shunt
        gradient = function.gradient_by_current(x, voltage)
        admittance, nodes = terms.value * shunts.admittance[shunt], shunts.nodes[shunt]
        term, row, share = Entries.of(rows_of(shunts.seen, shunt))
        seen = share * admittance[term] * voltage[function.terminal[row]] * gradient[row]
        powers = admittance.conj()[:, None] * np.abs(voltage[nodes]) ** 2
        places = network.ends.size + nodes.ravel()
        on_ends = Entries(terms.row.repeat(network.phases), places, powers.ravel())
        return Effects(Entries(terms.row[term], row, seen), on_ends)

    @property
    def _network(self) -> Network:
        return self.model.function.network

    @property
    def _first_shunt(self) -> int:
        return self.per_branch * len(self._network.ends)

    def _by_branch(self, values: Floats) -> Floats:
        return values[: self._first_shunt].reshape(-1, self.per_branch)


def varied(network: Network, branches: Ints, values: Floats) -> Complexes:
    """Return the admittances of these branches, given branches × parameters."""
    series, charging, _ = _parts(network, branches, values)
    kept = np.exp(values[:, OfBranch.LENGTH] + values[:, OfBranch.CHARGING])
    kept -= values[:, OfBranch.LOST_CHARGING]
    return series + charging * kept[:, None, None]


def ratios_in(values: Floats) -> Complexes:
    """Return branches × ends: the ideal ratios, given branches × parameters."""
    first_angle = (len(OfBranch) + values.shape[1]) // 2
    return np.exp(values[:, len(OfBranch) : first_angle] + 1j * values[:, first_angle:])


def _parts(network: Network, branches: Ints, values: Floats) -> tuple[Complexes, ...]:
    """Return the series admittance as varied, the charging as seen through the ratios, and the
    share that the resistance has in the varied impedance."""
    charging, impedance = network.charging[branches], network.series_impedance[branches]
    resistance = impedance.real * np.exp(values[:, OfBranch.RESISTANCE])
    changed = resistance + 1j * impedance.imag * np.exp(values[:, OfBranch.REACTANCE])
    factor = impedance / changed * np.exp(-values[:, OfBranch.LENGTH])
    ratios = ratios_in(values)
    through = ratios.conj()[:, :, None] * ratios[:, None, :]
    series = (network.admittance[branches] - charging) * factor[:, None, None]
    return series * through, charging * through, resistance / changed


def _currents(network: Network, branches: Ints, values: Floats, voltage: Complexes) -> Complexes:
    """Return branches × parameters × ends: the derivative of the current into each end."""
    series, charging, resistive = _parts(network, branches, values)
    in_series, to_earth = (np.einsum("kij,kj->ki", each, voltage) for each in (series, charging))
    grown = np.exp(values[:, OfBranch.LENGTH] + values[:, OfBranch.CHARGING])[:, None]
    whole = series + charging * (grown - values[:, [OfBranch.LOST_CHARGING]])[:, :, None]

    # A ratio changes the voltage that the branch sees at its end, and the current that leaves it.
    by_voltage = whole.swapaxes(1, 2) * voltage[:, :, None]
    by_current = by_voltage.sum(axis=1)[:, None, :] * np.eye(network.width)
    of_branch = [
        grown * to_earth - in_series,
        -resistive[:, None] * in_series,
        (resistive[:, None] - 1) * in_series,
        grown * to_earth,
        -to_earth,
    ]
    parts = np.stack(of_branch, axis=1), by_voltage + by_current, 1j * (by_voltage - by_current)
    return np.concatenate(parts, axis=1)
