"""One convention that is wrong throughout: signs, shunts, or the angles of currents."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Floats, Mask
from ..model.metered_network import MeteredNetwork, Scope
from ..model.quantities import Kind, is_power
from ..priors import PRIORS
from ..solver.least_squares import weights_for
from ..solver.sparse import with_entries
from .hypothesis import Candidate, Hypothesis, Namer, Words
from .screen import TANGENT_SLACK, Screen

_UNDETERMINED = 1e4  # std_dev²; with a larger variance, a flow is as good as unknown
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
        meters, power = model.meters, is_meter(model) & is_power(model.function.kind)
        on_element, sign = meters.scope == Scope.ELEMENT, meters.load_sign
        groups = [meters.on_bus, meters.feeds, on_element & (sign < 0), on_element & (sign > 0)]
        groups += [model.function.reads[Kind.Q], meters.scope == Scope.BRANCH_END]
        return power & dict(zip(_GROUPS, groups, strict=True))[self.group]

    def remodel(self, model: MeteredNetwork) -> MeteredNetwork:
        return scaled(model, self.rows(model), -1.0)

    def words(self, name: Namer) -> Words:
        statement = f"they count {_GROUPS[self.group]} positive, unlike pandapower"
        return Words(f"Reverse the sign of {self.group}", statement)


class Unsigned(Convention):
    """The meters on the branches give no direction. The flows of its `readings` fit as negative.

    It is only reported. The signs are a guess from the other readings, and one bad power at a bus
    can turn the flows beside it round. Its error then shows at another bus, and fits just as well.
    """

    is_applicable = False

    @property
    def key(self) -> tuple:
        return "sign", "none"

    def remodel(self, model: MeteredNetwork) -> MeteredNetwork:
        return scaled(
            model, np.isin(np.arange(len(model.std)), model.row_of[list(self.readings)]), -1.0
        )

    def words(self, name: Namer) -> Words:
        statement = "none is negative, although some must be"
        return Words("Give the flows on the branches their direction", statement)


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
        rows = is_meter(model) & model.function.reads[Kind.IA]
        local = replace(model, function=replace(model.function, local_angles=rows))
        return scaled(local, rows, self.sign)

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
    model, meters, used = screen.model, screen.model.meters, screen.snapshot.readings
    penalty, values = screen.base_penalty + PRIORS.rare, screen.fit.problem.values
    if negative := _without_sign(screen):
        yield Candidate(Unsigned(base_penalty=screen.base_penalty, readings=negative), np.inf)
    for sign in (OtherSign(base_penalty=screen.base_penalty, group=group) for group in _GROUPS):
        rows = used & sign.rows(model)
        if rows.any() and np.ptp(meters.target[rows]):  # not one device
            yield from if_it_fits(screen, sign, 2 * values * rows)
    if (rows := used & meters.on_bus & (meters.shunt != 0)).any():
        # It has nothing to tune, so where only one bus can tell, that is evidence enough.
        least = PRIORS.lone_evidence * screen.base_penalty if rows.sum() <= 2 else penalty
        shunts = OtherShunts(base_penalty=least, are_counted=not meters.with_shunts)
        drawn = meters.shunt * rows * np.abs(screen.voltage[model.function.terminal]) ** 2
        yield from if_it_fits(screen, shunts, -drawn if meters.with_shunts else drawn)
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


def _without_sign(screen: Screen) -> tuple[int, ...]:
    """Return the flows that seem to be negative, of each type that never reads so.

    The present fit is misled by all the wrong signs. So it only decides those flows that the other
    readings do not determine.
    """
    model, fit, prior = screen.model, screen.fit, screen.snapshot.prior
    on_branch = screen.snapshot.readings & (model.meters.scope == Scope.BRANCH_END)
    rows, as_given = np.zeros(len(on_branch), bool), np.sign(model.meters.per_unit) * prior.value
    for of_type in (on_branch & model.function.reads[kind] for kind in (Kind.P, Kind.Q)):
        rows |= of_type & (as_given[of_type] >= 0).all()
    is_signed_already = (model.meters.per_unit[rows] < 0).any()
    if rows.sum() < 2 or screen.has_failed or is_signed_already:
        return ()
    others = fit.problem.gain(fit.iterate.point, weights_for(fit.problem, rows | prior.impossible))
    is_told = np.abs(others.row_variances) < _UNDETERMINED
    errors = np.where(is_told, others.unexplained(fit.residual), fit.residual)
    is_clear = as_given * screen.snapshot.noise_by_row > PRIORS.remarkable  # at the declared noise
    negative = np.flatnonzero(rows & (prior.value < errors) & is_clear)
    return model.readings_at(negative) if len(negative) > 1 else ()


def if_it_fits(screen: Screen, convention: Convention, errors: Floats) -> Iterator[Candidate]:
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


def is_meter(model: MeteredNetwork) -> Mask:
    return model.is_reading & ~model.meters.is_pseudo


def scaled(model: MeteredNetwork, rows: Mask, factor: Floats | float) -> MeteredNetwork:
    per_unit = model.meters.per_unit * np.where(rows, factor, 1.0)
    return replace(model, meters=replace(model.meters, per_unit=per_unit))
