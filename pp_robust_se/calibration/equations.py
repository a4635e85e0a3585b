"""The normal equations of a series. b is that of all its snapshots, and N that of a sample."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..arrays import Floats, Ints
from .effects import Effects, Sums

_MOST_INDEPENDENT = 500  # snapshots; beyond them it would name errors of 0.2 std_dev
_SAMPLE_SHORTFALL = 5.0  # times that N, from which the spread of b takes its place
_QUIET_REGION = 22.0  # in the objective; below it a quantity is far from the penalty of an error
_QUIET_SAMPLE = 4  # snapshots for such a region; the spread of b fills in for the rest


@dataclass(frozen=True)
class Equations:
    sample: list[Effects]
    sums: Sums
    snapshots: int  # in the sums
    shortfall: float = _SAMPLE_SHORTFALL

    @property
    def weight(self) -> float:
        """Of one snapshot. However long the series, small errors of every kind remain."""
        return min(1.0, _MOST_INDEPENDENT / self.snapshots)

    @cached_property
    def b(self) -> Floats:
        return self.weight * self.sums.b

    @cached_property
    def spread(self) -> Floats:
        """The variance of b, which should be the diagonal of N."""
        return self.weight * (self.sums.b_squared - self.sums.b**2 / self.snapshots)

    def sparing(self, quantities: Ints) -> "Equations":
        """With a smaller sample if none of these stands out, as N then only gives error bars."""
        if (self.b**2 > _QUIET_REGION * self.spread)[quantities].any():
            return self
        every = -(-len(self.sample) // _QUIET_SAMPLE)
        return replace(self, sample=self.sample[::every], shortfall=1.0)

    def times(self, quantities: Floats) -> Floats:
        """N·quantities."""
        return self._scale * np.sum(
            [snapshot.times(quantities) for snapshot in self.sample], axis=0
        )

    def block(self, subjects: Ints, quantities: Ints) -> tuple[Floats, Floats]:
        """N for these subjects' quantities, and Σ P² ∘ for the variances of their readings."""
        meters = subjects[subjects < len(self.sums.kept)]
        count, size = len(meters), len(subjects)
        plain, mixed = np.zeros((size, size)), np.zeros((count, size))
        gains, noise = np.zeros((2, count, count))
        for snapshot in self.sample:
            normal, estimated = snapshot.normal(subjects), snapshot.estimated[meters]
            plain += normal
            scaled = estimated[:, None] * normal[:count]
            mixed += scaled
            gains += scaled[:, :count] * estimated
            entries = snapshot.of_subjects[meters].power(2).sum(axis=1)
            inverse = np.divide(1.0, entries, np.zeros(count), where=entries > 0)
            noise += normal[:count, :count] ** 2 * inverse * inverse[:, None]
        blocks = [
            [plain[:count, :count], mixed[:, :count].T, plain[:count, count:]],
            [mixed[:, :count], gains, mixed[:, count:]],
            [plain[count:, :count], mixed[:, count:].T, plain[count:, count:]],
        ]
        normal = self._scale * np.block(blocks)
        if len(self.sample) < self.snapshots:
            # The spread shows where the sample has missed the snapshots that tell most.
            missed = self.spread[quantities] - self.shortfall * normal.diagonal()
            normal[np.diag_indices(len(normal))] += missed.clip(0.0)
        return normal, self._scale * noise

    @property
    def _scale(self) -> float:
        return self.weight * self.snapshots / len(self.sample)
