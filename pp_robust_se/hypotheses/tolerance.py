"""Impedances that are all a little off."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..bad_data.statistics import fails_chi2_test
from ..model.metered_network import MeteredNetwork, Role
from ..model.quantities import Kind
from ..model.tolerance import with_tolerance
from ..priors import PRIORS
from .branches import WrongImpedance, impedance_effects
from .hypothesis import Candidate, Hypothesis, Namer, Words
from .screen import Screen

LEAST, LARGEST = 0.005, 0.2  # less changes no rejection, and more is no error of line data
ACCURACY = 0.2  # relative; a smaller change of the tolerance moves few rejections
_FALSE_ALARM = 0.1  # of the χ² test that comes first; a false one only costs time
_TELLING = 10.0  # std_dev; smaller errors hide almost anywhere, and impedances would cause them too


@dataclass(frozen=True, kw_only=True)
class Tolerance(Hypothesis):
    """Every impedance has an error with this relative standard deviation. The user may give it."""

    kind, is_model_error, remodels, stage = "model_tolerance", False, True, 2
    size: float
    is_given: bool = False

    @property
    def form(self) -> Hashable:
        return self.size

    def remodel(self, model: MeteredNetwork) -> MeteredNetwork:
        if not self.size:
            return model
        loose = with_tolerance(model, self.size)
        rows = len(loose.std) - len(model.std)
        rigid = np.full(rows, 1.0 if self.is_given else 1e4)  # as good as no tolerance at all
        before = np.broadcast_to(model.loosening, len(model.std))
        return replace(loose, loosening=np.append(before, rigid))

    def replaces(self, other: Hypothesis) -> bool:
        return isinstance(other, WrongImpedance)

    def words(self, name: Namer) -> Words | None:
        if self.is_given or not self.size:
            return None
        statement = f"the impedances are off by about {self.size:.1%} throughout"
        return Words(f"Pass model_tolerance={self.size:.2g}", statement)


def propose(screen: Screen) -> Iterator[Candidate]:
    """Yield a first tolerance where the residuals suggest one, and later a better size for it."""
    if present := screen.model.tolerance:
        size = _likeliest(screen)
        if abs(np.log(size / present)) > ACCURACY:
            size = min(size, LARGEST) if size > LEAST else 0.0
            yield Candidate(
                Tolerance(base_penalty=screen.base_penalty * bool(size), size=size), np.inf
            )
        return
    usual = Tolerance(base_penalty=screen.base_penalty, size=PRIORS.tolerance)
    if _is_loose(screen) and (saving := _forecast(screen)) > 0:
        yield Candidate(usual, saving + screen.base_penalty)
    elif (wrong := sum(isinstance(each, WrongImpedance) for each in screen.hypotheses)) > 1:
        yield Candidate(usual, wrong * screen.base_penalty)


def _is_loose(screen: Screen) -> bool:
    """Return whether the kept readings fit worse than gross errors that do not show can explain.

    Each rejected error stands for as many kept ones as the odds that it would hide.
    """
    fit, snapshot = screen.fit, screen.snapshot
    squares = np.sum((fit.residual * snapshot.noise_by_row)[fit.problem.noisy & ~fit.rejected] ** 2)
    freedom = snapshot.redundancy - fit.rejections
    if not fails_chi2_test(squares - 0.02 * freedom, freedom, _FALSE_ALARM):
        return False
    errors = fit.residual[fit.rejected & (np.abs(fit.residual) > _TELLING)] ** 2
    variances = np.sort(fit.variance[snapshot.readings & ~fit.rejected].clip(0.0))
    hiding = variances.searchsorted(screen.threshold**2 / errors)
    shown = np.append(0.0, variances.cumsum())[hiding]
    hidden = np.sum(errors * shown / (len(variances) - hiding + fit.rejections))
    return fails_chi2_test(squares - hidden, freedom, _FALSE_ALARM)


def _forecast(screen: Screen) -> float:
    """Return the saving of the best tolerance t, with each branch taken on its own."""
    variance = screen.snapshot.noise[[Kind.P, Kind.Q]].prod()
    effects = impedance_effects(screen, np.arange(len(screen.model.function.network.ends)))
    b, normal = (variance * part for part in screen.normal_equations(effects))
    t = np.geomspace(LEAST, LARGEST, 6)[:, None]
    savings = np.sum((t * b) ** 2 / (1 + t**2 * normal) - np.log1p(t**2 * normal), axis=1)
    return float(savings.max())


def _likeliest(screen: Screen) -> float:
    """Return the tolerance by restricted maximum likelihood: t² is Σ ŝ² over the degrees of freedom
    that the fitted errors ŝ take up."""
    fit, rows = screen.fit, screen.model.meters.role == Role.IMPEDANCE
    gain, r, ratio = fit.gain, fit.residual * ~fit.rejected, 1.0
    for _ in range(6):
        freedom = max(np.sum(1 - gain.row_variances[rows] / ratio), 1e-9)
        before, ratio = ratio, max(np.sum(gain.unexplained(r)[rows] ** 2) / freedom, 1e-4)
        if abs(np.log(ratio / before)) < ACCURACY / 2:
            break
        gain = fit.problem.gain(fit.iterate.point, np.where(rows, 1 / ratio, fit.gain.weights))
    return float(screen.model.tolerance * np.sqrt(ratio))
