"""The gains, offsets and impedances, as one region after another is fitted."""

from dataclasses import replace

import numpy as np

from ..arrays import Floats, Ints
from ..bad_data.statistics import automatic_threshold
from ..hypotheses.impedances import LARGEST_FACTOR
from ..hypotheses.tolerance import ACCURACY
from ..priors import PRIORS
from .evidence import WIDTH_ALLOWANCE, UnknownPriors, near_misses
from .regions import Region
from .sites import searched
from .spread import TOLERANCES, evidence_for, robust_evidence_for
from .unknowns import Sort, Unknowns

VAGUE_IMPEDANCE = 0.1  # relative; if the data say no more, it is left as it is
_LEAST_METER_GAIN = 1e-4  # below a factor of 1000; such a meter is dead


class LastingErrors:
    """Arrays by parameter. `information` is 1/variance of each, were it free, by the data alone.
    `doubt` is the variance that it gains from errors that were nearly chosen, and `steps` its last
    change."""

    def __init__(self, unknowns: Unknowns, tolerance: float | str) -> None:
        self.unknowns, self.is_given = unknowns, not isinstance(tolerance, str)
        self.tolerance = float(tolerance) if self.is_given else PRIORS.tolerance
        self.values, self.variances, self.steps = np.zeros((3, len(unknowns.sort)))
        self.information, self.doubt = np.zeros((2, len(unknowns.sort)))
        self.rivals: dict[int, Ints] = {}
        self._evidence = np.zeros((2, len(TOLERANCES)))

    def within_limits(self, values: Floats | None = None) -> list[Floats]:
        """The offsets, the gains and the log factors, such that a snapshot can be estimated."""
        values = self.values if values is None else values
        offset, gain, log_factor = self.unknowns.split(values @ self.unknowns.moves)
        gain, limit = 1 + gain, np.log(LARGEST_FACTOR)
        gain[np.abs(gain) < _LEAST_METER_GAIN] = _LEAST_METER_GAIN
        return [offset, gain, log_factor.clip(-limit, limit)]

    @property
    def is_chosen(self) -> np.ndarray:
        return (self.variances > 0) & (self.unknowns.sort != Sort.TOLERANCE)

    def any_in(self, region: Region) -> bool:
        """Whether one of the region's parameters is free."""
        is_own = np.isin(self.unknowns.subject, region.subjects)
        return self.tolerance > 0 or bool(self.variances[is_own].any())

    def fit(self, region: Region, normal: Floats, b: Floats) -> Floats:
        """Choose the region's errors anew. Returns the change of its quantities."""
        unknowns = self.unknowns
        inside = np.flatnonzero(np.isin(unknowns.subject, region.subjects))
        moves = unknowns.moves[inside][:, unknowns.quantities_of(region.subjects)]
        before, is_small = self.values[inside] @ moves, unknowns.sort[inside] == Sort.TOLERANCE
        size, largest, penalty, owner = unknowns.priors
        priors = UnknownPriors(
            size[inside], largest[inside], penalty[inside] + self._penalty(), owner[inside]
        )
        variances = np.where(is_small, self.tolerance**2, self.variances[inside])
        posterior, near = searched(
            moves @ (moves @ normal).T, moves @ (b + normal @ before), variances, priors
        )
        is_core = np.isin(unknowns.subject[inside], region.subjects[region.is_core])
        is_wrong = unknowns.sort[inside] == Sort.WRONG_IMPEDANCE
        information = posterior.evidence[0].copy()
        if (core := is_core[is_small]).any() and not self.is_given:
            small, large = np.flatnonzero(is_small)[core], np.flatnonzero(is_wrong)[core]
            self._evidence += (
                evidence_for(posterior, small),
                robust_evidence_for(posterior, small, large, priors),
            )
        is_vague = is_small & (information < VAGUE_IMPEDANCE**-2)
        is_vague[is_small] |= posterior.variances[is_wrong] > 0  # one parameter serves for both
        posterior = replace(posterior, variances=posterior.variances * ~is_vague)
        information[is_wrong] = posterior.evidence[0][is_wrong]
        is_new = is_core | ((posterior.variances > 0) != (self.variances[inside] > 0))
        for k in np.flatnonzero(is_new & ~is_small).tolist():
            self.rivals.pop(inside[k], None)
            if len(near.get(k, ())):
                self.rivals[inside[k]] = inside[near[k]]
        self.information[inside[is_new]] = information[is_new]
        self.doubt[inside[is_new]] = near_misses(posterior, priors)[is_new]
        self.steps[inside[is_new]] = (posterior.mean - self.values[inside])[is_new]
        self.values[inside], self.variances[inside] = posterior.mean, posterior.variances
        return posterior.mean @ moves - before

    def learn_tolerance(self, is_final: bool) -> bool:
        """After a round of all regions. Says whether it has changed.

        A rough round may only widen it: with too little, gains would be blamed for the impedances.
        """
        before, (evidence, robust) = self.tolerance, self._evidence
        if evidence.any():
            is_real = evidence.max() > PRIORS.least_cost
            found = float(TOLERANCES[robust.argmax()]) if is_real else 0.0
            self.tolerance = found if is_final else max(found, before)
        self._evidence = np.zeros((2, len(TOLERANCES)))
        return abs(self.tolerance - before) > ACCURACY * before

    def _penalty(self) -> float:
        """A first error must stand out among all candidates. n of them make one more likelier."""
        first = automatic_threshold(len(self.values)) ** 2 - WIDTH_ALLOWANCE
        return max(first - 2 * np.log1p(self.is_chosen.sum()), PRIORS.ambiguous_within)
