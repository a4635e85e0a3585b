"""One set of values on a metered network, as it was read or with some errors corrected."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Complexes, Floats, Ints, Mask
from ..metering.devices import Devices
from ..metering.meter_set import MeterSet, MeterSets
from ..metering.observability import Observable
from ..model import currents
from ..model.metered_network import MeteredNetwork, Role
from ..model.network import Network, factors_between
from ..model.parameters import ratios_in, varied
from ..model.quantities import Kind
from ..solver.balance import balanced_scale
from ..solver.problem import Problem
from .plausibility import Prior, prior_for

NONE: Ints = np.zeros(0, np.int64)


class Change(NamedTuple):
    """What a hypothesis does to the arrays of a snapshot.

    Attributes:
        rows: The rows that it makes wrong.
        values: Their right values, if those are known.
        std: Their standard deviations, if those change too.
        branches, admittance: The branches that it changes, and their right admittances.
        parameters: Branches × parameters, if those make the admittances. They add up.
        shunts, steps: The shunts that it changes, and how many steps' power they really have.
        frees: Whether the rows were exact, and are so no longer.
    """

    rows: Ints = NONE
    values: Floats | None = None
    std: Floats | None = None
    branches: Ints = NONE
    admittance: Complexes = np.zeros((0, 2, 2), complex)
    parameters: Floats | None = None
    shunts: Ints = NONE
    steps: Floats = np.zeros(0)
    frees: bool = False

    @property
    def only_excuses(self) -> bool:
        return self.values is None and not len(self.branches) and not len(self.shunts)


def combined(changes: Sequence[Change], network: Network) -> Change:
    """Return several changes to branches as one. On one branch, their parameters add up, and any
    other changes multiply."""
    given = network.admittance
    if varying := [each for each in changes if each.parameters is not None]:
        branches, total = _added_up(varying)
        changes = [each for each in changes if each.parameters is None]
        changes += [Change(branches=branches, admittance=varied(network, branches, total))]
    branches = np.unique(np.concatenate([each.branches for each in changes]))
    admittance, is_changed = given[branches], np.zeros(len(branches), bool)
    for each in changes:
        at = branches.searchsorted(each.branches)
        again = admittance[at] * factors_between(given[each.branches], each.admittance)
        again *= each.admittance != 0
        admittance[at] = np.where(is_changed[at, None, None], again, each.admittance)
        is_changed[at] = True
    return Change(branches=branches, admittance=admittance)


def _added_up(changes: Sequence[Change]) -> tuple[Ints, Floats]:
    """Return the branches that these changes vary, and the sum of each one's parameters."""
    changed = np.concatenate([each.branches for each in changes])
    parameters = np.concatenate([each.parameters for each in changes])
    branches, at = np.unique(changed, return_inverse=True)
    total = np.zeros((len(branches), parameters.shape[1]))
    np.add.at(total, at, parameters)
    return branches, total


@dataclass(frozen=True, eq=False)
class Snapshot:
    """An observable problem, and a start at which each of its rows has a gradient.

    Attributes:
        values: As they were read, in the order and the units of net.measurement.
        no_current: The angle readings that are left out, as their current is too small to have one.
        noise: For each `Kind`, the factor on std_dev that `problem` and `prior` allow for.
        small: The angle rows of the current phasors that are read in rectangular coordinates. It is
            None until a fit shows that a further current may be zero.
    """

    model: MeteredNetwork
    values: Floats
    problem: Problem
    prior: Prior
    start: Floats
    no_current: Mask
    meter_set: MeterSet
    noise: Floats = field(default_factory=lambda: np.ones(len(Kind)))
    small: Mask | None = None
    _as_read: "Snapshot | None" = None

    @classmethod
    def of(
        cls, meter_sets: MeterSets, values: Floats, start: Floats, problem: Problem | None = None
    ) -> "Snapshot":
        """Return the snapshot of these values, or raise `UnobservableError`.

        A `problem` takes the place of the model's own for those values.
        """
        model = meter_sets.model
        problem = problem or model.problem(values)
        no_current = np.zeros(len(problem.active), bool)
        meter_set = meter_sets.of(problem, no_current)
        if (meter_set.observable.rows & model.function.reads_current).any():
            start, vanishing = currents.warm_up(
                model, meter_set.observable.restrict(problem), start
            )
            model, problem, no_current = currents.with_small_phasors(model, problem, vanishing)
            meter_set = meter_sets.of(problem, no_current)
        problem = meter_set.observable.restrict(problem)
        return cls(model, values, problem, prior_for(model, problem), start, no_current, meter_set)

    @property
    def as_read(self) -> "Snapshot":
        """The snapshot without any `Change`, and before anything was learnt."""
        return self._as_read or self

    @property
    def observable(self) -> Observable:
        return self.meter_set.observable

    @cached_property
    def pseudo(self) -> Mask:
        """The rows that are forecasts. They can be rejected, but never count as bad."""
        return self.prior.forecast > 0

    @cached_property
    def readings(self) -> Mask:
        """The rows that can be bad."""
        return self.as_read.problem.noisy & ~self.pseudo & self.model.is_fallible

    @cached_property
    def devices(self) -> Devices:
        shared = self.meter_set.devices
        is_alike = np.array_equal(shared.readings, self.readings)
        return shared if is_alike else Devices(self.model, self.readings)

    @property
    def redundancy(self) -> int:
        return self.problem.redundancy

    @cached_property
    def balance(self) -> Floats:
        """The row scales under which no reading can outvote its neighbours."""
        if not self.model.function.has_currents:
            return self.meter_set.balance
        point = self.problem.linearise(self.start)
        return balanced_scale(self.problem, point, self.model.is_fallible)

    @cached_property
    def noise_by_row(self) -> Floats:
        return self._by_row(self.noise)

    @cached_property
    def memo(self) -> dict[Hashable, Any]:
        """Room for whatever is worked out from this snapshot more than once."""
        return {}

    def live_on_dead(self, threshold: float) -> Mask:
        """Return the rows of net.measurement that are far from zero, on what the model has dead."""
        return np.isfinite(self.values) & (
            np.abs(self.values) / (threshold * self.noise.max()) > self.model.dead_std
        )

    def at_noise(self, noise: Floats) -> "Snapshot":
        if np.array_equal(noise, self.noise):
            return self
        factor = self._by_row(noise / self.noise)
        problem, prior = replace(self.problem, std=self.problem.std * factor), self.prior
        return replace(
            self, problem=problem, prior=prior.in_std(factor), noise=noise, _as_read=self.as_read
        )

    def at_tolerance(self, size: float) -> "Snapshot":
        """Return the snapshot of a model with a tolerance, at another size of that tolerance."""
        base, rows = self.as_read, self.model.meters.role == Role.IMPEDANCE
        model = replace(base.model, std=np.where(rows, size, base.model.std))
        problem = replace(base.problem, std=np.where(rows, size, base.problem.std))
        return replace(base, model=model, problem=problem)._as_learnt(self.noise, self.small)

    def with_small_phasors(self, angles: Mask) -> "Snapshot":
        """Return the snapshot with the phasors of these angle rows in rectangular coordinates."""
        return self.as_read._as_learnt(self.noise, angles | self.model.function.is_rectangular)

    def changed(self, changes: Sequence[Change]) -> "Snapshot":
        """Return the snapshot as it was read, with just these changes, at the present noise."""
        base = self.as_read
        if not changes:
            return base._as_learnt(self.noise, self.small)
        model, problem = base.model, base.problem
        values, std, exact = problem.values.copy(), problem.std.copy(), problem.exact.copy()
        for change in changes:
            if change.values is not None:
                values[change.rows] = change.values
            if change.std is not None:
                std[change.rows] = change.std
                exact[change.rows] &= not change.frees
        if of_branches := [change for change in changes if len(change.branches)]:
            change = combined(of_branches, model.function.network)
            model = model.with_admittances(change.branches, change.admittance)
        if varying := [change for change in of_branches if change.parameters is not None]:
            branches, total = _added_up(varying)
            model = model.with_end_ratios(branches, ratios_in(total))
        if of_shunts := [change for change in changes if len(change.shunts)]:
            model = model.with_shunt_steps(
                np.concatenate([change.shunts for change in of_shunts]),
                np.concatenate([change.steps for change in of_shunts]),
            )
        prior = base.prior.with_values(values / problem.std)
        if any(change.std is not None for change in changes):
            prior = prior.in_std(std / problem.std)
        problem = replace(problem, function=model.function, values=values, std=std, exact=exact)
        changed = replace(base, model=model, problem=problem, prior=prior, _as_read=base)
        return changed._as_learnt(self.noise, self.small)

    def _as_learnt(self, noise: Floats, small: Mask | None) -> "Snapshot":
        """Return this snapshot, which has learnt nothing yet, at this `noise` and `small`."""
        if small is None:
            return self.at_noise(noise)
        model, problem, _ = currents.with_small_phasors(self.model, self.problem, small)
        prior = self.prior.in_std(problem.std / self.problem.std)
        learnt = replace(self, model=model, problem=problem, prior=prior, small=small)
        return replace(learnt, _as_read=self.as_read).at_noise(noise)

    def _by_row(self, noise: Floats) -> Floats:
        is_meter = self.as_read.model.is_fallible & ~self.pseudo
        return np.where(is_meter, noise[self.model.function.kind], 1.0)
