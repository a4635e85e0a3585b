"""What depends on which readings there are, and not on their values."""

from dataclasses import dataclass
from functools import cached_property

from ..arrays import Floats, Mask
from ..model.metered_network import MeteredNetwork
from ..solver.balance import balanced_scale
from ..solver.problem import Problem
from .devices import Devices
from .observability import Observable, observable_part

_KEPT = 3  # sets of readings


@dataclass(frozen=True)
class MeterSet:
    observable: Observable
    problem: Problem
    model: MeteredNetwork

    @cached_property
    def balance(self) -> Floats:
        return balanced_scale(self.problem, self.observable.point, self.model.is_fallible)

    @cached_property
    def devices(self) -> Devices:
        """Of all that are read, and not marked as pseudo-measurements."""
        readings = self.problem.noisy & ~self.model.meters.is_pseudo & self.model.is_fallible
        return Devices(self.model, readings)


class MeterSets:
    """Keeps what the snapshots of one model have in common, if they have the same readings."""

    def __init__(self, model: MeteredNetwork, allow_partial: bool) -> None:
        self.model, self._allow_partial = model, allow_partial
        self._kept: dict[bytes, MeterSet] = {}

    def of(self, problem: Problem, no_current: Mask) -> MeterSet:
        """Return the set of the active rows, or raise `UnobservableError`."""
        key = (problem.active & ~no_current).tobytes()
        if (meter_set := self._kept.pop(key, None)) is None:
            observable = observable_part(self.model, problem, self._allow_partial, no_current)
            meter_set = MeterSet(observable, observable.restrict(problem), self.model)
        self._kept = dict([*self._kept.items(), (key, meter_set)][-_KEPT:])
        return meter_set
