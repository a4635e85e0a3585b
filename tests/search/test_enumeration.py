"""The search against dense algebra, and against the enumeration of every explanation."""

from functools import cache

import numpy as np
import pytest

from pp_robust_se.search.equations import equations_of
from pp_robust_se.search.posterior import doubts, posterior_of
from tests.linear_sites import Model, random_model, sites_of

SEEDS = range(40)


def _modes_of(model, present, rivals, k):
    modes, changed = present.copy(), rivals.modes[[k]].indices
    modes[model.sites.site_of(changed)] = changed
    return modes


@cache
def _searched(seed):
    model = random_model(seed)
    return model, model.settled(), model.enumerated()


@pytest.mark.parametrize("seed", range(10))
def test_each_rival_has_the_objective_and_the_state_of_its_own_dense_fit(seed):
    model, found, _ = _searched(seed)
    value, x, _ = model.dense_fit(found.modes)
    gain, _, effects = model.sparse_fit(found.modes)
    assert len(found.rivals.rise) > 0
    for k, rise in enumerate(found.rivals.rise):
        other_value, other_x, _ = model.dense_fit(_modes_of(model, found.modes, found.rivals, k))
        assert rise == pytest.approx(other_value - value, abs=1e-6)
        shift = gain.fit(found.rivals.shifts[[k]].toarray()[0] @ effects)
        assert x - shift[: len(x)] == pytest.approx(other_x, abs=1e-6)


def test_a_pass_lowers_the_objective_from_any_start():
    rng = np.random.default_rng(0)
    for model in map(random_model, SEEDS):
        start = model.sites.sound + (rng.random(len(model.sites.sound)) < 0.3)
        assert model.dense_fit(model.one_pass(start).modes)[0] <= model.dense_fit(start)[0]


def test_it_ends_at_the_likeliest_explanation():
    hits = [
        np.array_equal(found.modes, every[chances.argmax()])
        for _, found, (every, chances, *_) in map(_searched, SEEDS)
    ]
    assert np.mean(hits) >= 0.9


@pytest.mark.slow
def test_the_probabilities_are_near_those_of_the_enumeration():
    gaps = []
    for model, found, (every, chances, *_) in map(_searched, SEEDS):
        exact = np.bincount(every.ravel(), chances.repeat(every.shape[1]))
        ours = posterior_of(model.sites, found.modes, found.rivals).probability
        gaps.append(np.abs(ours - exact).max())
    assert np.median(gaps) < 0.03
    assert np.quantile(gaps, 0.9) < 0.2


def test_the_variance_is_near_the_mean_square_error_of_the_enumeration():
    ratios = []
    for model, found, (_, chances, states, variances) in map(_searched, SEEDS):
        _, x, variance = model.dense_fit(found.modes)
        gain, residual, effects = model.sparse_fit(found.modes)
        posterior = posterior_of(model.sites, found.modes, found.rivals)
        diagonal = equations_of(gain, residual, effects).diagonal
        for shift in doubts(model.sites, found.modes, diagonal, *posterior[:2]):
            variance = variance + gain.fit(shift @ effects)[: len(x)] ** 2
        ratios += [*np.sqrt(variance / (chances @ (variances + (states - x) ** 2)))]
    assert np.median(ratios) == pytest.approx(1, abs=0.05)
    assert np.mean(np.abs(np.log(ratios)) < np.log(1.3)) > 0.85


def _twins(groups=None):
    """One state is read five times. The first two readings are 30 too high."""
    listed = [[(8.0, [0], [30**2])] for _ in range(5)]
    return Model(
        np.ones((5, 1)), np.eye(5), np.array([30, 30, 0, 0, 0.0]), sites_of(listed, groups)
    )


def test_a_group_has_one_error_at_most():
    free, grouped = _twins(), _twins([0, 0, -1, -1, -1])
    assert list(free.settled().modes - free.sites.sound) == [1, 1, 0, 0, 0]
    assert (grouped.settled().modes - grouped.sites.sound)[:2].sum() <= 1


def test_a_barred_mode_is_a_rival_but_is_not_adopted():
    model = _twins()
    may_enter = np.arange(len(model.sites.cost)) != 1
    found = model.one_pass(model.sites.sound.copy(), may_enter)
    assert found.modes[0] == 0
    assert 1 in found.rivals.modes.indices


def test_one_named_error_replaces_the_many_readings_that_it_explains():
    rows, spoilt = 20, np.arange(20) < 6
    listed = [[(8.0, [0], [30**2])] for _ in range(rows)] + [[(12.0, [1], [0])]]
    A = np.column_stack([np.eye(rows), 25.0 * spoilt])
    model = Model(np.ones((rows, 1)), A, 25.0 * spoilt, sites_of(listed))
    found = model.one_pass(model.sites.sound + np.append(spoilt, 0))
    assert list(found.modes - model.sites.sound) == [0] * rows + [1]
