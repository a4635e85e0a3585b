from itertools import combinations

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

from pp_robust_se import GridError, OptionError, estimate
from pp_robust_se.bounds import balance, certify
from pp_robust_se.linear import decode
from tests import grids

seeds = st.integers(0, 10**6)


@given(seeds, st.integers(1, 3))
def test_the_constants_never_exceed_the_exact_ones(seed, bad):
    H = np.random.default_rng(seed).standard_normal((9, 3))
    # Both extremes lie at corners of the ℓ1 ball in the range, where two entries are zero.
    corners = np.abs(
        [H @ scipy.linalg.null_space(H[[i, j]])[:, 0] for i, j in combinations(range(9), 2)]
    )
    alpha = np.min(corners.sum(axis=1) / (3 * np.linalg.norm(corners, axis=1)))
    c = 1 / np.max(corners[:, :bad].sum(axis=1) / corners[:, bad:].sum(axis=1))
    certificate = certify(H, range(bad))
    assert 0 < certificate.alpha <= alpha
    assert 0 < certificate.c <= c
    assert certificate.guaranteed == (certificate.c > 1)


@given(seeds, st.floats(1, 1e6))
def test_the_real_error_never_exceeds_the_bound(seed, size):
    random = np.random.default_rng(seed)
    H, x, noise = (random.standard_normal(shape) for shape in ((60, 5), 5, 60))
    y = H @ x + 0.01 * noise + size * (np.arange(60) < 3)
    eps = 0.01 * np.linalg.norm(noise)
    certificate = certify(sp.csr_array(H), np.arange(60) < 3, eps)
    assert certificate
    assert np.linalg.norm(decode(H, y, eps=eps).x - x) <= certificate.error_bound


def test_the_linear_programme_turns_a_no_into_a_yes():
    column = np.array([4.0, 3, 1, 1, 1])  # the exact C is 6/4; the pseudo-inverse proves only 1
    certificate = certify(column[:, None], [0])
    assert "linear programme" in certificate.reason
    assert certificate.c == pytest.approx(1.5)


def test_a_critical_reading_cannot_be_certified():
    certificate = certify([[1, 0], [1, 0], [1, 0], [0, 1]], [3])
    assert not certificate
    assert certificate.error_bound == np.inf
    assert "cannot be certified" in str(certificate)


@pytest.mark.parametrize("grid", ["case30", "create_cigre_network_mv"])
def test_an_estimated_net_is_certified_for_its_flags(grid):
    net, _ = grids.snapshot(grid, "full")
    with pytest.raises(GridError, match="estimate"):
        certify(net)
    row = grids.rows(net, "v", "bus", 5)
    net.measurement.loc[row, "value"] += 0.1
    assert estimate(net).bad == row
    certificate = certify(net)
    assert certificate
    assert certificate == certify(net, row)
    assert certificate.c < certify(net, []).c
    assert np.linalg.norm(grids.errors(net)) < certificate.error_bound


def test_a_certificate_says_first_that_it_is_no_test_of_the_estimate():
    net, other = grids.metered(grids.radial()), grids.radial()
    other.load.loc[3, "p_mw"] *= 5
    net.measurement = grids.metered(other).measurement  # bad readings that all agree
    assert estimate(net).bad == []
    assert grids.deviations(net) > 6
    certificate = certify(net)
    assert certificate
    assert "for the true errors. It is no test of whether the estimate" in certificate.premise
    assert " ".join(str(certificate).split()).startswith(certificate.premise)
    assert repr(certificate).startswith(f"Certificate(premise={certificate.premise!r}")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((sp.eye_array(2000),), "too large"),
        ((np.eye(3), [5]), "row 5"),
        ((np.eye(3), [True]), "mask"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(OptionError, match=message):
        certify(*arguments)


def test_the_work_is_bounded_and_no_clock_is_consulted(monkeypatch):
    calls, linprog = [], balance.linprog

    def recorded(cost, **problem):
        calls.append((len(cost), problem["options"]))
        return linprog(cost, **problem)

    monkeypatch.setattr(balance, "linprog", recorded)
    monkeypatch.setattr(balance, "LP_UNKNOWNS", 2000)
    assert not certify(np.random.default_rng(0).standard_normal((100, 30)), range(30))
    assert calls == [(2 * 30 * 60 + 1, {"maxiter": balance.LP_ITERATIONS})]
