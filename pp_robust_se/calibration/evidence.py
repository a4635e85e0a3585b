"""What the sums over all snapshots say of each parameter, while some are free and the rest absent.

With the normal equations N and b, and a Gaussian prior of variance v on a parameter, the cost
−2 log evidence falls by q²/(s + 1/v) − log(1 + v·s). Here s and q are its entries of N and b once
all other parameters in use are fitted.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.special import expit

from ..arrays import Floats, Ints

WIDTH_ALLOWANCE = 4.0  # in the objective; what a prior's width adds to the penalty, at least
CALIBRATION_MARGIN = 4.0  # in the objective; at odds of 7 to 1 a correction does good
_CLEAR_ERROR = 100.0  # in the objective; from here the data and not the prior give an error's size
_LEAST_INFORMATION = 1e-9  # share of N that is left; less is rounding


class UnknownPriors(NamedTuple):
    size: Floats  # of a usual error
    largest: Floats  # of any
    penalty: Floats  # of freeing it; inf where its variance is given
    owner: Ints  # parameters of one owner are no rivals of each other


@dataclass(frozen=True)
class Posterior:
    normal: Floats
    b: Floats
    variances: Floats  # of the prior; 0 where a parameter is absent

    @cached_property
    def used(self) -> Ints:
        return np.flatnonzero(self.variances)

    @cached_property
    def covariance(self) -> Floats:
        """Of the parameters in use."""
        scale = np.sqrt(self.variances[self.used])
        matrix = self.normal[np.ix_(self.used, self.used)] * np.outer(scale, scale)
        # N is a difference of large terms, and may fall short of definite by their rounding.
        matrix[np.diag_indices(len(scale))] = 1 + (1 + 1e-10) * np.abs(matrix.diagonal())
        try:
            return scale[:, None] * cho_solve(cho_factor(matrix), np.diag(scale))
        except np.linalg.LinAlgError:
            values, vectors = np.linalg.eigh(matrix)
            return (vectors / values.clip(1.0)) @ vectors.T * np.outer(scale, scale)

    @cached_property
    def mean(self) -> Floats:
        mean = np.zeros(len(self.b))
        mean[self.used] = self.covariance @ self.b[self.used]
        return mean

    @cached_property
    def influence(self) -> Floats:
        """Used × all: how far each fitted parameter gives way to a unit of another."""
        return self.covariance @ self.normal[self.used]

    @cached_property
    def evidence(self) -> tuple[Floats, Floats]:
        """s and q of every parameter."""
        rows, variances = self.normal[self.used], self.covariance.diagonal()
        s = self.normal.diagonal() - np.einsum("ij,ij->j", rows, self.influence)
        q = self.b - self.mean[self.used] @ rows
        s[self.used] = 1 / variances - 1 / self.variances[self.used]
        q[self.used] = self.mean[self.used] / variances
        is_informed = s > _LEAST_INFORMATION * self.normal.diagonal()
        return np.where(is_informed, s, 0.0).clip(0.0), q

    def without(self, parameters: Ints) -> tuple[Floats, Floats]:
        """s and q of the absent parameters, with each of these taken out in turn."""
        k, (s, q) = np.searchsorted(self.used, parameters), self.evidence
        share = self.influence[k] / self.covariance[k, k][:, None]
        return s + share * self.influence[k], q + share * self.mean[parameters][:, None]


def near_misses(posterior: Posterior, priors: UnknownPriors) -> Floats:
    """What each parameter's variance gains from the absent ones, by the odds that they are not."""
    (s, q), extra = posterior.evidence, np.zeros(len(posterior.b))
    gains, variances = gains_of(s, q, priors)
    squares = expit(gains / 2) * (posterior.variances == 0) * (q / (s + 1 / variances)) ** 2
    extra[posterior.used] = posterior.influence**2 @ squares
    return extra


def gains_of(s: Floats, q: Floats, priors: UnknownPriors) -> tuple[Floats, Floats]:
    """Net of the penalty, and the prior variance. That follows an error far beyond the usual."""
    s = s.clip(0.0)
    is_seen = s * priors.size**2 > _LEAST_INFORMATION
    is_clear = is_seen & (q**2 > _CLEAR_ERROR * s)
    size = is_clear * np.abs(q) / np.where(is_seen, s, 1.0)
    variances = np.clip(size, priors.size, priors.largest) ** 2
    gains = is_seen * q**2 / (s + 1 / variances) - np.log1p(variances * s)
    return gains - priors.penalty, variances
