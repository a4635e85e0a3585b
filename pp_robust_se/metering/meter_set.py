"""What depends on which readings there are, and not on their values."""

from dataclasses import dataclass
from functools import cached_property

from ..arrays import Floats
from ..model.metered_network import MeteredNetwork
from ..solver.balance import balanced_scale
from ..solver.problem import Problem
from .devices import Devices
from .observability import Observable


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
        """Of all that are read, and not marked as guesses."""
        readings = self.problem.noisy & ~self.model.meters.is_guess & self.model.is_fallible
        return Devices(self.model, readings)
