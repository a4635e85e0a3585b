"""Overloads and voltage violations, in one snapshot and along a series."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from .document import Section
from .words import amount, chance, counted, period

_LIKELY = 0.5  # the chance from which a report names a violation
_TITLE, _REST = "Limits that are broken", "the result's `violations`"
_MOST_OF_A_SNAPSHOT = 10

Namer = Callable[[str, int], str]


class Violation(NamedTuple):
    """One row of a result's `violations`."""

    element_type: str
    element: int
    quantity: str
    value: float
    std: float
    limit: float
    probability: float

    @property
    def is_likely(self) -> bool:
        """One whose chance is not known is listed only if its value is beyond the limit."""
        return not self.probability < _LIKELY

    @property
    def excess(self) -> float:
        return abs(self.value / (self.limit or 1) - 1)

    def cells(self) -> tuple[str, str, str, str]:
        """Return what it is, its value, its limit and its chance."""
        what, unit = ("voltage", "pu") if self.element_type == "bus" else ("loading", "%")
        _, *phase, _ = self.quantity.split("_")
        what += f" of phase {phase[0]}" if phase else ""
        value = amount(self.value, unit, self.std)
        if np.isinf(self.value):
            value = "infinite, as its rating is zero (give it a rating, or NaN for none)"
        return what, value, f"{self.limit:.4g} {unit}", chance(self.probability)


def of_snapshot(violations: Sequence[Violation], name: Namer) -> Section:
    likely = sorted((each for each in violations if each.is_likely), key=_urgency)
    rows = [(name(*each[:2]), *each.cells()) for each in likely[:_MOST_OF_A_SNAPSHOT]]
    columns = "Element", "Quantity", "Value", "Limit", "Probability"
    sentence = "{0}: the {1} is {2}, and the limit is {3}. Probability: {4}."
    return Section(_TITLE, columns, sentence, rows, _REST, len(likely) - len(rows))


def of_series(
    violations: Mapping[int, Sequence[Violation]],
    times: pd.Index,
    name: Namer,
    adjoining: Mapping[int, int],
) -> Section:
    """Each row is one limit from its start to its end. Buses share their rows if they have
    the same number in `adjoining`, as those along one feeder do."""
    by_place = defaultdict[tuple, dict[int, list[Violation]]](lambda: defaultdict(list))
    for time in sorted(violations):
        for each in violations[time]:
            place = adjoining.get(each.element) if each.element_type == "bus" else each.element
            by_place[each.element_type, place, each.quantity, each.limit][time].append(each)
    runs = [run for by_time in by_place.values() for run in _runs(by_time)]
    peaks = [max((each for _, each in run), key=lambda each: each.excess) for run in runs]
    rows = []
    for peak, run in sorted(zip(peaks, runs, strict=True), key=lambda pair: _urgency(pair[0])):
        where, others = name(*peak[:2]), len({each.element for _, each in run}) - 1
        where += f", and {counted(others, 'more bus', 'more buses')} nearby" if others else ""
        what, value, limit, _ = peak.cells()
        when = period(times[run[0][0]], times[run[-1][0]])
        likeliest = max(v.probability for _, v in run)
        rows.append((where, what, when, value, limit, chance(likeliest)))
    columns = "Element", "Quantity", "When", "Peak", "Limit", "Probability"
    sentence = "{0}: the {1} was beyond its limit of {4} {2}, with a peak of {3}. Probability: {5}."
    return Section(_TITLE, columns, sentence, rows, _REST)


def _runs(by_time: Mapping[int, Sequence[Violation]]) -> Iterator[list[tuple[int, Violation]]]:
    """Yield the likely violations of each stretch. One that is merely possible does not end it."""
    times = np.array([*by_time])
    for stretch in np.split(times, np.flatnonzero(np.diff(times) > 1) + 1):
        if run := [
            (time, each) for time in stretch.tolist() for each in by_time[time] if each.is_likely
        ]:
            yield run


def _urgency(violation: Violation) -> tuple[bool, float]:
    """Overloads come before voltages, and the furthest beyond its limit comes first."""
    return violation.element_type == "bus", -violation.excess
