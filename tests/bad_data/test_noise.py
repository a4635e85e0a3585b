import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import norm

from pp_robust_se import estimate, simulate
from pp_robust_se.bad_data.noise import rough_noise
from tests import grids

pytestmark = pytest.mark.usefixtures("quiet")


@given(st.integers(0, 10**6), st.floats(0.5, 2.5), st.integers(10, 200), st.integers(0, 100))
def test_the_rough_noise_is_the_median_of_the_largest_residuals(seed, real, redundancy, states):
    r = real * np.random.default_rng(seed).standard_normal(redundancy + states)
    scale = np.median(np.sort(np.abs(r))[states:]) / norm.ppf(0.75)
    expected = scale if scale > max(1.25, 1 + 4.5 / redundancy**0.5) else 1.0
    assert rough_noise(r, redundancy) == pytest.approx(expected)


@pytest.mark.parametrize("kind", ["v", "p", "q"])
def test_the_noise_of_one_type_is_learnt_and_gives_the_estimate_of_its_true_std_dev(kind):
    net, told = (grids.snapshot("case118", "full")[0] for _ in range(2))
    net.measurement.loc[net.measurement.measurement_type == kind, "std_dev"] /= 3
    result = estimate(net)
    assert result.noise_scales.to_dict() == {"v": 1, "p": 1, "q": 1} | {
        kind: pytest.approx(3, 0.25)
    }
    assert (result.bad, grids.kinds_of(result)) == ([], ["noise"])
    assert estimate(told).noise_scale == 1
    assert grids.rmse(net) < 1.1 * grids.rmse(told)
    assert np.allclose(net.res_bus_std_est, told.res_bus_std_est, rtol=0.25)


@pytest.mark.usefixtures("quiet")
def test_a_few_noisy_voltmeters_get_their_own_scale_and_no_flags():
    scales, flags = [], []
    for seed in range(10):
        net = grids.shipped("create_cigre_network_mv")
        rows = simulate.readings(net)
        real = rows.assign(std_dev=rows.std_dev * np.where(rows.measurement_type == "v", 3, 1))
        net.measurement = rows.assign(value=simulate.add_noise(real, seed).value)
        result = estimate(net)
        scales, flags = [*scales, result.noise_scales], [*flags, len(result.bad)]
    assert np.median(scales, axis=0) == pytest.approx([3, 1, 1], rel=0.25)
    # Fifteen draws may also look like the declared noise with a few outliers, and then get flags.
    is_learnt = np.array(scales)[:, 0] > 1
    assert is_learnt.sum() >= 7
    assert not np.array(flags)[is_learnt].any()


@pytest.mark.parametrize(("noise", "is_told"), [(0.1, True), (1.0, False), (0.0, False)])
def test_the_report_says_when_std_dev_is_far_too_large(noise, is_told):
    result = estimate(grids.snapshot("case118", noise=noise)[0])
    assert ("will go unseen" in str(result).replace("\n ", "")) == is_told
    assert not result.findings


@pytest.mark.parametrize("grid", ["case_ieee30", "case118"])
def test_a_std_dev_that_is_far_too_small_throughout_is_rescaled(grid):
    net, planted = grids.snapshot(grid, share=0.02)
    net.measurement["std_dev"] *= 1e-4
    result = estimate(net)
    assert (grids.kinds_of(result), result.bad) == (["noise"], planted)
    assert grids.deviations(net) < 4.5
