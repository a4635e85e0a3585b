"""One set of values on a metered network, as read or with some faults mended."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..arrays import Floats, Mask
from ..metering.devices import Devices
from ..metering.meter_set import MeterSet
from ..metering.observability import Observable
from ..model.metered_network import MeteredNetwork
from ..solver.balance import balanced_scale
from ..solver.problem import Problem
from .fault import Fault
from .guesses import with_vague_guesses
from .plausibility import Prior


@dataclass(frozen=True)
class Snapshot:
    """An observable problem, and a start at which each of its rows has a gradient."""

    model: MeteredNetwork
    problem: Problem
    prior: Prior
    start: Floats
    no_current: Mask  # angle readings left out, because their current is too small to have one
    meter_set: MeterSet
    unmarked_guesses: Mask | bool = False
    faults: tuple[Fault, ...] = ()
    _unmended: "Snapshot | None" = None

    @property
    def as_read(self) -> "Snapshot":
        return self._unmended or self

    @property
    def observable(self) -> Observable:
        return self.meter_set.observable

    @cached_property
    def guesses(self) -> Mask:
        """The rows that only fill gaps. A guess in net.measurement that no grid could produce is
        tested like any reading."""
        marked = self.model.meters.is_guess & ~(self.model.is_reading & self.prior.impossible)
        return self.problem.noisy & (marked | self.unmarked_guesses)

    @cached_property
    def readings(self) -> Mask:
        """The rows that can be bad."""
        return self.problem.noisy & ~self.guesses & self.model.is_fallible

    @property
    def devices(self) -> Devices:
        shared = self.meter_set.devices
        is_alike = np.array_equal(shared.readings, self.readings)
        return shared if is_alike else Devices(self.model, self.readings)

    @cached_property
    def for_testing(self) -> Problem:
        return with_vague_guesses(self.model, self.problem, self.guesses)

    @cached_property
    def redundancy(self) -> int:
        """Among the rows that test each other, which guesses do not."""
        return max(self.problem.redundancy - int(np.count_nonzero(self.guesses)), 0)

    @cached_property
    def balance(self) -> Floats:
        if not self.model.function.has_currents:
            return self.meter_set.balance
        point = self.problem.linearise(self.start)
        return balanced_scale(self.problem, point, self.model.is_fallible)

    def with_faults(self, faults: Iterable[Fault]) -> "Snapshot":
        """The snapshot as read, with just these faults mended."""
        base, faults = self.as_read, tuple(faults)
        model, excused = base.model, base.prior.excused.copy()
        for fault in faults:
            excused[fault.rows] |= fault.only_excuses
        if changed := [fault for fault in faults if len(fault.branches)]:
            branches = np.concatenate([fault.branches for fault in changed])
            model = model.with_admittances(
                branches, np.concatenate([f.admittance for f in changed])
            )
        problem = replace(mend_problem(base.problem, faults), function=model.function)
        prior = base.prior.with_values(problem.values / base.problem.std)._replace(excused=excused)
        if any(fault.std is not None for fault in faults):
            prior = prior.at_noise(problem.std / base.problem.std)
        return replace(
            base, model=model, problem=problem, prior=prior, faults=faults, _unmended=base
        )


def mend_problem(problem: Problem, faults: Iterable[Fault]) -> Problem:
    """With the values that these faults correct, and the states that they set free."""
    values, std, pinned = problem.values.copy(), problem.std.copy(), problem.pinned.copy()
    for fault in faults:
        if fault.corrected is not None:
            values[fault.rows] = fault.corrected
        if fault.std is not None:
            std[fault.rows] = fault.std
        pinned[fault.states] = False
    return replace(problem, values=values, std=std, pinned=pinned)
