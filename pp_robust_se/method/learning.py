"""What the whole snapshot teaches: the real noise of each type, and the tolerance of impedances."""

from dataclasses import replace

import numpy as np

from ..arrays import Floats
from ..bad_data.noise import learnt_noise
from ..bad_data.statistics import fails_chi2_test
from ..hypotheses.hypothesis import Hypothesis
from ..hypotheses.offers import Context
from ..hypotheses.tolerance import ACCURACY, LARGEST, LEAST, Tolerance
from ..model.metered_network import Role
from ..model.parameters import OfBranch
from ..model.quantities import Kind
from ..priors import PRIORS
from ..solver.normal_equations import normal_equations
from ..solver.sparse import from_entries
from .fitting import ModeFit
from .task import Task

_MOST_LESSONS = 16  # for a noise and a tolerance that never settle
_MOST_TRIES = 2  # of a tolerance that is then dropped
_FALSE_ALARM = 0.02  # of the χ² test before a tolerance is considered; a false one only costs time
_RIGID = 1e8  # the weight of the impedances' rows that is as good as no tolerance


class Learner:
    """Learns during one search. `hypotheses` are those that remodel, with any tolerance it found."""

    def __init__(self, task: Task, hypotheses: tuple[Hypothesis, ...], learns: bool = True) -> None:
        self.hypotheses, self._task = hypotheses, task
        self._lessons_left, options = _MOST_LESSONS if learns else 0, task.options
        is_open = options.refines and options.model_tolerance == "auto"
        self._tries_left = _MOST_TRIES if is_open and task.learns_tolerance else 0

    def lesson_of(self, fit: ModeFit) -> Context | None:
        """Return the context with what this fit has taught, or None if that is nothing new."""
        if not self._lessons_left or not np.isfinite(fit.x).all():
            return None
        context = self._with_tolerance(fit) or self._with_noise(fit)
        self._lessons_left -= context is not None
        return context

    @staticmethod
    def state_for(context: Context, x: Floats) -> Floats:
        """Return the same voltages as a state of this context, which may have a tolerance or not."""
        size = len(context.snapshot.start)
        return np.pad(x, (0, max(size - len(x), 0)))[:size]

    def _with_noise(self, fit: ModeFit) -> Context | None:
        context, is_kept = fit.catalogue.context, ~fit.doubted
        tested = fit.doubted | (fit.loosening == 1)
        noise = learnt_noise(
            fit.snapshot, fit.normalised, fit.redundancy * tested, is_kept, context.threshold
        )
        snapshot = fit.snapshot.at_noise(noise)
        return None if snapshot is fit.snapshot else replace(context, snapshot=snapshot)

    def _with_tolerance(self, fit: ModeFit) -> Context | None:
        context, noise = fit.catalogue.context, fit.snapshot.noise
        if not self._tries_left:
            return None
        if present := context.model.tolerance:
            size = _likeliest_tolerance(fit)
            if size and abs(np.log(size / present)) < ACCURACY:
                return None
            self._tries_left -= size == 0
        elif _may_have_tolerance(fit):
            size, noise = PRIORS.tolerance, np.ones(len(Kind))  # that noise may have been this
        else:
            return None
        others = tuple(each for each in self.hypotheses if not isinstance(each, Tolerance))
        hypotheses = (*others, Tolerance(base_penalty=context.cost, size=size)) if size else others
        snapshot = self._task.snapshot_under(hypotheses)
        if not np.array_equal(
            *(np.flatnonzero(each.readings) for each in (snapshot, fit.snapshot))
        ):
            self._tries_left = 0  # an angle of a small current has come or gone, and with it a site
            return None
        self.hypotheses = hypotheses
        return replace(context, snapshot=snapshot.at_noise(noise))


def _may_have_tolerance(fit: ModeFit) -> bool:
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
    """Return the tolerance by restricted maximum likelihood, or 0 if it does not earn its cost.

    Its square is that of the fitted errors, over the degrees of freedom that they take up.
    """
    model, point = fit.snapshot.model, fit.iterate.point
    rows = np.flatnonzero(model.meters.role == Role.IMPEDANCE)

    def at_weight(weight: float) -> tuple[float, float]:
        """Return the objective with this weight on the impedances' rows, and the next weight."""
        weights = fit.gain.weights.copy()
        weights[rows] = weight
        gain = fit.gain if weight == 1 else fit.problem.gain(point, weights)
        left = gain.unexplained(fit.residual)
        is_free = gain.row_variances[rows] > 0 if weight < _RIGID else counted
        value = weights @ left**2 + gain.log_determinant - is_free.sum() * np.log(weight)
        if weight == _RIGID:
            return value, weight
        freedom = np.sum((1 - weight * gain.row_variances[rows])[is_free])
        return value, max(freedom, 1e-9) / max(left[rows] @ left[rows], 1e-9)

    weight, counted = 1.0, fit.gain.row_variances[rows] > 0
    for _ in range(6):
        value, following = at_weight(weight)
        is_settled, weight = abs(np.log(following / weight)) < ACCURACY / 2, min(following, 1e4)
        if is_settled:
            break
    size = min(model.tolerance / np.sqrt(weight), LARGEST)
    pays = at_weight(_RIGID)[0] - value > fit.catalogue.context.cost
    return float(size) if pays and size > LEAST else 0.0
