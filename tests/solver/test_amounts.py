import numpy as np
import pytest

from pp_robust_se.solver.amounts import fit_amounts


@pytest.mark.parametrize("layers", [1, 2, 3])
@pytest.mark.parametrize("is_known", [False, True])
def test_amounts_and_savings_are_those_of_least_squares(layers, is_known):
    rng = np.random.default_rng(layers)
    (left, taken), r = rng.normal(size=(2, 5, 7, layers)), rng.normal(size=(5, 7))
    normal, by_state = (np.einsum("fri,frj->fij", own, own) for own in (left, taken))
    b = np.einsum("fri,fr->fi", left, r)
    amounts, savings, shifts = fit_amounts(b, normal, normal + by_state, is_known)
    for k in range(5):
        right = np.ones(layers) if is_known else np.linalg.lstsq(left[k], r[k], rcond=None)[0]
        assert amounts[k] == pytest.approx(right)
        assert savings[k] == pytest.approx(np.sum(r[k] ** 2 - (r[k] - left[k] @ right) ** 2))
        assert shifts[k] == pytest.approx(np.sum((taken[k] @ right) ** 2))
