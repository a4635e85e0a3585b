"""One convention that is wrong throughout: signs, units, shunts, or the angles of currents."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from ..arrays import Floats, Mask
from ..model.metered_network import MeteredNetwork, Scope
from ..model.quantities import Kind, is_power
from ..priors import PRIORS
from ..solver.least_squares import weights_for
from ..solver.sparse import with_entries
from .hypothesis import Candidate, Hypothesis, Namer, Words
from .screen import TANGENT_SLACK, Screen

_OFTEN = 0.15  # the share of the values that another unit must turn from implausible to usual
_GROUPS = {  # of readings that may have the other sign, and what they then count as positive
    "every bus P and Q": "generation",
    "P and Q at the generating buses": "generation",
    "the readings on generators": "load",
    "the readings on loads": "generation",
    "every Q": "capacitive power",
    "every P and Q on a branch": "a flow towards the busbar",
}


class Convention(Hypothesis):
    kind, remodels = "convention", True


@dataclass(frozen=True, kw_only=True)
class OtherSign(Convention):
    group: str

    @property
    def key(self) -> tuple:
        return "sign", self.group

    def rows(self, model: MeteredNetwork) -> Mask:
        meters, power = model.meters, _is_meter(model) & is_power(model.function.kind)
        on_element, sign = meters.scope == Scope.ELEMENT, meters.load_sign
        groups = [meters.on_bus, meters.feeds, on_element & (sign < 0), on_element & (sign > 0)]
        groups += [model.function.reads[Kind.Q], meters.scope == Scope.BRANCH_END]
        return power & dict(zip(_GROUPS, groups, strict=True))[self.group]

    def remodel(self, model: MeteredNetwork) -> MeteredNetwork:
        return _scaled(model, self.rows(model), -1.0)

    def words(self, name: Namer) -> Words:
        statement = f"they count {_GROUPS[self.group]} positive, unlike pandapower"
        return Words(f"Reverse the sign of {self.group}", statement)


class Unsigned(Convention):
    """The meters on the branches give no direction. The flows of its `readings` are negative."""

    @property
    def key(self) -> tuple:
        return "sign", "none"

    def remodel(self, model: MeteredNetwork) -> MeteredNetwork:
        return _scaled(
            model, np.isin(np.arange(len(model.std)), model.row_of[list(self.readings)]), -1.0
        )

    def words(self, name: Namer) -> Words:
        statement = f"they have no sign, and {len(self.readings)} of them fit as negative"
        return Words("Give the flows on the branches their direction", statement)


class ToEarth(Convention):
    """The voltmeters read from phase to earth, but were divided by the voltage between phases."""

    def remodel(self, model: MeteredNetwork) -> MeteredNetwork:
        return _scaled(model, _is_meter(model) & model.function.reads[Kind.V], np.sqrt(3))

    def words(self, name: Namer) -> Words:
        return Words("Multiply the voltages by √3", "they were read from phase to earth")


@dataclass(frozen=True, kw_only=True)
class OtherUnit(Convention):
    """It is only reported, since nothing tells whether std_dev is in that unit too."""

    is_applicable = False
    unit: Literal["kV", "kW", "A"]

    @property
    def key(self) -> tuple:
        return "unit", self.unit

    def rows(self, model: MeteredNetwork) -> Mask:
        kind = model.function.kind
        of_unit = {"kV": kind == Kind.V, "kW": is_power(kind), "A": kind == Kind.I}
        return _is_meter(model) & of_unit[self.unit]

    def factor(self, model: MeteredNetwork) -> Floats | float:
        base_kv = model.function.network.base_kv[model.function.terminal]
        return 1 / base_kv if self.unit == "kV" else 1e-3

    def remodel(self, model: MeteredNetwork) -> MeteredNetwork:
        return _scaled(model, self.rows(model), self.factor(model))

    def words(self, name: Namer) -> Words:
        if self.unit == "kV":
            return Words("Divide the voltages by vn_kv", "they are in kV")
        if self.unit == "A":
            return Words("Divide the currents by 1000", "they are in A")
        return Words("Divide the powers by 1000", "they are in kW and kvar")


@dataclass(frozen=True, kw_only=True)
class OtherShunts(Convention):
    are_counted: bool

    def remodel(self, model: MeteredNetwork) -> MeteredNetwork:
        function, meters = model.function, model.meters
        rows = np.flatnonzero(model.is_reading & meters.on_bus)
        admittance = meters.shunt[rows] * np.where(function.kind[rows] == Kind.P, 1, -1j)
        data, sign = function.coefficients.data.copy(), 2 * self.are_counted - 1
        data[model.incidence.entries(rows, function.terminal[rows])] += sign * admittance
        function = replace(function, coefficients=with_entries(function.coefficients, data))
        return replace(
            model, function=function, meters=replace(meters, with_shunts=self.are_counted)
        )

    def words(self, name: Namer) -> Words:
        statement = f"the bus powers {'include' if self.are_counted else 'leave out'} the shunts"
        return Words(f"Pass bus_power_includes_shunts={self.are_counted}", statement)


@dataclass(frozen=True, kw_only=True)
class LocalAngles(Convention):
    """The angles of currents are taken against their own bus's voltage, with this `sign`."""

    kind, stage = "angle_reference", 3
    sign: float

    @property
    def form(self) -> Hashable:
        return self.sign

    def remodel(self, model: MeteredNetwork) -> MeteredNetwork:
        rows = _is_meter(model) & model.function.reads[Kind.IA]
        local = replace(model, function=replace(model.function, local_angles=rows))
        return _scaled(local, rows, self.sign)

    def words(self, name: Namer) -> Words:
        lag = ", with a lag counted positive" if self.sign < 0 else ""
        statement = f"they are taken against the local voltage{lag}"
        return Words("Take the ia readings against the slack", statement)


class PowerByLeg(Convention):
    """A meter at a bus reads each phase to earth, but res_bus_3ph adds up a delta's legs."""

    is_model_error, stage = False, 0

    def remodel(self, model: MeteredNetwork) -> MeteredNetwork:
        return model.origin.by_leg or model

    def words(self, name: Namer) -> None:
        return None


def propose(screen: Screen) -> Iterator[Candidate]:
    if not screen.is_suspicious:
        return
    model, meters, prior = screen.model, screen.model.meters, screen.snapshot.prior
    penalty, used = screen.base_penalty + PRIORS.rare, screen.snapshot.readings
    for unit in (OtherUnit(base_penalty=penalty, unit=name) for name in ("kV", "kW", "A")):
        rows = used & unit.rows(model)
        is_mended = prior.is_far & ~prior.with_values(prior.value * unit.factor(model)).is_far
        if is_mended[rows].sum() > max(1, _OFTEN * rows.sum()):  # one alone is just a bad reading
            yield Candidate(unit, np.inf)

    values = screen.fit.problem.values
    if len(voltages := values[used & model.function.reads[Kind.V]]) and _is_to_earth(voltages):
        yield Candidate(ToEarth(base_penalty=screen.base_penalty), np.inf)
    if negative := _without_sign(screen):
        yield Candidate(Unsigned(base_penalty=screen.base_penalty, readings=negative), np.inf)
    for sign in (OtherSign(base_penalty=screen.base_penalty, group=group) for group in _GROUPS):
        if (rows := used & sign.rows(model)).any() and np.ptp(
            meters.target[rows]
        ):  # not one device
            yield from _if_it_fits(screen, sign, 2 * values * rows)
    if (rows := used & meters.on_bus & (meters.shunt != 0)).any():
        # It has nothing to tune, so where only one bus can tell, that is evidence enough.
        least = PRIORS.lone_evidence * screen.base_penalty if rows.sum() <= 2 else penalty
        shunts = OtherShunts(base_penalty=least, are_counted=not meters.with_shunts)
        drawn = meters.shunt * rows * np.abs(screen.voltage[model.function.terminal]) ** 2
        yield from _if_it_fits(screen, shunts, -drawn if meters.with_shunts else drawn)
    rows = used & model.function.reads[Kind.IA]
    if rows.any() and not model.function.local_angles.any():  # angles wrap, so no tangent tells
        # A fit rejects either such angles, or the readings beside them.
        terminal = model.function.terminal
        beside = np.isin(terminal[screen.fit.rejected], terminal[rows])
        is_due = screen.is_broken or beside.sum() > 0.2 * rows.sum()
        for direction in (1.0, -1.0) if is_due else ():
            yield Candidate(LocalAngles(base_penalty=penalty, sign=direction), np.inf)


def propose_legs(screen: Screen) -> Iterator[Candidate]:
    """Yield the other way to count a delta's power. Neither is the likelier one."""
    if not screen.has_failed and screen.model.origin.by_leg is not None:
        yield Candidate(PowerByLeg(base_penalty=1e-6), np.inf)


def _is_to_earth(voltages: Floats) -> bool:
    return bool(abs(np.sqrt(3) * np.median(voltages) - 1) < PRIORS.usual_drop)


def _without_sign(screen: Screen) -> tuple[int, ...]:
    """Return the flows that the other readings make negative, of each type that never reads so.

    At first the signs come from a fit without those flows, which bad readings can mislead. Once
    the flows have signs, they come from the robust fit of all readings.
    """
    model, fit, prior = screen.model, screen.fit, screen.snapshot.prior
    on_branch = screen.snapshot.readings & (model.meters.scope == Scope.BRANCH_END)
    rows, sign = np.zeros(len(on_branch), bool), np.sign(model.meters.per_unit)
    as_given = sign * prior.value
    for of_type in (on_branch & model.function.reads[kind] for kind in (Kind.P, Kind.Q)):
        rows |= of_type & (as_given[of_type] >= 0).all()
    if rows.sum() < 2 or screen.has_failed:
        return ()
    errors = fit.residual
    if (sign[rows] > 0).all():
        weights = weights_for(fit.problem, rows | prior.impossible)
        errors = fit.problem.gain(fit.iterate.point, weights).unexplained(errors)
    negative = np.flatnonzero(rows & (prior.value < errors) & (as_given > PRIORS.remarkable))
    return model.readings_at(negative) if len(negative) > 1 else ()


def _if_it_fits(screen: Screen, convention: Convention, errors: Floats) -> Iterator[Candidate]:
    """Yield a convention if the residuals hold a good part of the errors that it would cause."""
    effect = errors / screen.std
    if not (np.abs(effect) * screen.snapshot.noise_by_row > screen.threshold).any():
        return
    if screen.has_failed:
        yield Candidate(convention, np.inf)
        return
    amount, saving = screen.saving(errors)
    if amount > TANGENT_SLACK:
        yield Candidate(convention, saving)


def _is_meter(model: MeteredNetwork) -> Mask:
    return model.is_reading & ~model.meters.is_pseudo


def _scaled(model: MeteredNetwork, rows: Mask, factor: Floats | float) -> MeteredNetwork:
    per_unit = model.meters.per_unit * np.where(rows, factor, 1.0)
    return replace(model, meters=replace(model.meters, per_unit=per_unit))
