"""The χ² test: whether the residuals, taken together, are too large for their std_dev."""

from scipy.special import chdtrc


def fails_chi2_test(squares: float, freedom: int, false_alarm: float) -> bool:
    """Whether noise alone gives this Σ r² with a chance below `false_alarm`."""
    return freedom > 0 and bool(chdtrc(freedom, squares) < false_alarm)
