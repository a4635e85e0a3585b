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
from ..solver.sparse import (
    from_layout,
    owners,
    product,
    rows_of,
    stacked,
    transposed,
    with_entries,
)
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
        on_ends: The change of the complex power into each branch end, and then into each node's shunt.
    """

    on_rows: sp.csr_array
    on_ends: sp.csr_array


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
        function, shunts, network = applied.function, applied.shunts, self._network
        voltage, used = function.voltages(x), combinations.indices
        gradient = function.gradient_by_current(x, voltage)

        is_of_branch = used < self._first_shunt
        branch, which = np.divmod(used[is_of_branch], self.per_branch)
        branches, own = np.unique(branch, return_inverse=True)
        given = self._by_branch(values)[branches]
        given[:, OfBranch.LENGTH] += function.log_factors(x)[branches]
        currents = _currents(network, branches, given, voltage[network.ends[branches]])[own, which]
        ends = network.end_numbers[branch]
        on_rows = [applied.incidence.seen(ends, currents, gradient)]
        on_ends = [_by_place(voltage[network.ends[branch]] * currents.conj(), ends, network)]

        if len(shunt := used[~is_of_branch] - self._first_shunt):
            seen = rows_of(shunts.seen, shunt)
            admittance, rows = shunts.admittance[shunt], seen.indices
            drawn = admittance[owners(seen.indptr)] * voltage[function.terminal[rows]]
            on_rows += [
                from_layout(seen.data * drawn * gradient[rows], rows, seen.indptr, len(gradient))
            ]
            powers = admittance.conj()[:, None] * np.abs(voltage[shunts.nodes[shunt]]) ** 2
            on_ends += [_by_place(powers, network.ends.size + shunts.nodes[shunt], network)]

        term = np.argsort(np.argsort(~is_of_branch, kind="stable"))
        terms = from_layout(combinations.data, term, combinations.indptr, len(term))
        of_rows = product(terms, stacked(on_rows))
        if function.sums is not None:
            of_rows = product(of_rows, transposed(function.sums))
        return Effects(of_rows, product(terms, stacked(on_ends)))

    @property
    def _network(self) -> Network:
        return self.model.function.network

    @property
    def _first_shunt(self) -> int:
        return self.per_branch * len(self._network.ends)

    def _by_branch(self, values: Floats) -> Floats:
        return values[: self._first_shunt].reshape(-1, self.per_branch)


def real_part(matrix: sp.csr_array) -> sp.csr_array:
    return with_entries(matrix, matrix.data.real.copy())


def varied(network: Network, branches: Ints, values: Floats) -> Complexes:
    """Return the admittances of these branches, given branches × parameters."""
    series, charging, _ = _parts(network, branches, values)
    kept = np.exp(values[:, OfBranch.LENGTH] + values[:, OfBranch.CHARGING])
    kept -= values[:, OfBranch.LOST_CHARGING]
    return series + charging * kept[:, None, None]


def _parts(network: Network, branches: Ints, values: Floats) -> tuple[Complexes, ...]:
    """Return the series admittance as varied, the charging as seen through the ratios, and the
    share that the resistance has in the varied impedance."""
    charging, impedance = network.charging[branches], network.series_impedance[branches]
    resistance = impedance.real * np.exp(values[:, OfBranch.RESISTANCE])
    changed = resistance + 1j * impedance.imag * np.exp(values[:, OfBranch.REACTANCE])
    factor = impedance / changed * np.exp(-values[:, OfBranch.LENGTH])
    magnitudes, angles = np.split(values[:, len(OfBranch) :], 2, axis=1)
    ratios = np.exp(magnitudes + 1j * angles)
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


def _by_place(powers: Complexes, places: Ints, network: Network) -> sp.csr_array:
    starts = powers.shape[1] * np.arange(len(powers) + 1)
    return from_layout(powers.ravel(), places.ravel(), starts, network.ends.size + network.size)
