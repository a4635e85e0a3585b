"""The programme and the flags, step by step. `estimator` then looks for larger faults."""

import logging
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from ..arrays import Floats
from ..errors import SolverError
from ..faults import noise
from ..faults.explanation import Explanation
from ..faults.guesses import unmarked_guesses
from ..faults.identification import best_of_both_weightings, identify, refit
from ..faults.plausibility import credibility
from ..faults.snapshot import Snapshot
from ..findings import Finding
from ..metering.uniqueness import is_unambiguous
from ..model.rows import Kind
from ..options import Options
from ..settings import SETTINGS
from ..solver import least_squares
from ..solver.iteration import BACKENDS, approach, converge
from ..solver.penalty import Penalty, automatic_lam
from ..solver.problem import Iterate, Problem
from ..solver.residuals import Fit
from .saturation import is_saturated
from .solution import Solution
from .status import status_of

logger = logging.getLogger("pp_robust_se")


def solve(snapshot: Snapshot, options: Options, warm_start: Floats | None = None) -> Solution:
    """A failure is in the solution's status. A `warm_start` is the state of a like snapshot."""
    return _Run(snapshot, options, warm_start).solution()


def solve_rival(snapshot: Snapshot, options: Options, present: Solution) -> Solution | None:
    """None if the programme alone leaves clearly more flags than it did for the `present` solution.
    Settling those would take the longest, and might by chance end a little cheaper."""
    run, price = _Run(snapshot, options, None), present.threshold**2
    spread = np.sqrt(price * (present.rough_cost + price))  # of a Poisson count of flags
    is_hopeless = run.rough_cost > present.rough_cost + SETTINGS.hopeless_rival * spread
    return None if is_hopeless else run.solution()


class _Run:
    def __init__(self, snapshot: Snapshot, options: Options, warm_start: Floats | None) -> None:
        self.snapshot, self.options, self.is_warm = snapshot, options, warm_start is not None
        self.start = snapshot.start
        if warm_start is not None:
            self.start = np.where(snapshot.problem.pinned, snapshot.start, warm_start)
        self.limits = options.limits
        automatic = noise.automatic_threshold(int(snapshot.readings.sum()))
        self.threshold = automatic if options.threshold == "auto" else float(options.threshold)
        self.weighting = options.weighting
        if options.algorithm == "lp" and self.weighting == "balanced":
            self.weighting = "none"  # as in pandapower
        self.findings: list[Finding] = []

    def solution(self) -> Solution:
        snapshot, options = self.snapshot, self.options
        solution = self.least_squares() if options.algorithm.startswith("wls") else self.robust()
        if solution.fit.rejected.any() and not np.any(snapshot.unmarked_guesses):
            unmarked = unmarked_guesses(snapshot.model, solution.evidence, solution.threshold)
            if unmarked.any():
                marked = replace(snapshot.as_read, unmarked_guesses=unmarked)
                marked = marked.with_faults(snapshot.faults) if snapshot.faults else marked
                # Rivals are compared before any guess is known, and so over the same rows.
                return replace(solve(marked, options), rough_cost=solution.rough_cost)
        solution.status, solution.message = status_of(solution, options)
        return solution

    def robust(self) -> Solution:
        snapshot, options = self.snapshot, self.options

        # 1. Scale the rows so that no reading can outvote its neighbours.
        row_scale, credible = self._row_scale(), self._credible
        balance = row_scale if self.weighting == "balanced" else np.ones(len(row_scale))

        # 2. The programme finds the bulk of readings that agree with each other.
        rough, penalty = self._desaturated(self._rough, self._penalty(), row_scale * credible)

        # 3. Least squares on that bulk judges every reading, until no flag changes.
        fit = self._identify(rough, balance)
        if self.weighting == "balanced" and options.refines:
            unbalanced = partial(self._unbalanced, penalty, credible)
            fit = best_of_both_weightings(snapshot, fit, unbalanced, self.threshold)
        fit = self._no_worse_than_least_squares(fit)
        end, objective = fit.iterate, fit.squares

        # 4. Without refinement, the state is the programme's own optimum.
        if not options.refines and snapshot.problem.noisy.any():
            end = self._converge(snapshot.problem, rough, penalty, row_scale, self.limits)
            objective = penalty.objective((row_scale * end.point.residual)[snapshot.problem.noisy])

        lam = penalty.lam if penalty.eps is None else None
        explanation = Explanation(snapshot, fit, self.threshold)
        rough_cost = np.inf if self.is_warm else self.rough_cost  # a rival starts cold
        return Solution(explanation, end, objective, lam, self.findings, rough_cost=rough_cost)

    def least_squares(self) -> Solution:
        fit = self._plain_fit()
        return Solution(
            Explanation(self.snapshot, fit, self.threshold, False), fit.iterate, fit.squares
        )

    @property
    def rough_cost(self) -> float:
        """The cost at the programme's state, with a flag on every reading beyond the threshold."""
        sizes = np.abs(self._rough.point.residual[self.snapshot.readings])
        return float(np.sum(np.fmin(sizes, self.threshold) ** 2))

    @cached_property
    def _rough(self) -> Iterate:
        return self._approach(self._penalty(), self._row_scale() * self._credible)

    @cached_property
    def _credible(self) -> Floats:
        return credibility(self.snapshot.model, self.snapshot.prior, self.snapshot.readings)

    def _no_worse_than_least_squares(self, fit: Fit) -> Fit:
        """Where the readings fit several states, the programme may head for a poor one, or none."""
        snapshot = self.snapshot
        if self._has_collapsed(fit):  # as a rule the flags are right, but for the voltmeters there
            kept_out = fit.rejected & ~snapshot.model.function.reads[Kind.V]
            before = Explanation(snapshot, fit, self.threshold)
            again = refit(snapshot, snapshot.start, kept_out, before, self.limits)
            fit = again if again.iterate.converged and not self._has_collapsed(again) else fit
        cost = fit.cost(self.threshold) if fit.iterate.converged else np.inf
        if cost < np.inf and (not fit.rejected.any() or is_unambiguous(snapshot.model, fit)):
            return fit
        plain = self._plain_fit()
        is_unproven = snapshot.model.function.has_currents and not plain.iterate.converged
        if is_unproven and not (fit.rejected & snapshot.prior.impossible).any():
            # Currents fit either direction, so the flags may only hide a wrong choice of those.
            return replace(fit, iterate=replace(fit.iterate, converged=False))
        if not plain.iterate.converged or plain.cost(self.threshold) >= cost:
            return fit
        if plain.reweighted(snapshot.for_testing).normalised.max() < self.threshold:
            return plain
        other = self._identify(plain.iterate, np.zeros(len(fit.rejected)))
        return other if other.iterate.converged else fit

    def _has_collapsed(self, fit: Fit) -> bool:
        """A bus at no voltage draws no power, and so meets any zero injection."""
        magnitude = self.snapshot.model.function.states.coordinates(fit.iterate.x)[:, 1]
        is_low = magnitude[: self.snapshot.model.function.states.nodes] < SETTINGS.collapsed_voltage
        return bool((is_low & ~self.snapshot.observable.unobservable).any())

    def _row_scale(self) -> Floats:
        """From rows in standard deviations to the programme's rows."""
        if self.weighting == "balanced":
            return self.snapshot.balance
        std = self.snapshot.problem.std
        return std if self.weighting == "none" else np.ones(len(std))

    def _penalty(self) -> Penalty:
        options = self.options
        if options.algorithm == "lp" or options.eps is not None:
            return Penalty(eps=options.eps)
        automatic = automatic_lam(self.snapshot.problem.redundancy)
        return Penalty(automatic if options.lam == "auto" else float(options.lam))

    def _approach(self, penalty: Penalty, scale: Floats) -> Iterate:
        problem = self.snapshot.problem
        rough = approach(problem, self.start, penalty, scale, self.limits[1], self.is_warm)
        if self.options.solver == "cvxpy" and self.options.refines and problem.noisy.any():
            solved = self._converge(problem, rough, penalty, scale, SETTINGS.cvxpy_limits)
            rough = replace(rough, x=solved.x, point=solved.point)
        return rough

    def _desaturated(
        self, rough: Iterate, penalty: Penalty, scale: Floats
    ) -> tuple[Iterate, Penalty]:
        """Report a λ that saturates and, where a refit follows, start again from one that fits."""
        problem, lam = self.snapshot.problem, penalty.lam
        fitting = Penalty(automatic_lam(problem.redundancy))
        if lam >= fitting.lam or not is_saturated(problem, rough, scale, lam, self.threshold, 1.0):
            return rough, penalty
        again = self._approach(fitting, scale)  # it may only be that std_dev is understated
        level = noise.rough_noise_scale(again.point.residual[problem.noisy], problem.redundancy)
        if not is_saturated(problem, rough, scale, lam, self.threshold, level):
            return rough, penalty
        message = (
            f"lam={lam:g} saturates: it can treat at most {int(lam**2)} of the "
            f"{problem.noisy.sum()} readings as gross errors, and takes large errors for noise. "
            f"lam={fitting.lam:.1f} (or 'auto') fits this grid"
        )
        ending = " and was used." if self.options.refines else "."
        self.findings.append(Finding("saturation", message + ending))
        return (again, fitting) if self.options.refines else (rough, penalty)

    def _unbalanced(self, penalty: Penalty, scale: Floats) -> Fit:
        return self._identify(self._approach(penalty, scale), np.ones(len(scale)))

    def _identify(self, rough: Iterate, balance: Floats) -> Fit:
        return identify(self.snapshot, rough, balance, self.threshold, self.limits)

    def _converge(
        self,
        problem: Problem,
        start: Iterate,
        penalty: Penalty,
        scale: Floats,
        limits: tuple[float, int],
    ) -> Iterate:
        try:
            return converge(
                problem, start.x, penalty, scale, BACKENDS[self.options.solver], *limits
            )
        except SolverError as error:
            logger.warning("%s", error)
            return replace(start, converged=False)

    def _plain_fit(self) -> Fit:
        problem, rejected = self.snapshot.problem, np.zeros(len(self.snapshot.readings), bool)
        fitted = least_squares.fit(problem, self.snapshot.start, rejected, *self.limits)
        return Fit(problem, *fitted, rejected)
