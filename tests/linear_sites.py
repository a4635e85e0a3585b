"""Small linear models with sites, and their posterior by dense algebra and plain enumeration."""

import itertools
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from pp_robust_se.search.equations import equations_of
from pp_robust_se.search.regions import Places
from pp_robust_se.search.search import search
from pp_robust_se.search.sites import Sites
from pp_robust_se.solver.gain import Gain
from pp_robust_se.solver.jacobian import Jacobian


def sites_of(listed, groups=None):
    """Each site is a list of (cost, means, variances), without its sound mode."""
    listed = [[(0.0, 0 * np.array(e[0][1]), 0 * np.array(e[0][2])), *e] for e in listed]
    costs, means, variances = zip(*(mode for each in listed for mode in each), strict=True)
    starts = [
        np.cumsum([0, *sizes])
        for sizes in ([len(e[0][1]) for e in listed], map(len, listed), map(len, means))
    ]
    group = np.full(len(listed), -1) if groups is None else np.array(groups)
    flat = (np.concatenate(each).astype(float) for each in (means, variances))
    costs, family = np.array(costs, float), np.zeros(len(listed), np.int64)
    return Sites(starts[0], starts[1], starts[2][:-1], *flat, costs, group, family)


@dataclass
class Model:
    H: np.ndarray
    A: np.ndarray
    r: np.ndarray
    sites: Sites

    def dense_fit(self, modes):
        """The objective, x, and the variance of x, with θ as a part of the noise."""
        mean, variance = self.sites.priors(np.array(modes))
        covariance = np.eye(len(self.r)) + self.A * variance @ self.A.T
        weight, r = np.linalg.inv(covariance), self.r - self.A @ mean
        gain = self.H.T @ weight @ self.H
        x = np.linalg.solve(gain, self.H.T @ weight @ r)
        left = r - self.H @ x
        value = left @ weight @ left + self.sites.cost[list(modes)].sum()
        value += np.linalg.slogdet(covariance)[1] + np.linalg.slogdet(gain)[1]
        return value, x, np.linalg.inv(gain).diagonal()

    def enumerated(self):
        """Every explanation, with its probability, its x and its variance."""
        ranges = itertools.starmap(range, itertools.pairwise(self.sites.mode))
        every = np.array([*itertools.product(*ranges)])
        values, x, variances = map(np.array, zip(*map(self.dense_fit, every), strict=True))
        odds = np.exp((values.min() - values) / 2)
        return every, odds / odds.sum(), x, variances

    def sparse_fit(self, modes):
        """The gain, the residual and the effects, with each free value as a further state."""
        mean, variance = self.sites.priors(modes)
        free, states = np.flatnonzero(variance), self.H.shape[1]
        root = np.sqrt(variance[free])
        H = np.block(
            [[self.H, self.A[:, free] * root], [np.zeros((len(free), states)), np.eye(len(free))]]
        )
        A = np.vstack([self.A * (variance == 0), np.zeros((len(free), len(mean)))])
        A[len(self.r) + np.arange(len(free)), free] = -1 / root
        jacobian = Jacobian.from_matrix(H)
        gain = Gain(jacobian, np.ones(len(H)), np.arange(jacobian.shape[1]) >= H.shape[1])
        r = np.pad(self.r - self.A @ mean, (0, len(free)))
        return gain, gain.unexplained(r, 1), sp.csr_array(A.T)

    def one_pass(self, modes, may_enter=None):
        count = len(modes)
        places = Places.on(sp.csr_array(np.ones((count, count))), np.arange(count))
        may_enter = np.ones(len(self.sites.cost), bool) if may_enter is None else may_enter
        return search(equations_of(*self.sparse_fit(modes)), self.sites, places, modes, may_enter)

    def settled(self):
        """The last pass of a search that starts with nothing wrong."""
        modes = self.sites.sound.copy()
        for _ in range(10):
            found = self.one_pass(modes)
            if np.array_equal(found.modes, modes):
                return found
            modes = found.modes
        raise AssertionError("the search does not settle")


def random_model(seed, rows=7, states=2):
    """Each row may be bad, the first two may be off by a known amount, and all by a free pair."""
    rng = np.random.default_rng(seed)
    H = rng.standard_normal((rows, states)) * (rng.random((rows, states)) < 0.7)
    H[:, 0] += ~H.any(axis=1)
    known, pair = np.zeros((rows, 1)), rng.standard_normal((rows, 2))
    known[:2, 0] = rng.uniform(8, 15, 2)
    A = np.hstack([np.eye(rows), known, pair])
    listed = [[(8.0, [0], [20**2])] for _ in range(rows)]
    listed += [[(9.0, [1], [0]), (10.0, [-1], [0])]]
    listed += [[(10.0, [0, 0], [10**2, 10**2]), (9.0, [5, 0], [3**2, 0])]]
    sites = sites_of(listed)
    modes = sites.sound.copy()
    modes[rng.choice(len(modes), rng.integers(1, 3), replace=False)] += 1
    mean, variance = sites.priors(modes)
    theta = mean + np.sqrt(variance) * rng.standard_normal(len(mean))
    return Model(
        H, A, H @ rng.standard_normal(states) + A @ theta + rng.standard_normal(rows), sites
    )
