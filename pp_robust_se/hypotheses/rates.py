"""Errors come in batches, so each one that is found makes the next of its kind likelier.

The rate of a kind has a gamma prior, whose mean is the usual rate. With n errors found where e
would usually show, the next one is (n + a)/(e + a) times as likely as usual, for the shape a.
"""

from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Ints, totals
from ..priors import PRIORS
from ..solver.sparse import owners, starts_of


class Rates(NamedTuple):
    """For each kind of error: how many were `found`, and how many were `expected` to show."""

    found: Ints
    expected: Floats

    @property
    def discounts(self) -> Floats:
        """How much less each kind costs than usual. The last error that was found does not count,
        so that none can make itself cheaper."""
        return _discount(self.found - 1, self.expected)

    @property
    def underrated(self) -> Floats:
        """The rate that the count alone gives, over the discounted one; 0 if none was found."""
        ratio = self.found / np.maximum(self.expected, 1e-300) * np.exp(-self.discounts / 2)
        return np.where(self.found > 0, np.maximum(ratio, 1.0), 0.0)

    @property
    def overpaid(self) -> Floats:
        """By how much the discounts overrate the errors of each kind. The first one had no discount
        when it was found, the second a small one, and so on."""
        starts = starts_of(self.found)
        kind = owners(starts)
        in_turn = _discount(np.arange(len(kind)) - starts[kind], self.expected[kind])
        return totals(kind, self.discounts[kind] - in_turn, len(self.found))


def _discount(others: Ints, expected: Floats) -> Floats:
    ratio = (others + PRIORS.rate_shape) / (expected + PRIORS.rate_shape)
    return 2 * np.log(np.maximum(ratio, 1.0))
