"""The method, step by step, on one snapshot. Arrays in, arrays out."""

import logging
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .arrays import Floats, Mask
from .diagnosis import noise
from .diagnosis.fit import Fit
from .diagnosis.identification import identify
from .diagnosis.observability import View, observable_part
from .diagnosis.plausibility import compliance_of, prior_for
from .diagnosis.saturation import is_saturated
from .errors import SolverError
from .findings import Finding
from .model import currents
from .model.case import Case
from .options import Options
from .solution import Solution
from .solver import least_squares
from .solver.balance import balanced_scale
from .solver.iteration import BACKENDS, approach, converge
from .solver.penalty import Penalty, automatic_lam
from .solver.problem import Iterate, Problem
from .verdict import judge

logger = logging.getLogger(__package__)

IMPOSSIBLE_SCALE = 1e-4
REFERENCE_STEPS = 3  # of cvxpy, where a refit follows


@dataclass(frozen=True)
class _Groundwork:
    """What depends on which readings there are, and not on their values."""

    case: Case
    view: View
    problem: Problem

    @cached_property
    def balance(self) -> Floats:
        return balanced_scale(self.problem, self.view.point)

    @cached_property
    def compliance(self) -> Floats:
        return compliance_of(self.case, self.view.point)


class Pipeline:
    """Estimates snapshots of one case, and keeps its groundwork from one to the next."""

    def __init__(self, case: Case, options: Options) -> None:
        self.case, self.options = case, options
        self._kept: dict[bytes, _Groundwork] = {}

    def run(self, values: Floats, start: Floats | None = None) -> Solution:
        """Raises `UnobservableError`. Any other failure is in the solution's status."""
        case, options = self.case, self.options
        problem, ground, x, no_current = self._prepare(values, start)
        readings = problem.noisy & case.is_reading
        threshold = options.threshold
        if isinstance(threshold, str):
            threshold = noise.automatic_threshold(int(readings.sum()))
        prior = prior_for(case, problem, ground.compliance)
        # Guesses fill the gaps, but have no say in which readings are bad.
        has_guesses = bool((problem.active & case.is_guess).any())
        firm = replace(problem, std=case.std_without_guesses) if has_guesses else problem
        findings: list[Finding] = []

        if options.algorithm.startswith("wls"):
            fit = evidence = self._refit(problem, x, np.zeros(len(readings), bool))
            reached, objective, lam = fit.iterate, None, None
        else:
            # 1. The programme finds the bulk of the readings that agree.
            trust = np.where(readings & prior.impossible, IMPOSSIBLE_SCALE, 1.0)
            scale = self._row_scale(firm, ground, x)
            scale_is_std, scale = scale is firm.std, scale * trust
            penalty = self._penalty(problem)
            rough = self._approach(firm, x, penalty, scale)
            if options.algorithm == "robust":
                rough, penalty = self._desaturate(
                    firm, x, rough, penalty, scale, threshold, findings
                )

            # 2. Least squares on that bulk judges every reading, until no flag changes.
            balance = trust if scale_is_std else scale
            adaptive = options.threshold == "auto"
            limits = (options.tolerance, int(options.maximum_iterations))
            fit = evidence = identify(
                firm, rough, balance, readings, prior, threshold, adaptive, *limits
            )
            if has_guesses:
                fit = self._refit(problem, evidence.iterate.x, evidence.aside)
            converged = rough.converged and evidence.iterate.converged and fit.iterate.converged
            steps = max(evidence.iterate.iterations, fit.iterate.iterations)
            reached = replace(fit.iterate, converged=converged, iterations=steps)
            objective, lam = None, None if penalty.eps is not None else penalty.lam

            # 3. Without refinement, the state is the programme's own optimum.
            if options.algorithm == "lp" or not options.refine:
                scale = self._row_scale(problem, ground, x)
                reached = self._converge(problem, rough, penalty, scale, *limits)
                objective = penalty.objective((scale * reached.point.residual)[problem.noisy])

        if objective is None:
            objective = float(np.sum(reached.point.residual[problem.noisy & ~fit.aside] ** 2))
        solution = Solution(
            case=case,
            view=ground.view,
            prior=prior,
            x=reached.x,
            fit=fit,
            evidence=evidence,
            threshold=float(threshold),
            no_current=no_current,
            iterations=reached.iterations,
            objective=objective,
            lam=lam,
            findings=findings,
        )
        solution.status, solution.message = judge(solution, reached, options)
        return solution

    def _prepare(
        self, values: Floats, start: Floats | None
    ) -> tuple[Problem, _Groundwork, Floats, Mask]:
        """The observable problem, and a state at which all of its rows have a gradient."""
        case = self.case
        problem = case.problem(values)
        ground = self._groundwork(problem)
        x = case.no_load_state if start is None else start
        no_current = np.zeros(len(problem.active), bool)
        if (ground.view.rows & case.function.reads_current).any():
            x, no_current = currents.warm_up(case, ground.view.restrict(problem), x)
            ground = self._groundwork(replace(problem, active=problem.active & ~no_current))
        return ground.view.restrict(problem), ground, x, no_current

    def _groundwork(self, problem: Problem) -> _Groundwork:
        key = problem.active.tobytes()
        ground = self._kept.pop(key, None)
        if ground is None:
            view = observable_part(self.case, problem, self.options.allow_partial)
            ground = _Groundwork(self.case, view, view.restrict(problem))
        self._kept = dict([*self._kept.items()][-2:]) | {key: ground}  # the three last used
        return ground

    def _penalty(self, problem: Problem) -> Penalty:
        options = self.options
        if options.algorithm == "lp" or options.eps is not None:
            return Penalty(np.inf, options.eps if options.algorithm == "robust" else None)
        lam = options.lam
        return Penalty(automatic_lam(problem.redundancy) if isinstance(lam, str) else float(lam))

    def _row_scale(self, problem: Problem, ground: _Groundwork, x: Floats) -> Floats:
        """From rows in standard deviations to the programme's rows."""
        weighting = self.options.weighting
        if weighting == "std_dev":
            return np.ones(len(problem.std))
        if weighting == "none" or self.options.algorithm == "lp":  # pandapower's is unweighted
            return problem.std
        if problem.std is ground.problem.std and not self.case.function.reads_current.any():
            return ground.balance
        return balanced_scale(problem, problem.linearise(x))

    def _approach(self, problem: Problem, x: Floats, penalty: Penalty, scale: Floats) -> Iterate:
        options = self.options
        rough = approach(problem, x, penalty, scale, int(options.maximum_iterations))
        if options.solver == "cvxpy" and options.refine:
            solved = self._converge(problem, rough, penalty, scale, 1e-3, REFERENCE_STEPS)
            rough = replace(rough, x=solved.x, point=solved.point)
        return rough

    def _desaturate(
        self,
        problem: Problem,
        x: Floats,
        rough: Iterate,
        penalty: Penalty,
        scale: Floats,
        threshold: float,
        findings: list[Finding],
    ) -> tuple[Iterate, Penalty]:
        """Report a λ that saturates and, where a refit follows, start again from one that fits."""
        lam, fitting = penalty.lam, Penalty(automatic_lam(problem.redundancy))
        if lam >= fitting.lam or not is_saturated(problem, rough, scale, lam, threshold, 1.0):
            return rough, penalty
        again = self._approach(problem, x, fitting, scale)
        level = noise.rough_noise_scale(again.point.residual[problem.noisy], problem.redundancy)
        if not is_saturated(problem, rough, scale, lam, threshold, level):
            return rough, penalty
        refine = self.options.refine
        message = (
            f"lam={lam:g} saturates: it can treat at most {int(lam**2)} of the "
            f"{problem.noisy.sum()} readings as gross errors, and takes large errors for noise. "
            f"lam={fitting.lam:.1f} (or 'auto') fits this grid"
        )
        findings.append(Finding("saturation", message + (" and was used." if refine else ".")))
        return (again, fitting) if refine else (rough, penalty)

    def _converge(
        self,
        problem: Problem,
        start: Iterate,
        penalty: Penalty,
        scale: Floats,
        tolerance: float,
        steps: int,
    ) -> Iterate:
        if not problem.noisy.any():
            return self._refit(problem, start.x, problem.noisy).iterate
        backend = BACKENDS[self.options.solver]
        try:
            return converge(problem, start.x, penalty, scale, backend, tolerance, steps)
        except SolverError as error:
            logger.warning("%s", error)
            return replace(start, converged=False)

    def _refit(self, problem: Problem, x: Floats, aside: Mask) -> Fit:
        limits = (self.options.tolerance, int(self.options.maximum_iterations))
        return Fit(problem, *least_squares.fit(problem, x, aside, *limits), aside)
