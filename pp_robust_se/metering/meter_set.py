"""What depends on which readings there are, and not on their values."""

from dataclasses import dataclass
from functools import cached_property

from ..arrays import Floats, Mask
from ..solver.balance import balanced_scale
from ..solver.problem import Problem
from .observability import Observable


@dataclass(frozen=True)
class MeterSet:
    observable: Observable
    problem: Problem
    fallible: Mask

    @cached_property
    def balance(self) -> Floats:
        return balanced_scale(self.problem, self.observable.point, self.fallible)
