"""Faults of a whole device, which reads P, Q and the current at one place, or of a substation."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain

import numpy as np
import scipy.sparse as sp

from ..arrays import Floats, Ints, wrap_angle
from ..model.accuracy import is_flow
from ..model.rows import Kind
from ..settings import SETTINGS
from ..solver.residuals import Fit
from ..solver.sparse import row_of, with_entries
from . import causes
from .fault import Fault, Nominee
from .screen import Screen


class Reversed(Fault):
    """A current transformer wired the wrong way round."""

    cause = causes.REVERSED


class Swapped(Fault):
    """Two bays of one substation, each recorded as the other. Their rows are its two halves."""

    cause = causes.SWAPPED


class Dead(Fault):
    cause = causes.DEAD

    def misfit(self, fit: Fit) -> float:
        return float(np.sum(_read_and_true(fit, self.rows)[0] ** 2))


class WrongRatio(Fault):
    """One factor on all that a device reads."""

    cause = causes.WRONG_RATIO

    def factor(self, fit: Fit) -> float:
        read, true, _ = _read_and_true(fit, self.rows)
        return float(read @ true / (true @ true + 1e-300))

    def misfit(self, fit: Fit) -> float:
        read, true, q = _read_and_true(fit, self.rows)
        if (factor := self.factor(fit)) <= 0:
            return np.inf
        return float(
            np.sum((read - factor * true) ** 2 / (1 + factor**2 * q)) + np.log(factor) ** 2
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class Stale(Fault):
    """A substation's link is down, and its last values stand."""

    cause = causes.STALE
    drift: Floats  # per unit: how far each row's true value is likely to have moved since

    def misfit(self, fit: Fit) -> float:
        return float(_beyond_drift(fit, self.rows, self.drift).sum())

    def hidden_errors(self, fit: Fit) -> Floats:
        variance = fit.variance[self.rows].clip(SETTINGS.least_variance)
        possible = (fit.normalised[self.rows] + fit.noise_scale) / np.sqrt(variance)
        return ~fit.rejected[self.rows] * np.minimum(
            possible, self.drift / fit.problem.std[self.rows]
        )


def nominate(screen: Screen, flag_price: float) -> Iterator[Nominee]:
    devices = screen.devices()
    yield from _reversed(screen, devices.signed, flag_price + SETTINGS.reversed_price)
    yield from _swapped(screen, devices.pairs, flag_price + SETTINGS.swapped_price)
    yield from _dead(screen, devices.with_several[:, :3], flag_price + SETTINGS.dead_price)
    yield from _wrong_ratio(screen, devices.scaled, flag_price + SETTINGS.ratio_price)
    yield from _stale(screen, devices.table, flag_price + SETTINGS.stale_price)


def _reversed(screen: Screen, devices: sp.csr_array, price: float) -> Iterator[Nominee]:
    read = screen.fit.problem.values[devices.indices]
    right = np.where(devices.data == Kind.IA, read + np.pi, -read)
    yield from _corrected(screen, Reversed, with_entries(devices, right), price)


def _swapped(screen: Screen, pairs: sp.csr_array, price: float) -> Iterator[Nominee]:
    right = screen.fit.problem.values[pairs.data]
    yield from _corrected(screen, Swapped, with_entries(pairs, right), price)


def _corrected(
    screen: Screen, kind: type[Fault], right: sp.csr_array, price: float
) -> Iterator[Nominee]:
    """`right` is faults × rows, and has the values that each fault would restore."""
    fit, function, rows = screen.fit, screen.model.function, right.indices
    errors = fit.problem.values[rows] - right.data
    if function.has_currents:
        is_angle = function.kind[rows] == Kind.IA
        present = (fit.residual * fit.problem.std)[rows[is_angle]]
        errors[is_angle] = present + wrap_angle(errors[is_angle] - present)
    effects, least = with_entries(right, errors / screen.unit[rows]), price - SETTINGS.device_margin
    found = chain(screen.unopposed(effects), screen.test([effects], least, is_known=True))
    for passed in {passed.number: passed for passed in found}.values():
        own, corrected = row_of(right, passed.number)
        yield passed.nominee(kind(price=price, rows=own.copy(), corrected=corrected.copy()))


def _dead(screen: Screen, table: Ints, price: float) -> Iterator[Nominee]:
    is_live = np.append(np.abs(screen.fit.problem.values) >= screen.unit, False)
    p, q, i = is_live[table.T]
    if not len(table := table[~(p | q | i)]):
        return
    # The two ends of a branch agree when both are dead, so neither would be found alone.
    end = screen.model.incidence.flow_end[table.max(axis=1)]
    branch = screen.model.function.network.wire_of(end)
    order = np.argsort(branch, kind="stable")
    first = np.flatnonzero((np.diff(branch[order]) == 0) & (branch[order][1:] >= 0))
    alone = np.hstack([table, np.full(table.shape, -1)])
    table = np.vstack([alone, np.hstack([table[order[first]], table[order[first + 1]]])])
    count = np.repeat([1, 2], [len(alone), len(first)])
    against = np.tile([1.0, -1.0], (len(table), 1))
    kinds = 3 if screen.model.function.has_currents else 2
    effects = [screen.of_readings(table[:, k::3], against) for k in range(kinds)]
    for passed in screen.test(effects, count * (price - SETTINGS.device_margin)):
        rows, devices = table[passed.number], int(count[passed.number])
        yield passed.nominee(Dead(price=devices * price, rows=rows[rows >= 0], count=devices))


def _wrong_ratio(screen: Screen, devices: sp.csr_array, price: float) -> Iterator[Nominee]:
    effects = with_entries(devices, (screen.fit.problem.values / screen.unit)[devices.indices])
    for passed in screen.test([effects], price - SETTINGS.device_margin):
        if passed.amounts[0] < 1:
            yield passed.nominee(WrongRatio(price=price, rows=passed.rows))


def _stale(screen: Screen, table: Ints, price: float) -> Iterator[Nominee]:
    """Each reading adds to the price, the more the better it is checked: of a whole substation
    that is out of date, few readings would still be right."""
    fit, function = screen.fit, screen.model.function
    values, (p, q), flows = fit.problem.values, table.T[:2], is_flow(function.kind)
    size = np.append(np.abs(values), 0.0)  # a row that a device lacks has the last place
    size[p] = size[q] = np.sqrt(size[p] ** 2 + size[q] ** 2)
    drift = np.where(flows, SETTINGS.stale_drift * size[:-1], SETTINGS.stale_voltage_drift)

    rows = np.flatnonzero(screen.readings())  # sorted by node
    phases = function.network.phases
    node, nodes = function.terminal[rows] // phases, function.network.size // phases
    checked = np.where(fit.rejected, 1 / np.maximum(fit.variance, 1.0), fit.variance.clip(0))
    prices = price + np.bincount(
        node, np.log(1 + checked * (drift / screen.unit) ** 2)[rows], nodes
    )
    prices[np.bincount(node, minlength=nodes) < 3] = np.inf
    is_bad = fit.rejected[rows]
    bad, at = rows[is_bad], node[is_bad]
    misfits = np.bincount(at, _beyond_drift(fit, bad, drift[bad]), nodes)
    misfits = np.maximum(misfits - SETTINGS.ambiguous_within, 0.0)
    scaled = (~fit.rejected * flows * values / screen.unit)[rows]
    effects = [
        screen.of_groups(at, bad, fit.residual[bad], nodes),
        screen.of_groups(node, rows, scaled, nodes),
    ]
    for passed in screen.test(effects, prices + misfits - SETTINGS.ambiguous_within):
        own = rows[slice(*node.searchsorted([passed.number, passed.number + 1]))]
        fault = Stale(price=prices[passed.number], rows=own, drift=drift[own])
        yield passed._replace(saving=passed.saving - misfits[passed.number]).nominee(fault)


def _beyond_drift(fit: Fit, rows: Ints, drift: Floats) -> Floats:
    """The cost of each flagged row's error, if its true value has drifted since it was read."""
    read, true, q = _read_and_true(fit, rows)
    drift = drift / fit.problem.std[rows] / fit.noise_scale
    return fit.rejected[rows] * (read - true) ** 2 / (1 + q + drift**2)


def _read_and_true(fit: Fit, rows: Ints) -> tuple[Floats, Floats, Floats]:
    """In standard deviations: the values, their estimates, and the variances of those."""
    read = fit.problem.values[rows] / fit.problem.std[rows] / fit.noise_scale
    return read, read - fit.residual[rows] / fit.noise_scale, np.abs(fit.gain.row_variances[rows])
