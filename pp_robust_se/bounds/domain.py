"""Arguments in and results out, for formulas that take scalars or arrays."""

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Floats
from ..errors import OptionError
from ..solver.inputs import real_array

Values = float | Floats


def within(name: str, given: ArrayLike, interval: str) -> Floats:
    """`given` as an array, if all of it lies in an interval written like "(0, 1]"."""
    values = real_array(name, given)
    low, high = (float(end) for end in interval[1:-1].split(","))
    above = values >= low if interval[0] == "[" else values > low
    below = values <= high if interval[-1] == "]" else values < high
    if not np.all(above & below):
        raise OptionError(
            f"{name} must lie in {interval}, and {values[~(above & below)][0]} does not."
        )
    return values


def together(*arguments: Floats) -> tuple[Floats, ...]:
    try:
        return tuple(np.broadcast_arrays(*arguments))
    except ValueError as error:
        shapes = " and ".join(str(argument.shape) for argument in arguments)
        raise OptionError(f"Arguments of shapes {shapes} do not broadcast together.") from error


def plain(values: Floats) -> Values:
    return float(values) if np.ndim(values) == 0 else values
