"""What the branches and shunts are in the net's own terms, and how they can be set."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
import scipy.sparse as sp

from ..arrays import Complexes, Floats, Ints, Texts


class TapChanger(NamedTuple):
    table: str
    position: int  # in that table
    column: str  # tap_pos or tap2_pos
    branches: Ints
    present: float
    lowest: float
    highest: float
    is_tabular: bool  # a table gives each position its own ratio

    @property
    def steps(self) -> tuple[float, float]:
        """How far it can move down and up from its present position."""
        return self.lowest - self.present, self.highest - self.present

    @property
    def one_step(self) -> int:
        """A step that it can make from its present position."""
        return 1 if self.present + 1 <= self.highest else -1


class Taps(Protocol):
    def changers(self, branches: Ints) -> list[TapChanger]:
        """Those that act on any of these branches."""

    def admittance(self, changer: TapChanger, tap_pos: float) -> Complexes:
        """The two-ports of its branches at this position."""

    def ratios(self, changer: TapChanger, steps: Ints | Floats) -> Floats:
        """Return steps × its branches × 3: the ideal ratios that stand for so many steps more.

        They are the log magnitude at the first side and at the second, and the angle at the first.
        """

    def ignored(self, branches: Ints) -> list[tuple[Ints, Floats]]:
        """Return the transformers here whose tap_pos has no effect for want of a changer type.

        Each comes as its branches, and the three ratios on each that its position would give.
        """


@dataclass(frozen=True)
class Equipment:
    """One entry for each branch. The windings of a trafo3w share their element."""

    table: Texts
    element: Ints
    buses: Ints  # branches × 2, of lines and transformers; −1 for a star point or any other
    taps: Taps
    free_taps: Ints  # the branches whose taps have no telemetry

    @cached_property
    def transformers(self) -> Ints:
        """The branches that are their windings."""
        return np.flatnonzero((self.table == "trafo") | (self.table == "trafo3w"))

    def branches_of_all(self, elements: Iterable[tuple[str, int]]) -> Ints:
        """Return the branches of these elements, each given by its table and its index."""
        branches = (self.branches_of(*each) for each in elements)
        return np.concatenate([np.zeros(0, np.int64), *branches])

    def branches_of(self, table: str, element: int) -> Ints:
        branches = np.flatnonzero(self.element == element)
        return branches[self.table[branches] == table]

    def of(self, branch: int) -> tuple[str, int]:
        return str(self.table[branch]), int(self.element[branch])


@dataclass(frozen=True)
class Shunts:
    """One entry for each shunt at an energised bus, also if it is switched off."""

    element: Ints
    nodes: Ints  # shunts × phases
    admittance: Complexes  # of one step
    step: Floats  # how many are in
    max_step: Floats
    seen: sp.csr_array  # shunts × rows: the share of its current that each row sees
