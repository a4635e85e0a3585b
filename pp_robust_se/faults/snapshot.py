"""What a snapshot needs before its values are fitted, kept for others with the same readings."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays import Floats, Mask
from ..metering.observability import Observable, observable_part
from ..model import currents
from ..model.metered_network import MeteredNetwork
from ..solver.balance import balanced_scale
from ..solver.problem import Problem
from .guesses import with_vague_guesses
from .plausibility import Prior, drops_per_std, prior_for

KEPT = 3  # sets of readings


@dataclass(frozen=True)
class _MeterSet:
    """What depends on which readings there are, and not on their values."""

    model: MeteredNetwork
    observable: Observable
    problem: Problem

    @cached_property
    def balance(self) -> Floats:
        return balanced_scale(self.problem, self.observable.point)


@dataclass(frozen=True)
class Snapshot:
    """An observable problem, and a start at which each of its rows has a gradient."""

    problem: Problem
    start: Floats
    no_current: Mask  # angle readings left out, because their current is too small to have one
    _meter_set: _MeterSet
    _drop_per_std: Floats
    unmarked_guesses: Mask | bool = False

    @property
    def model(self) -> MeteredNetwork:
        return self._meter_set.model

    @property
    def observable(self) -> Observable:
        return self._meter_set.observable

    @cached_property
    def guesses(self) -> Mask:
        """The rows that only fill gaps. A guess in net.measurement that no grid could produce is
        judged like any reading."""
        marked = self.model.meters.is_guess & ~(self.model.is_reading & self.prior.impossible)
        return self.problem.noisy & (marked | self.unmarked_guesses)

    @cached_property
    def readings(self) -> Mask:
        """The rows that can be bad."""
        return self.problem.noisy & ~self.guesses

    @cached_property
    def prior(self) -> Prior:
        return prior_for(self.model, self.problem, self._drop_per_std)

    @cached_property
    def for_testing(self) -> Problem:
        return with_vague_guesses(self.model, self.problem, self.guesses)

    @cached_property
    def balance(self) -> Floats:
        if not self.model.function.reads_current.any():
            return self._meter_set.balance
        return balanced_scale(self.problem, self.problem.linearise(self.start))


class SnapshotFactory:
    def __init__(self, model: MeteredNetwork, allow_partial: bool) -> None:
        self.model, self.allow_partial = model, allow_partial
        self._drop_per_std = drops_per_std(model)
        self._kept: dict[bytes, _MeterSet] = {}

    def prepare(self, values: Floats, start: Floats | None = None) -> Snapshot:
        """Raises `UnobservableError`."""
        model, problem = self.model, self.model.problem(values)
        no_current = np.zeros(len(problem.active), bool)
        meter_set = self._meter_set(problem, no_current)
        x = model.no_load_state if start is None else start
        if (meter_set.observable.rows & model.function.reads_current).any():
            x, no_current = currents.warm_up(model, meter_set.observable.restrict(problem), x)
            meter_set = self._meter_set(problem, no_current)
        return Snapshot(
            meter_set.observable.restrict(problem), x, no_current, meter_set, self._drop_per_std
        )

    def _meter_set(self, problem: Problem, no_current: Mask) -> _MeterSet:
        key = (problem.active & ~no_current).tobytes()
        meter_set = self._kept.pop(key, None)
        if meter_set is None:
            observable = observable_part(self.model, problem, self.allow_partial, no_current)
            meter_set = _MeterSet(self.model, observable, observable.restrict(problem))
        self._kept = dict([*self._kept.items(), (key, meter_set)][-KEPT:])
        return meter_set
