"""What a snapshot needs before its values are fitted, kept for others with the same readings."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays import Floats, Mask
from ..faults.guesses import with_vague_guesses
from ..faults.plausibility import Prior, compliance_of, prior_for
from ..metering.observability import View, observable_part
from ..model import currents
from ..model.metered_network import Case
from ..solver.balance import balanced_scale
from ..solver.problem import Problem

KEPT = 3  # sets of readings


@dataclass(frozen=True)
class _Layout:
    """What depends on which readings there are, and not on their values."""

    case: Case
    view: View
    problem: Problem

    @cached_property
    def balance(self) -> Floats:
        return balanced_scale(self.problem, self.view.point)


@dataclass(frozen=True)
class Snapshot:
    """An observable problem, and a start at which each of its rows has a gradient."""

    problem: Problem
    start: Floats
    no_current: Mask  # angle readings left out, because their current is too small to have one
    _layout: _Layout
    _compliance: Floats
    unmarked_guesses: Mask | bool = False

    @property
    def case(self) -> Case:
        return self._layout.case

    @property
    def view(self) -> View:
        return self._layout.view

    @cached_property
    def guesses(self) -> Mask:
        """The rows that only fill gaps. A guess in net.measurement that no grid could produce is
        judged like any reading."""
        marked = self.case.meters.is_guess & ~(self.case.is_reading & self.prior.impossible)
        return self.problem.noisy & (marked | self.unmarked_guesses)

    @cached_property
    def readings(self) -> Mask:
        """The rows that can be bad."""
        return self.problem.noisy & ~self.guesses

    @cached_property
    def prior(self) -> Prior:
        return prior_for(self.case, self.problem, self._compliance)

    @cached_property
    def for_judging(self) -> Problem:
        return with_vague_guesses(self.case, self.problem, self.guesses)

    @cached_property
    def balance(self) -> Floats:
        if not self.case.function.reads_current.any():
            return self._layout.balance
        return balanced_scale(self.problem, self.problem.linearise(self.start))


class Groundwork:
    def __init__(self, case: Case, allow_partial: bool) -> None:
        self.case, self.allow_partial = case, allow_partial
        self._compliance = compliance_of(case)
        self._kept: dict[bytes, _Layout] = {}

    def prepare(self, values: Floats, start: Floats | None = None) -> Snapshot:
        """Raises `UnobservableError`."""
        case, problem = self.case, self.case.problem(values)
        no_current = np.zeros(len(problem.active), bool)
        layout = self._layout(problem, no_current)
        x = case.no_load_state if start is None else start
        if (layout.view.rows & case.function.reads_current).any():
            x, no_current = currents.warm_up(case, layout.view.restrict(problem), x)
            layout = self._layout(problem, no_current)
        return Snapshot(layout.view.restrict(problem), x, no_current, layout, self._compliance)

    def _layout(self, problem: Problem, no_current: Mask) -> _Layout:
        key = (problem.active & ~no_current).tobytes()
        layout = self._kept.pop(key, None)
        if layout is None:
            view = observable_part(self.case, problem, self.allow_partial, no_current)
            layout = _Layout(self.case, view, view.restrict(problem))
        self._kept = dict([*self._kept.items(), (key, layout)][-KEPT:])
        return layout
