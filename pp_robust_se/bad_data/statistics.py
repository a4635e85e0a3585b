"""The two classical tests for bad data."""

from scipy.special import chdtrc, ndtri

from ..priors import PRIORS


def automatic_threshold(readings: int) -> float:
    """Return the normalised residual that the largest of so many good readings seldom exceeds."""
    return float(-ndtri(PRIORS.false_alarm / 2 / max(readings, 1)))


def fails_chi2_test(squares: float, freedom: int, false_alarm: float) -> bool:
    """Return whether noise alone gives this Σ r² with a chance below `false_alarm`."""
    return freedom > 0 and bool(chdtrc(freedom, squares) < false_alarm)
