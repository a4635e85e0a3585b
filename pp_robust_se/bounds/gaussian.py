"""What holds, with high probability, for a matrix H of independent standard normal entries.

Its range is *almost Euclidean* with constant α if α·√n·‖w‖₂ ≤ ‖w‖₁ for every w in it.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import erfc, erfcx

from ..arrays import Floats
from ..errors import OptionError
from .domain import Values, plain, together, within

_LARGEST_LEVEL = 60.0  # beyond it the normal tail underflows


def gaussian_width(alpha: ArrayLike) -> Values:
    """g(α): the unit vectors with ‖w‖₁ ≤ α·√n have a Gaussian width of at most g(α)·√n."""
    alpha = within("alpha", alpha, "[0, 1]")
    level = _level_where(_slope, alpha)
    return plain(np.where(alpha > 0, np.minimum(_width(level, alpha), 1.0), 0.0))


def almost_euclidean_constant(delta: ArrayLike) -> Values:
    """α*(δ): the α with g(α) = √(1 − δ), up to which the range is almost Euclidean as n grows."""
    delta = within("delta", delta, "(0, 1)")
    level = _level_where(lambda u: _width(u, _slope(u)), np.sqrt(1 - delta))
    return plain(_slope(level))


def escape_probability(n: ArrayLike, m: ArrayLike, alpha: ArrayLike) -> Values:
    """A lower bound on the chance that an n × m matrix has a range with this α, by Gordon's escape
    through a mesh. It is 0 where the theorem says nothing."""
    sizes = within("n", n, "[1, inf)"), within("m", m, "[1, inf)")
    rows, columns, width = together(*sizes, np.asarray(gaussian_width(alpha)))
    if np.any(columns >= rows):
        raise OptionError("m must be below n: there must be more readings than states.")
    room = np.sqrt(rows - columns)
    margin = np.maximum(room - 1 / (2 * room) - width * np.sqrt(rows), 0.0)
    return plain(np.maximum(1 - 3.5 * np.exp(-(margin**2) / 18), 0.0))


def smallest_singular_value(delta: ArrayLike) -> Values:
    """The limit of σ_min/√n, which is 1 − √δ."""
    return plain(1 - np.sqrt(within("delta", delta, "[0, 1]")))


def _width(level: Floats, alpha: Floats) -> Floats:
    """√E[(|h| − u)₊²] + α·u, which bounds the width at every level u ≥ 0 and is convex in u."""
    tail = (level**2 + 1) * erfc(level / np.sqrt(2))
    tail -= np.sqrt(2 / np.pi) * level * np.exp(-(level**2) / 2)
    return np.sqrt(np.maximum(tail, 0.0)) + alpha * level


def _slope(level: Floats) -> Floats:
    """The α for which this level is the best one: E[(|h| − u)₊] / √E[(|h| − u)₊²]."""
    scaled_tail = erfcx(level / np.sqrt(2))  # with exp(−u²/2) taken out of both moments
    first = np.sqrt(2 / np.pi) - level * scaled_tail
    return first / np.sqrt(scaled_tail - level * first) * np.exp(-(level**2) / 4)


def _level_where(falling: Callable[[Floats], Floats], target: Floats) -> Floats:
    """Bisection, on whole arrays."""
    low, high = np.zeros(np.shape(target)), np.full(np.shape(target), _LARGEST_LEVEL)
    for _ in range(64):
        middle = (low + high) / 2
        beyond = falling(middle) > target
        low, high = np.where(beyond, middle, low), np.where(beyond, high, middle)
    return low
