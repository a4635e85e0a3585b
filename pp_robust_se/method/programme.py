"""The paper's programme on one snapshot. It finds the bulk of readings that agree."""

import logging
from dataclasses import replace

import numpy as np

from ..arrays import Floats
from ..bad_data.noise import rough_noise
from ..bad_data.plausibility import credibility
from ..bad_data.snapshot import Snapshot
from ..errors import SolverError
from ..findings import Finding
from ..model.metered_network import Role
from ..options import Options
from ..priors import PRIORS
from ..solver.iteration import BACKENDS, approach, converge
from ..solver.penalty import Penalty, automatic_lam
from ..solver.problem import Iterate

_SATURATED = 1.5  # times the τ of noise alone, from which λ is too small
_CVXPY_LIMITS = 1e-3, 3  # tolerance and steps, where a refit follows


class Programme:
    """The programme of one snapshot, which can be solved from any start.

    Attributes:
        balance: The share of its weight that each row keeps, so that none outvotes its neighbours.
        findings: Any remark on λ.
    """

    def __init__(self, snapshot: Snapshot, options: Options, threshold: float) -> None:
        self._snapshot, self._options, self._threshold = snapshot, options, threshold
        self._credible = credibility(snapshot.model, snapshot.prior, snapshot.readings)
        is_lp, ones = options.algorithm == "lp", np.ones(len(self._credible))
        is_balanced = options.weighting == "balanced" and not is_lp  # pandapower's is not
        self.balance = snapshot.as_read.balance if is_balanced else ones
        is_per_unit = not is_balanced and options.weighting != "std_dev"
        self._row_scale = snapshot.problem.std if is_per_unit else self.balance
        self._fitting = Penalty(automatic_lam(snapshot.problem.redundancy))
        self.penalty = self._fitting if options.lam == "auto" else Penalty(float(options.lam))
        if is_lp or options.eps is not None:
            self.penalty = Penalty(eps=options.eps)
        self.findings: tuple[Finding, ...] = ()

    @property
    def lam(self) -> float | None:
        return self.penalty.lam if self.penalty.eps is None else None

    def approach(self, start: Floats, is_warm: bool = False, is_balanced: bool = True) -> Iterate:
        """Return a state near the optimum. A λ that saturates is reported and, if a refit follows,
        replaced."""
        scale = self._credible * (self._row_scale if is_balanced else 1.0)
        rough = self._approach(start, self.penalty, scale, is_warm)
        if self.findings or not self._is_saturated(rough, scale, 1.0):
            return rough
        again = self._approach(start, self._fitting, scale, is_warm)
        problem = self._snapshot.problem
        noise = rough_noise(again.point.residual[problem.noisy], problem.redundancy).max()
        if not self._is_saturated(rough, scale, noise):  # only std_dev is understated
            return rough
        lam, refines = self.penalty.lam, self._options.refines
        message = (
            f"lam={lam:g} saturates: it can treat at most {int(lam**2)} of the "
            f"{problem.noisy.sum()} readings as gross errors, and takes large errors for noise. "
            f"lam={self._fitting.lam:.1f} (or 'auto') fits this grid"
            + (" and was used." if refines else ".")
        )
        self.findings = (Finding("saturation", message),)
        self.penalty = self._fitting if refines else self.penalty
        return again if refines else rough

    def optimum(self, rough: Iterate) -> tuple[Iterate, float]:
        """Return the programme's stationary point, and its value there."""
        end = self._converge(rough, self.penalty, self._row_scale, self._options.limits)
        rows = self._row_scale * end.point.residual
        return end, self.penalty.objective(rows[self._snapshot.problem.noisy])

    def _approach(self, start: Floats, penalty: Penalty, scale: Floats, is_warm: bool) -> Iterate:
        problem, options = self._snapshot.problem, self._options
        if (is_slack := self._snapshot.model.meters.role == Role.SLACK).any():
            std = np.where(is_slack, PRIORS.shift_error, problem.std)  # their angles may be unknown
            problem = replace(problem, std=std, exact=problem.exact & ~is_slack)
        rough = approach(problem, start, penalty, scale, options.limits[1], is_warm)
        if options.solver == "cvxpy" and options.refines and problem.noisy.any():
            solved = self._converge(rough, penalty, scale, _CVXPY_LIMITS)
            rough = replace(rough, x=solved.x, point=solved.point)
        return rough

    def _converge(
        self, start: Iterate, penalty: Penalty, scale: Floats, limits: tuple[float, int]
    ) -> Iterate:
        backend = BACKENDS[self._options.solver]
        try:
            return converge(self._snapshot.problem, start.x, penalty, scale, backend, *limits)
        except SolverError as error:
            logging.getLogger("pp_robust_se").warning("%s", error)
            return replace(start, converged=False)

    def _is_saturated(self, at: Iterate, scale: Floats, noise: float) -> bool:
        """Return whether τ is well above what noise gives, and large enough to hide a bad reading.

        The programme can treat at most λ² readings as gross errors. With more, its clip level τ
        swells until it swallows them, and the fit turns into plain least squares.
        """
        problem, lam = self._snapshot.problem, self.penalty.lam
        if lam >= self._fitting.lam or not len(scale := scale[problem.noisy]):
            return False
        level = self.penalty.clip_level(scale * at.point.residual[problem.noisy])
        of_noise = max(self._threshold, _SATURATED * np.sqrt(problem.redundancy) / lam)
        return bool(level > of_noise * noise * np.sqrt(np.mean(scale**2)))
