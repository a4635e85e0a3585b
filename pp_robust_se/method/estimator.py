"""One snapshot under the conventions, the faults and the tolerance that its readings show."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..arrays import Floats
from ..errors import UnobservableError
from ..faults import exactness, line_data, references
from ..faults.averaging import averaged
from ..faults.conventions import conventions, is_broken, refutes
from ..faults.diagnosis import diagnose
from ..faults.fault import Fault
from ..faults.screen import Screen
from ..faults.search import METER_FAULTS, MODEL_FAULTS, search
from ..faults.snapshot import Snapshot
from ..findings import Status
from ..metering.uniqueness import is_unambiguous
from ..model.metered_network import MeteredNetwork
from ..model.tolerance import with_tolerance
from ..options import Options
from ..settings import SETTINGS
from .preparation import SnapshotFactory
from .programme_and_flags import solve, solve_rival
from .restarts import restarted
from .solution import Solution
from .status import status_of


class _Task(NamedTuple):
    values: Floats
    start: Floats | None
    mend: bool
    trusted: Collection[int]


class Estimator:
    """For any number of snapshots of one metered network. Each may start from the one before."""

    def __init__(self, model: MeteredNetwork, options: Options) -> None:
        self.options, given = options, options.model_tolerance
        if not isinstance(given, str) and given > 0:
            model = with_tolerance(model, float(given))
        self._factory = SnapshotFactory(model, options.allow_partial)
        self.warm_start: Floats | None = None

    def estimate(
        self,
        values: Floats,
        start: Floats | None = None,
        mend: bool = True,
        trusted: Collection[int] = (),
    ) -> Solution:
        """A failure is in the solution's status. Raises `UnobservableError`.

        Unless it may `mend`, it does not look for faults of the model at all, and it never does in
        the `trusted` branches.
        """
        task = _Task(values, start, mend, trusted)
        flagged = self.with_flags_alone(values, start, mend)
        if not self.options.refines or not all(error.is_applied for error in flagged.errors):
            return flagged
        solution = self._with_faults(flagged, task)
        if (
            self.options.model_tolerance == "auto"
            and solution.cheapest is not None
            and line_data.suggests_tolerance(solution.cheapest, solution.diagnosis.errors)
        ):
            solution = self._with_tolerance(solution, flagged, task)
        if solution.status is Status.SUCCESS and solution.model.function.network.phases > 1:
            return replace(solution, end=averaged(solution.explanation, self.options.limits))
        return solution

    def with_flags_alone(self, values: Floats, start: Floats | None, mend: bool) -> Solution:
        """Under the conventions that the readings show, but before the search for faults."""
        given = flagged = self._solve_next(self._factory.prepare(values, start))
        task = _Task(values, start, mend, ())
        while self.options.refines and (better := self._other_convention(flagged, task)):
            flagged = better
            if not all(error.is_applied for error in flagged.errors):
                return replace(given, errors=[replace(e, is_applied=False) for e in flagged.errors])
        return flagged

    def _solve_next(self, snapshot: Snapshot) -> Solution:
        """A warm start is kept only between solutions that do not depend on where they began."""
        solution = solve(snapshot, self.options, self.warm_start)
        is_unique = self.options.refines and _is_unique(solution)
        if self.warm_start is not None and not is_unique:
            solution = solve(snapshot, self.options)
        self.warm_start = solution.x if is_unique else None
        return restarted(solution, self.options)

    def _solve(
        self,
        model: MeteredNetwork,
        task: _Task,
        before: Solution,
        faults: Sequence[Fault] = (),
        is_rival: bool = False,
    ) -> Solution | None:
        """With flags alone, but for what was found `before` and these faults. None if it fails."""
        factory = SnapshotFactory(model, self.options.allow_partial)
        try:
            snapshot = factory.prepare(task.values, task.start, [*before.snapshot.faults, *faults])
        except UnobservableError:
            return None
        options = self.options
        solution = solve_rival(snapshot, options, before) if is_rival else solve(snapshot, options)
        if solution is None or solution.status is not Status.SUCCESS:
            return None
        errors = before.errors + [fault.as_model_error(solution.x) for fault in faults]
        return replace(solution, errors=errors, convention_price=before.convention_price)

    def _other_convention(self, current: Solution, task: _Task) -> Solution | None:
        """The best estimate that one more convention or reference leads to, if it is better."""
        has_failed = current.status is not Status.SUCCESS
        if not has_failed and not current.explanation.is_suspicious:
            return None
        broken = has_failed or is_broken(current.explanation)
        others = [o for o in self._references(current, task, broken) if o and _stands_alone(o)]
        for model in exactness.loosened(current.model):
            if other := self._solve(model, task, current):
                price = other.explanation.flag_price + current.convention_price
                price += exactness.freedom_gained(other.explanation, current.model)
                others.append(replace(other, convention_price=price))
        for error, model, price in conventions(current.explanation, broken) if task.mend else ():
            other = self._solve(model, task, current, is_rival=True)
            if other and refutes(other.explanation, current.explanation, price):
                price += current.convention_price
                others.append(replace(other, errors=[*other.errors, error], convention_price=price))
        if has_failed:  # there is no cost to compare with
            others = [other for other in others if _stands_alone(other)]
        best = min(others, key=lambda other: other.cost, default=None)
        if best is None or best.cost >= current.cost:
            return None
        if not is_unambiguous(best.model, best.fit):  # it may only have left a local minimum
            again = self._solve(current.model, task._replace(start=best.x), current)
            if again and again.cost <= best.cost and _stands_alone(again):
                return again
        if has_failed or current.fit.flags > SETTINGS.overwhelming_flags:
            return best
        # Other faults may explain the same flags.
        mended, given = (self._with_faults(solution, task) for solution in (best, current))
        return best if mended.cost < given.cost else None

    def _references(
        self, current: Solution, task: _Task, broken: bool
    ) -> Iterator[Solution | None]:
        model, explanation = current.model, current.explanation
        if not task.mend or not references.are_possible(current.snapshot):
            return
        price = explanation.flag_price + SETTINGS.reference_price
        screen = Screen(current.snapshot, current.evidence, current.threshold**2)
        broken = broken or references.has_flags_at_slacks(current.snapshot, current.fit)
        for faults in references.slack_angles(screen, price, broken):
            yield self._solve(model, task, current, faults)
        free = references.with_phasor_reference(screen, price, broken)
        if free and (turned := self._solve(free, task._replace(start=None), current)):
            faults = references.phasor_offsets(current.snapshot, turned.x, price)
            yield self._solve(model, task, current, faults)

    def _with_faults(self, flagged: Solution, task: _Task) -> Solution:
        is_due = flagged.explanation.is_suspicious or flagged.snapshot.faults
        if flagged.status is not Status.SUCCESS or not is_due:
            return flagged
        families = METER_FAULTS + (MODEL_FAULTS if task.mend else ())
        outcome = search(flagged.explanation, families, self.options.limits, task.trusted)
        final, diagnosis = diagnose(outcome, self.options.limits)
        solution = replace(
            flagged,
            explanation=final,
            end=final.fit.iterate,
            objective=final.fit.squares,
            diagnosis=diagnosis,
            errors=flagged.errors + diagnosis.errors,
            cheapest=outcome.cheapest,
            with_flags_alone=flagged.explanation,
        )
        if (
            final is not flagged.explanation
            and status_of(solution, self.options)[0] != Status.SUCCESS
        ):
            return flagged
        return solution

    def _with_tolerance(self, rigid: Solution, flagged: Solution, task: _Task) -> Solution:
        """The solution at the likeliest tolerance, if that is better beyond doubt.

        Each round solves at the tolerance that the last one's residuals suggest, if that has moved.
        """
        price, task = rigid.explanation.flag_price, task._replace(start=rigid.x)
        tolerance, used, solution = SETTINGS.usual_tolerance, 1.0, None
        for is_searched in (False, True, True):  # flags alone rule out most false alarms
            if abs(np.log(tolerance / used)) > SETTINGS.tolerance_accuracy:
                used = tolerance
                solution = self._solve(with_tolerance(flagged.model, used), task, flagged)
            if solution is None:
                return rigid
            if is_searched and solution.cheapest is None:
                if solution.cost + price > flagged.cost:
                    return rigid
                solution = self._with_faults(solution, task)
            tolerance = line_data.likeliest_tolerance(solution.explanation)
            if not SETTINGS.least_tolerance < tolerance < SETTINGS.largest_tolerance:
                return rigid
        if solution is None or solution.cost + price >= rigid.cost:
            return rigid
        lead = flagged.cost - solution.cost - price
        is_sure = line_data.gain_at_second_states(flagged.explanation, solution.explanation) < lead
        chosen = solution if is_sure else rigid
        return replace(
            chosen, findings=[*chosen.findings, line_data.tolerance_finding(used, is_sure)]
        )


def _is_unique(solution: Solution) -> bool:
    """Whether it is the only state that fits the kept readings, and they fit as declared."""
    has_fit = solution.status is Status.SUCCESS and not is_broken(solution.explanation)
    return has_fit and is_unambiguous(solution.model, solution.fit)


def _stands_alone(solution: Solution) -> bool:
    """Where several states may fit, any convention can converge by flagging enough readings."""
    return not solution.fit.rejected.any() or is_unambiguous(solution.model, solution.fit)
