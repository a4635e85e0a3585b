"""What a fit teaches: the noise, the size of gross errors, a tolerance, and which currents may be
zero."""

from dataclasses import replace

import numpy as np

from ..bad_data.noise import learnt_noise
from ..bad_data.statistics import fails_chi2_test
from ..hypotheses.hypothesis import Hypothesis
from ..hypotheses.offers import Context
from ..hypotheses.readings import gross_size
from ..hypotheses.tolerance import ACCURACY, LARGEST, LEAST, Tolerance
from ..model.metered_network import Role
from ..model.parameters import OfBranch
from ..model.quantities import Kind
from ..priors import PRIORS
from ..solver.normal_equations import normal_equations
from ..solver.sparse import from_entries
from .fitting import ModeFit

_MOST_LESSONS = 16  # for a noise and a tolerance that never settle
_SIZE_ACCURACY = 0.3  # relative; a smaller change of the gross errors' size is not worth a new fit
_MOST_UPDATES = 6  # of the tolerance on one linearisation
_FALSE_ALARM = 0.02  # of the χ² test before a tolerance is considered; a false one only costs time


class Learner:
    """Learns during one search. Its `hypotheses` have made the model, and hold any tolerance."""

    def __init__(self, hypotheses: tuple[Hypothesis, ...], learns: bool) -> None:
        self.hypotheses, self._lessons_left = hypotheses, _MOST_LESSONS if learns else 0

    def lesson_of(self, fit: ModeFit) -> Context | None:
        """Return the context with what this fit has taught, or None if that is nothing new."""
        if not self._lessons_left or not np.isfinite(fit.x).all():
            return None
        context = _with_small_phasors(fit) or self._with_tolerance(fit)
        context = context or self._with_noise(fit) or self._with_gross_size(fit)
        self._lessons_left -= context is not None
        return context

    def _with_gross_size(self, fit: ModeFit) -> Context | None:
        context, snapshot = fit.catalogue.context, fit.snapshot
        rows = np.flatnonzero(fit.doubted & snapshot.readings & ~snapshot.prior.impossible)
        errors = snapshot.problem.values[rows] - fit.iterate.point.h[rows]
        size = gross_size(errors / snapshot.problem.std[rows])
        is_alike = abs(np.log(size / context.gross_size)) < _SIZE_ACCURACY
        return None if is_alike else replace(context, gross_size=size)

    def _with_noise(self, fit: ModeFit) -> Context | None:
        context, is_kept = fit.catalogue.context, ~fit.doubted
        tested = fit.doubted | (fit.loosening == 1)
        noise = learnt_noise(
            fit.snapshot, fit.normalised, fit.redundancy * tested, is_kept, context.threshold
        )
        snapshot = fit.snapshot.at_noise(noise)
        return None if snapshot is fit.snapshot else replace(context, snapshot=snapshot)

    def _with_tolerance(self, fit: ModeFit) -> Context | None:
        context, last = fit.catalogue.context, self.hypotheses[-1] if self.hypotheses else None
        if not isinstance(last, Tolerance) or last.is_given:
            return None
        if abs(np.log((size := _likeliest_tolerance(fit)) / last.size)) < ACCURACY:
            return None
        self.hypotheses = (*self.hypotheses[:-1], replace(last, size=size))
        return replace(context, snapshot=fit.snapshot.at_tolerance(size))


def _with_small_phasors(fit: ModeFit) -> Context | None:
    """Return the context in which currents that may be zero are read in rectangular coordinates.

    A current's angle has no tangent at zero. If its magnitude is bad, and the other readings say
    little of it, as on a very short line, then nothing keeps the fit away from there.
    """
    snapshot, function = fit.snapshot, fit.snapshot.model.function
    if not function.reads[Kind.IA].any():
        return None
    table = snapshot.devices.table[:, 2:4]
    i, angle = table[(table >= 0).all(axis=1)].T
    size = np.minimum(snapshot.prior.value[i], fit.iterate.point.h[i] / snapshot.problem.std[i])
    may_vanish = fit.doubted[i] & (size**2 * fit.redundancy[i] < PRIORS.remarkable**2)
    angles = np.zeros(len(function.kind), bool)
    angles[angle[may_vanish]] = True
    if not (angles & ~function.is_rectangular).any():
        return None
    return replace(fit.catalogue.context, snapshot=snapshot.with_small_phasors(angles))


def may_have_tolerance(fit: ModeFit) -> bool:
    """Return whether the sound readings fit loosely, and some tolerance seems to explain that.

    Each branch is taken on its own, which overrates the gain. The fit under the tolerance decides.
    """
    snapshot, context = fit.snapshot, fit.catalogue.context
    rows = snapshot.readings & (fit.loosening == 1)
    squares = np.sum((fit.residual[: len(rows)] * snapshot.noise_by_row)[rows] ** 2)
    if not fails_chi2_test(squares, round(fit.redundancy[rows].sum()), _FALSE_ALARM):
        return False
    branches = np.arange(len(context.model.function.network.ends))
    if not len(branches):
        return False
    lengths = context.on_parameters(context.parameters.of_branch(branches, OfBranch.LENGTH))
    branch, row, value = fit.function.on_rows(fit.function.effects(fit.iterate.x, lengths))
    std = fit.problem.std
    effects = from_entries(value.real / std[row], branch, row, (len(branches), len(std)))
    b, normal, _ = normal_equations(
        fit.gain, effects, len(branches), fit.gain.weights * fit.residual
    )
    variance = snapshot.noise[[Kind.P, Kind.Q]].prod()
    b, normal = variance * b.ravel(), variance * np.abs(normal.ravel())
    t = np.geomspace(LEAST, LARGEST, 6)[:, None]
    gains = np.sum((t * b) ** 2 / (1 + t**2 * normal) - np.log1p(t**2 * normal), axis=1)
    return bool(gains.max() > context.cost)


def _likeliest_tolerance(fit: ModeFit) -> float:
    """Return the tolerance by restricted maximum likelihood.

    Its square is the sum of the squared errors that are fitted, over the degrees of freedom that
    they take up.
    """
    model, gain, ratio = fit.snapshot.model, fit.gain, 1.0
    rows = np.flatnonzero(model.meters.role == Role.IMPEDANCE)
    rows = rows[gain.row_variances[rows] > 0]
    for _ in range(_MOST_UPDATES):
        freedom = max(np.sum(1 - gain.row_variances[rows] / ratio), 1e-9)
        squares = np.sum(gain.unexplained(fit.residual)[rows] ** 2)
        before, ratio = ratio, max(float(squares / freedom), 1e-4)
        if abs(np.log(ratio / before)) < ACCURACY / 2:
            break
        weights = fit.gain.weights.copy()
        weights[rows] = 1 / ratio
        gain = fit.problem.gain(fit.iterate.point, weights)
    return float(np.clip(model.tolerance * np.sqrt(ratio), LEAST, LARGEST))
