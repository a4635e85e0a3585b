"""What the episodes of meter faults do to a snapshot's values."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..adapter.table import Readings
from ..arrays import Floats, Ints
from ..faults import causes
from ..model.rows import Kind


class Correction(NamedTuple):
    cause: int
    rows: tuple[int, ...]  # positions in net.measurement


def corrected(
    values: Floats, readings: Readings, corrections: Sequence[Correction]
) -> tuple[Floats, Ints]:
    """The right values, NaN where those are unknown, and the cause of each change or else −1.

    `values` is one snapshot, or time × reading.
    """
    right, cause = values.copy(), np.full(values.shape, -1, np.int8)
    for own_cause, own_rows in corrections:
        rows = np.array(own_rows)
        own = right[..., rows]
        if own_cause == causes.REVERSED:
            mended = np.where(readings.kind[rows] == Kind.IA, own + 180, -own)
        elif own_cause == causes.SWAPPED:
            scale = readings.scale[rows]
            mended = np.roll(own * scale, len(rows) // 2, axis=-1) / scale
        elif own_cause == causes.DEAD:
            mended = np.where(np.abs(own) < readings.std[rows], np.nan, own)
        else:
            mended = np.full(own.shape, np.nan)
        cause[..., rows] = np.where(np.isfinite(own) & (mended != own), own_cause, cause[..., rows])
        right[..., rows] = mended
    return right, cause
