"""The best explanation by single bad readings: the programme and the residual test, from each
start that may still improve on it."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..arrays import Floats, draws
from ..bad_data.causes import GROSS, causes
from ..bad_data.identification import identify
from ..bad_data.noise import rough_noise
from ..bad_data.rejections import Rejections
from ..bad_data.snapshot import Snapshot
from ..hypotheses.hypothesis import Hypothesis, under
from ..metering.uniqueness import is_unambiguous
from ..model.currents import is_lone
from ..model.metered_network import Role, Scope
from ..model.quantities import Kind
from ..options import Options
from ..solver import least_squares
from ..solver.problem import Iterate
from .explanation import Explanation
from .objective import objective, trace
from .programme import Programme
from .status import COLLAPSED, is_suspicious

_LEAD = 1.0  # that a later start needs; among equal states, the first is the likeliest
_FEW_REJECTIONS = 50  # that settle in no time
_RESTARTS = 4  # where the state rests on ammeters; each takes as long as the first solution
_ANNEALING = (30.0, 5.0)  # factors on the ammeters' std_dev, in turn


def explain(
    snapshot: Snapshot,
    hypotheses: tuple[Hypothesis, ...],
    options: Options,
    threshold: float,
    warm_start: Floats | None = None,
) -> Explanation:
    """Return the best explanation under these hypotheses. A failure is in its status.

    A `warm_start` is the state of a like snapshot. It serves only if the result is unique.
    """
    if options.algorithm.startswith("wls"):
        return _plain(snapshot, options, threshold, hypotheses)
    starts = _Starts(under(snapshot, hypotheses), hypotheses, options, threshold)
    best = None if warm_start is None else starts.first(warm_start)
    if best is None or not is_unique(best):
        best = starts.first()
    trace("the programme, then the residual test", best)
    for start in (
        starts.at_declared_noise,
        starts.unbalanced,
        starts.without_collapse,
        starts.forecasts,
        starts.least_squares,
        *[starts.other_directions] * _RESTARTS,
    ):
        for step, other in start(best):
            trace(step, other)
            best = other if objective(other) < objective(best) - _LEAD else best
    return starts.with_optimum(best)


def is_unique(explanation: Explanation) -> bool:
    """Return whether no other state fits the kept readings, and most readings fit as declared."""
    fit, snapshot = explanation.fit, explanation.snapshot
    is_sound = snapshot.noise.max() == 1 and 5 * fit.rejections < snapshot.readings.sum()
    return bool(is_sound and fit.iterate.converged and is_unambiguous(explanation.model, fit))


def _plain(
    snapshot: Snapshot, options: Options, threshold: float, hypotheses: tuple[Hypothesis, ...]
) -> Explanation:
    rejected = np.zeros(len(snapshot.readings), bool)
    fit = least_squares.fit(snapshot.problem, snapshot.start, rejected, *options.limits)
    return Explanation(options, hypotheses, snapshot, fit, threshold)


Found = Iterator[tuple[str, Explanation]]


class _Starts:
    """Each further start yields nothing where it could not improve on the `best` so far."""

    def __init__(
        self,
        snapshot: Snapshot,
        hypotheses: tuple[Hypothesis, ...],
        options: Options,
        threshold: float,
    ) -> None:
        self._snapshot, self._hypotheses = snapshot, hypotheses
        self._options, self._threshold = options, threshold
        self._programme, self._restarts = Programme(snapshot, options, threshold), 0

    def first(self, warm_start: Floats | None = None) -> Explanation:
        start = self._snapshot.start
        if warm_start is not None:
            start = np.where(self._snapshot.problem.pinned, start, warm_start)
        self._rough = self._programme.approach(start, is_warm=warm_start is not None)
        return self._identified(self._rough, self._programme.balance)

    def at_declared_noise(self, best: Explanation) -> Found:
        """On few meters, errors can smear into what looks like noise. Where that noise is real,
        the rejections are so many that they would take very long to settle."""
        noise, problem = best.snapshot.noise.max(), best.fit.problem
        if noise == 1:
            return
        beyond = np.abs(self._rough.point.residual) * self._programme.balance > self._threshold
        rejections = np.count_nonzero(beyond & self._snapshot.readings)
        may_pay = rejections * self._threshold**2 < objective(best) and (
            problem.is_thin or noise > 3
        )
        if may_pay or rejections < _FEW_REJECTIONS:
            other = self._identified(self._rough, self._programme.balance, learns_noise=False)
            yield "the declared noise", other

    def unbalanced(self, best: Explanation) -> Found:
        """Two reversed or dead readings can agree, and balancing weakens the one that can tell."""
        many = max(10, 0.8 * best.fit.rejections)
        is_due = self._options.refines and best.fit.rejections >= many
        if is_due and np.sum(causes(best.model, best.fit) > GROSS) >= many:
            rough = self._programme.approach(self._snapshot.start, is_balanced=False)
            yield "the programme without balancing", self._identified(rough, 1.0)

    def without_collapse(self, best: Explanation) -> Found:
        """A bus at no voltage meets any zero injection. As a rule the rejections are then right,
        but for the voltmeters there."""
        if (best.voltages[:, 1] < COLLAPSED).any():
            rejected = best.fit.rejected & ~best.model.function.reads[Kind.V]
            yield (
                "the voltmeters again",
                self._settled(best.snapshot, best.snapshot.start, rejected),
            )

    def forecasts(self, best: Explanation) -> Found:
        """Where meters and forecasts disagree, a fit that has followed the wrong side is too far
        off for the residual test. So the feeder heads are left out, and then the common errors."""
        snapshot, meters = self._snapshot, self._snapshot.model.meters
        heads = snapshot.readings & (meters.scope == Scope.BRANCH_END)
        sides = {"the forecasts": heads, "the feeder heads": meters.role == Role.COMMON}
        for step, rows in sides.items() if snapshot.pseudo.any() and best.fit.rejections else ():
            start = least_squares.fit(snapshot.problem, snapshot.start, rows, *self._options.limits)
            beyond = rows & (start.normalised > self._threshold)
            yield step, self._settled(snapshot, start.iterate.x, beyond)

    def least_squares(self, best: Explanation) -> Found:
        """Where the readings fit several states, the programme may head for a poor one, or none."""
        is_doubtful = best.fit.rejected.any() and not is_unambiguous(best.model, best.fit)
        if is_doubtful or objective(best) == np.inf:
            plain = _plain(self._snapshot, self._options, self._threshold, self._hypotheses)
            if plain.fit.iterate.converged and objective(plain) < objective(best):
                yield "plain least squares", self._identified(plain.fit.iterate, 0.0)

    def other_directions(self, best: Explanation) -> Found:
        """An ammeter fits a flow in either direction, so the objective has a minimum for each
        choice of those. While the ammeters are vague, the other readings can turn a flow round."""
        snapshot, problem = self._snapshot, self._snapshot.problem
        has_failed = objective(best) == np.inf and np.isfinite(best.x).all()
        is_due = self._options.refines and snapshot.model.function.has_currents
        if not is_due or self._restarts >= _RESTARTS or not (has_failed or is_suspicious(best)):
            return
        ammeters = problem.noisy & is_lone(snapshot.model, problem.active)
        of_all = replace(best.fit, rejected=np.zeros_like(ammeters))
        if not ammeters.any() or is_unambiguous(snapshot.model, of_all):
            return
        # All but the first get noise, which moves the state most where it is vague.
        noise = _ANNEALING[0] * draws(_RESTARTS, len(ammeters))[self._restarts]
        step = best.fit.gain.fit(noise * (self._restarts > 0))
        x = best.x + problem.function.longest_step(best.x, step) * step
        tolerance, steps = self._options.limits
        for factor in _ANNEALING:
            vague = replace(problem, std=problem.std * np.where(ammeters, factor, 1.0))
            left_out = snapshot.readings & snapshot.prior.impossible
            x = least_squares.fit(vague, x, left_out, tolerance, min(steps, 6)).iterate.x
        other = self._identified(self._programme.approach(x), self._programme.balance)
        has_come_back = self._restarts > 0 and abs(objective(other) - objective(best)) <= _LEAD
        self._restarts += _RESTARTS if has_come_back else 1
        yield "other directions of the currents", other

    def with_optimum(self, best: Explanation) -> Explanation:
        """Without refinement, the state is the programme's own optimum."""
        if self._options.refines or not self._snapshot.problem.noisy.any():
            return best
        return replace(best, optimum=self._programme.optimum(self._rough))

    def _identified(
        self, rough: Iterate, balance: Floats | float, learns_noise: bool = True
    ) -> Explanation:
        """Reject what the programme has rejected, at the `balance` that it gave each row."""
        snapshot, residual = self._snapshot, rough.point.residual
        if learns_noise:
            snapshot = snapshot.at_noise(
                rough_noise(residual[snapshot.readings], snapshot.redundancy)
            )
        beyond = np.abs(residual) * balance > self._threshold * snapshot.noise_by_row
        beyond &= snapshot.readings | snapshot.pseudo
        return self._settled(snapshot, rough.x, beyond, learns_noise, rough)

    def _settled(
        self,
        snapshot: Snapshot,
        x: Floats,
        rejected: np.ndarray,
        learns_noise: bool = True,
        rough: Iterate | None = None,
    ) -> Explanation:
        rejections, programme = Rejections(snapshot, self._threshold, rejected), self._programme
        snapshot, fit = identify(snapshot, x, rejections, self._options.limits, learns_noise)
        if rough and rough.iterations > fit.iterate.iterations:
            fit = replace(fit, iterate=replace(fit.iterate, iterations=rough.iterations))
        remarks = programme.lam, programme.findings
        return Explanation(
            self._options, self._hypotheses, snapshot, fit, self._threshold, *remarks
        )
