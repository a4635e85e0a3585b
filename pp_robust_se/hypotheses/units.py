"""Readings that are all in another unit, or all of another type, than the table says."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Mask
from ..model.metered_network import MeteredNetwork
from ..model.quantities import Kind, is_angle, is_power
from ..priors import PRIORS
from .conventions import Convention, if_it_fits, is_meter, scaled
from .hypothesis import Candidate, Namer, Words
from .screen import Screen

_OFTEN = 0.15  # of the values; so many cannot be implausible just because they are bad readings
_POWERS = Kind.P, Kind.Q


class _Unit(NamedTuple):
    kinds: tuple[Kind, ...]
    action: str
    statement: str


_SMALLER_UNITS = {  # than pandapower's, so that the values are too large
    "kV": _Unit((Kind.V,), "Divide the voltages by vn_kv", "they are in kV"),
    "kW": _Unit(_POWERS, "Divide the powers by 1000", "they are in kW and kvar"),
    "A": _Unit((Kind.I,), "Divide the currents by 1000", "they are in A"),
}
_LARGER_UNITS = {
    "phase": _Unit(
        _POWERS,
        "Multiply the powers by 3",
        "they are those of one phase, unless all impedances are three times too small",
    ),
    "pu": _Unit(_POWERS, "Multiply the powers by net.sn_mva", "they are in per unit"),
    "rad": _Unit((Kind.VA, Kind.IA), "Give the angles in degrees", "they are in radians"),
}
_UNITS = _SMALLER_UNITS | _LARGER_UNITS


class Misread(Convention):
    """The values mean something else. That is only reported, as their std_dev is in doubt too."""

    is_applicable = False

    def rows(self, model: MeteredNetwork) -> Mask:
        raise NotImplementedError

    def errors(self, screen: Screen) -> Floats:
        """Return what it adds to each row."""
        raise NotImplementedError


@dataclass(frozen=True, kw_only=True)
class OtherUnit(Misread):
    unit: str

    @property
    def key(self) -> tuple:
        return "misread", *_UNITS[self.unit].kinds

    @property
    def form(self) -> str:
        return self.unit

    def rows(self, model: MeteredNetwork) -> Mask:
        return is_meter(model) & np.isin(model.function.kind, _UNITS[self.unit].kinds)

    def factor(self, model: MeteredNetwork) -> Floats | float:
        if self.unit == "kV":
            return 1 / model.function.network.base_kv[model.function.terminal]
        if self.unit in ("pu", "rad"):  # the model's own units
            return 1 / np.abs(model.meters.per_unit)
        return 3.0 if self.unit == "phase" else 1e-3

    def errors(self, screen: Screen) -> Floats:
        return self.rows(screen.model) * (1 - self.factor(screen.model)) * screen.fit.problem.values

    def remodel(self, model: MeteredNetwork) -> MeteredNetwork:
        """The std_dev is taken in the same unit or in pandapower's, whichever makes it larger."""
        rows, factor = self.rows(model), self.factor(model)
        wider, model = np.where(rows, np.maximum(factor, 1.0), 1.0), scaled(model, rows, factor)
        meters = replace(model.meters, std=model.meters.std * wider)
        return replace(model, meters=meters, std=model.std * wider)

    def words(self, name: Namer) -> Words:
        return Words(_UNITS[self.unit].action, _UNITS[self.unit].statement)


class Exchanged(Misread):
    """Every power that is called P is a Q, and the reverse."""

    @property
    def key(self) -> tuple:
        return "misread", *_POWERS

    def rows(self, model: MeteredNetwork) -> Mask:
        return is_meter(model) & is_power(model.function.kind)

    def errors(self, screen: Screen) -> Floats:
        other = self.remodel(screen.model).function.evaluate(screen.x)
        return self.rows(screen.model) * (screen.fit.iterate.point.h - other)

    def remodel(self, model: MeteredNetwork) -> MeteredNetwork:
        other = np.where(model.function.reads[Kind.P], Kind.Q, Kind.P)
        kind = np.where(self.rows(model), other, model.function.kind)
        return replace(model, function=replace(model.function, kind=kind))

    def words(self, name: Namer) -> Words:
        return Words("Exchange the types p and q", "each power fits as the other one")


@dataclass(frozen=True, kw_only=True)
class OtherBase(Convention):
    """Voltages to earth were divided by the rated one between phases, or the reverse."""

    is_to_earth: bool

    @property
    def factor(self) -> float:
        return float(3**0.5 if self.is_to_earth else 3**-0.5)

    def remodel(self, model: MeteredNetwork) -> MeteredNetwork:
        return scaled(model, is_meter(model) & model.function.reads[Kind.V], self.factor)

    def words(self, name: Namer) -> Words:
        if self.is_to_earth:
            return Words("Multiply the voltages by √3", "they were read from phase to earth")
        return Words("Divide the voltages by √3", "their base is the voltage from phase to earth")


def propose(screen: Screen) -> Iterator[Candidate]:
    if screen.is_suspicious:
        yield from _by_their_size(screen)
    if screen.doubts_model or screen.is_broken:
        yield from _by_their_fit(screen)


def _by_their_size(screen: Screen) -> Iterator[Candidate]:
    """Yield the units that would turn implausible values into usual ones."""
    model, prior, used = screen.model, screen.snapshot.prior, screen.snapshot.readings
    for name in _SMALLER_UNITS:
        unit = OtherUnit(base_penalty=screen.base_penalty + PRIORS.rare, unit=name)
        rows = used & unit.rows(model)
        is_mended = prior.is_far & ~prior.with_values(prior.value * unit.factor(model)).is_far
        if is_mended[rows].sum() > max(1, _OFTEN * rows.sum()):  # one alone is just a bad reading
            yield Candidate(unit, np.inf)
    voltages = screen.fit.problem.values[used & model.function.reads[Kind.V]]
    for is_to_earth in (True, False) if len(voltages) else ():
        base = OtherBase(base_penalty=screen.base_penalty, is_to_earth=is_to_earth)
        if abs(base.factor * np.median(voltages) - 1) < PRIORS.usual_drop:
            yield Candidate(base, np.inf)


def _by_their_fit(screen: Screen) -> Iterator[Candidate]:
    """Yield the errors that leave each value plausible, and show only in the residuals."""
    penalty = screen.base_penalty + PRIORS.misread
    units = (OtherUnit(base_penalty=penalty, unit=name) for name in _LARGER_UNITS)
    misreads: list[Misread] = [unit for unit in units if _leaves_values_possible(unit, screen)]
    if not screen.has_failed:  # or that it converges would be its only evidence
        misreads.append(Exchanged(base_penalty=penalty))
    # Where the voltmeters do not agree with the powers, the state may be too far off for a tangent.
    voltmeters = screen.snapshot.readings & screen.model.function.reads[Kind.V]
    are_outvoted = screen.fit.rejected[voltmeters].sum() > max(1, _OFTEN * voltmeters.sum())
    is_far_off = are_outvoted or (screen.doubts_model and screen.snapshot.noise.max() > 1)
    for misread in misreads:
        errors = misread.errors(screen) * screen.snapshot.readings
        if is_far_off and errors.any():
            yield Candidate(misread, np.inf)
        else:
            yield from if_it_fits(screen, misread, errors)


def _leaves_values_possible(unit: OtherUnit, screen: Screen) -> bool:
    """Return whether a grid could produce nearly all values in this unit. An angle has one turn."""
    model, prior, factor = screen.model, screen.snapshot.prior, unit.factor(screen.model)
    is_impossible = prior.with_values(prior.value * factor).impossible
    is_beyond_turn = np.abs(screen.fit.problem.values * factor) > 2 * np.pi
    is_impossible |= is_angle(model.function.kind) & is_beyond_turn
    rows = screen.snapshot.readings & unit.rows(model)
    return bool(is_impossible[rows].sum() < _OFTEN * rows.sum())
