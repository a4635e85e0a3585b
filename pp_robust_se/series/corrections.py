"""What the known errors of the meters do to the values of a series."""

from collections.abc import Iterable

import numpy as np

from ..adapter.table import Readings
from ..arrays import Floats, Ints
from ..hypotheses.devices import MeterError
from ..hypotheses.hypothesis import Hypothesis


def corrected(
    values: Floats, readings: Readings, known: Iterable[Hypothesis]
) -> tuple[Floats, Ints]:
    """Return the right values, NaN where those are unknown, and the cause of each change or −1.

    `values` is one snapshot, or time × reading.
    """
    right, cause = values.copy(), np.full(values.shape, -1, np.int8)
    for error in (each for each in known if isinstance(each, MeterError)):
        rows = np.array(error.readings)
        scale = readings.scale[rows]
        read = right[..., rows] * scale
        restored = error.restored(read, readings.kind[rows], readings.std[rows] * scale)
        cause[..., rows] = np.where(
            np.isfinite(read) & (restored != read), error.cause, cause[..., rows]
        )
        right[..., rows] = np.where(restored == read, right[..., rows], restored / scale)
    return right, cause
