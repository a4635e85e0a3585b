"""Rivals: other explanations that the search has met, told as changes to the present one."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..arrays import Floats, Ints
from ..kernels import subkernel
from ..solver.by_reference import by_reference
from ..solver.sparse import from_layout, rows_of, stacked
from .moves import Block
from .sites import Sites

WINDOW = 13.0  # a rival whose objective is higher by more has odds below 1 in 600


class Rivals(NamedTuple):
    """One entry, or one row, for each rival.

    Attributes:
        seed: The site at which it was found.
        rise: How much higher its objective is.
        misfit: The part of that rise which comes from the residuals.
        modes: Rivals × modes, with a 1 for each mode that it has and the present one has not.
        shifts: Rivals × columns. To subtract A times this row from r gives the rival's fit.
    """

    seed: Ints
    rise: Floats
    misfit: Floats
    modes: sp.csr_array
    shifts: sp.csr_array

    def take(self, chosen: Ints) -> "Rivals":
        rows = rows_of(self.modes, chosen), rows_of(self.shifts, chosen)
        return Rivals(self.seed[chosen], self.rise[chosen], self.misfit[chosen], *rows)

    @classmethod
    def joined(cls, parts: Sequence["Rivals"]) -> "Rivals":
        """Return them all. Sites may have been added since the later parts were found."""
        seeds, rises, misfits, modes, shifts = zip(*parts, strict=True)
        arrays = np.concatenate(seeds), np.concatenate(rises), np.concatenate(misfits)
        return cls(*arrays, stacked([*modes]), stacked([*shifts]))


@by_reference
class Log(NamedTuple):
    """The arrays of `Rivals` while a kernel fills them. `filled[0]` counts the rivals so far."""

    filled: Ints
    seed: Ints
    rise: Floats
    misfit: Floats
    mode_start: Ints
    mode: Ints
    column_start: Ints
    column: Ints
    shift: Floats

    @classmethod
    def with_room(cls, rivals: int, columns: int) -> "Log":
        """Return room for so many rivals, which change so many columns between them."""
        mode_start, column_start = np.empty((2, rivals + 1), np.int64)
        mode_start[0] = column_start[0] = 0
        (rise, misfit), (mode, column) = np.empty((2, rivals)), np.empty((2, columns), np.int64)
        filled, seed = np.zeros(1, np.int64), np.empty(rivals, np.int64)
        shift = np.empty(columns)
        return cls(filled, seed, rise, misfit, mode_start, mode, column_start, column, shift)

    def rivals(self, sites: Sites) -> Rivals:
        count = int(self.filled[0])
        mode_start, column_start = self.mode_start[: count + 1], self.column_start[: count + 1]
        modes, columns = self.mode[: mode_start[-1]], self.column[: column_start[-1]]
        return Rivals(
            self.seed[:count],
            self.rise[:count],
            self.misfit[:count],
            from_layout(np.ones(len(modes)), modes, mode_start, len(sites.cost)),
            from_layout(self.shift[: len(columns)], columns, column_start, sites.column[-1]),
        )


@subkernel
def note(log: Log, sites: Sites, members: Ints, present: Block, other: Block, rise: float) -> None:
    """Log the `other` explanation of these sites, unless it is the present one."""
    k, local, misfit = log.filled[0], 0, 0.0
    modes, columns = log.mode_start[k], log.column_start[k]
    for member in range(len(members)):
        old, new = present.modes[member], other.modes[member]
        if new != old:
            log.mode[modes], modes = new, modes + 1
        first = sites.column[members[member]]
        for i in range(sites.column[members[member] + 1] - first):
            mean = sites.mean[sites.at[new] + i] - sites.mean[sites.at[old] + i]
            variance = sites.variance[sites.at[new] + i] - sites.variance[sites.at[old] + i]
            if mean != 0 or variance != 0:
                before, after = present.b[local], other.b[local]
                log.column[columns], log.shift[columns] = first + i, mean + variance * after
                misfit -= mean * (before + after) + variance * before * after
                columns += 1
            local += 1
    if modes > log.mode_start[k]:
        log.seed[k], log.rise[k], log.misfit[k], log.filled[0] = members[0], rise, misfit, k + 1
        log.mode_start[k + 1], log.column_start[k + 1] = modes, columns
