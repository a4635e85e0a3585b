from itertools import combinations

import numpy as np
import pytest
import scipy.sparse as sp

from pp_robust_se.calibration.effects import SoFar, effects_of
from pp_robust_se.calibration.equations import Equations
from pp_robust_se.calibration.evidence import Posterior, UnknownPriors
from pp_robust_se.calibration.regions import LARGEST_WHOLE, regions_of
from pp_robust_se.calibration.sites import searched
from pp_robust_se.calibration.unknowns import Unknowns
from pp_robust_se.series.recording import Job, Recording
from pp_robust_se.series.workers import Workers
from tests import recordings


def cost(A, y, variances):
    covariance = np.eye(len(y)) + (A * variances) @ A.T
    return y @ np.linalg.solve(covariance, y) + np.linalg.slogdet(covariance)[1]


@pytest.mark.parametrize("seed", range(5))
def test_the_search_finds_the_best_of_all_subsets(seed):
    random = np.random.default_rng(seed)
    A = random.standard_normal((30, 9)) + 0.7 * random.standard_normal((30, 1))
    y = A[:, [1, 4]] @ [1.0, -1.2] + 0.1 * A[:, 8] + random.standard_normal(30)
    given, price = np.append(np.zeros(8), 0.01), np.append(np.full(8, 8.0), np.inf)
    found, _ = searched(
        A.T @ A, A.T @ y, given, UnknownPriors(np.ones(9), np.ones(9), price, np.arange(9))
    )
    subsets = [np.isin(range(9), own) for n in range(5) for own in combinations(range(8), n)]
    best = min(subsets, key=lambda own: cost(A, y, given + own) + 8.0 * own.sum())
    assert found.variances.tolist() == (given + best).tolist()


def test_s_and_q_give_the_change_in_evidence():
    random = np.random.default_rng(0)
    A, y, variances = (
        random.standard_normal((12, 4)),
        random.standard_normal(12),
        np.r_[1.0, 2, 0, 0],
    )
    s, q = Posterior(A.T @ A, A.T @ y, variances).evidence
    for k, own in enumerate(np.eye(4, dtype=bool)):
        change = cost(A, y, np.where(own, 0, variances)) - cost(A, y, np.where(own, 0.5, variances))
        assert q[k] ** 2 / (s[k] + 2) - np.log1p(s[k] / 2) == pytest.approx(change)


def test_small_errors_give_b_equal_to_n_times_those_errors():
    recorded = recordings.steady(snapshots=3)
    net, meters = recorded.net, len(recorded.net.measurement)
    random, std = np.random.default_rng(0), net.measurement.std_dev.to_numpy()
    offset, gain, length = (
        1e-4 * random.standard_normal(n) for n in (meters, meters, len(net.line))
    )
    gain *= recorded.exact.abs().min().to_numpy() > 10 * std
    net.line["length_km"] /= np.exp(length)
    values = recorded.exact * (1 + gain) + offset * std
    with Workers(1, False) as workers:
        recording = Recording.read(net, values, None, workers, {"zero_injection": "no_inj_bus"})
        unknowns = Unknowns.of(net, recording.readings)
        job = Job((), SoFar(np.zeros(meters), np.ones(meters), unknowns.elements, ()))
        sample = [own for _, own in recording.run(effects_of, range(3), lambda _: job, "")]
    equations = Equations(sample, sample[0].sums + sample[1].sums + sample[2].sums, 3)
    errors = np.concatenate([offset * std, gain, length, np.zeros(len(net.trafo))])
    subjects = np.arange(len(unknowns.buses))
    normal = equations.block(subjects, unknowns.quantities_of(subjects))[0]
    size = np.sqrt(normal.diagonal()) + 1e-9
    assert np.allclose(normal @ errors / size, equations.times(errors) / size, atol=1e-8)
    assert np.allclose(normal @ errors / size, equations.b / size, atol=2e-4)
    assert np.abs(equations.b / size).max() > 5e-3


def test_regions_cover_a_large_grid_once_and_stay_small():
    path = sp.diags_array(np.ones(59), offsets=1, shape=(60, 60))
    graph = sp.csr_array(sp.kronsum(path, path))
    buses = np.append(np.repeat(np.arange(3600), 4), np.arange(3600))
    regions = regions_of(graph, buses, 14400)
    cores = np.concatenate([region.subjects[region.is_core] for region in regions])
    assert sorted(cores) == list(range(len(buses)))
    assert max(len(region.subjects) for region in regions) < LARGEST_WHOLE
