"""The quantities that a calibration learns, and the errors that may account for them.

The *quantities* are each reading's offset, each reading's gain less 1, and the log of the factor on
each element's impedance, in this order. A *parameter* is one possible error: it moves one quantity,
or the gains of a whole device.
"""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np
import pandas as pd
import scipy.sparse as sp

from ..adapter.geometry import meter_buses
from ..adapter.internals import BUS_COLUMNS, Net
from ..adapter.table import Readings
from ..arrays import Floats, Ints
from ..model.quantities import Kind, is_flow
from ..priors import PRIORS
from ..solver.sparse import selection
from .evidence import UnknownPriors

_USUAL_GAIN_ERROR = 0.2  # a wrong ratio of a current transformer
_USUAL_OFFSET = 5.0  # std_dev
_LARGEST_OFFSET = 50.0  # std_dev; a voltmeter that is off by more has another unit
_RARE_ERROR_PENALTY = 4.0  # for a gain on P or Q alone, their offset, or one impedance
_BRANCHES = ("line", "trafo", "trafo3w", "impedance")


class Sort(IntEnum):
    OFFSET = 0
    GAIN = 1
    DEVICE_GAIN = 2
    WRONG_IMPEDANCE = 3
    TOLERANCE = 4  # the small error that every impedance has


@dataclass(frozen=True)
class Unknowns:
    meters: int
    elements: pd.MultiIndex  # (table, element) of the branches
    buses: Ints  # by position in net.bus: where each reading is, and then each element
    sort: Ints  # by parameter, like all that follow
    subject: Ints  # the first of its readings, or its element after all readings
    moves: sp.csr_array  # parameters × quantities
    priors: UnknownPriors  # with penalties beyond that of the likeliest error

    @classmethod
    def of(cls, net: Net, readings: Readings) -> "Unknowns":
        count, kind, device = len(readings.kind), readings.kind, readings.devices
        elements = pd.MultiIndex.from_tuples(
            [(table, element) for table in _BRANCHES for element in net[table].index],
            names=["element_type", "element"],
        )
        firsts = np.concatenate([net[table][BUS_COLUMNS[table][0]] for table in _BRANCHES])
        buses = np.append(meter_buses(net, readings), net.bus.index.get_indexer(firsts))
        branches, width = count + np.arange(len(elements)), 2 * count + len(elements)
        is_meter = ~readings.is_pseudo & np.isfinite(readings.std) & (readings.std > 0)
        offsets, flows = np.flatnonzero(is_meter), np.flatnonzero(is_meter & is_flow(kind))
        gains = np.flatnonzero(is_meter & (is_flow(kind) | (kind == Kind.V)))
        _, first, member, size = np.unique(device[flows], True, True, True)
        together = selection(member, len(first)).T @ selection(count + flows, width)
        lone = np.isin(gains, flows[first[size == 1]])
        subjects = [offsets, gains, flows[first[size > 1]], branches, branches]
        moves = [selection(q, width) for q in (offsets, count + gains, count + branches)]
        penalties = [
            _RARE_ERROR_PENALTY * is_flow(kind[offsets]),
            _RARE_ERROR_PENALTY * np.where(kind[gains] == Kind.V, 2, ~lone),
            *([0.0, _RARE_ERROR_PENALTY, np.inf]),
        ]
        sizes = [_USUAL_OFFSET * readings.std[offsets], *[_USUAL_GAIN_ERROR] * 2]
        sizes += [PRIORS.log_factor] * 2

        # Only a gain can be far beyond its usual size, as in a wrong unit.
        largest = [_LARGEST_OFFSET * readings.std[offsets], np.inf, np.inf, *sizes[3:]]

        def joined(by_sort: list) -> Floats:
            return np.concatenate(
                [np.full(len(s), setting) for s, setting in zip(subjects, by_sort, strict=True)]
            )

        subject = np.concatenate(subjects)
        return cls(
            meters=count,
            elements=elements,
            buses=buses,
            sort=np.repeat([*Sort], [*map(len, subjects)]),
            subject=subject,
            moves=sp.vstack([*moves[:2], together.tocsr()[size > 1], moves[2], moves[2]], "csr"),
            priors=UnknownPriors(
                joined(sizes),
                joined(largest),
                joined(penalties),
                np.append(device, branches)[subject],
            ),
        )

    def quantities_of(self, subjects: Ints) -> Ints:
        """In their order, for sorted subjects."""
        meters = subjects[subjects < self.meters]
        return np.concatenate([meters, self.meters + subjects])

    def split(self, quantities: Floats) -> list[Floats]:
        """Offsets, gains and impedances."""
        return np.split(quantities, [self.meters, 2 * self.meters])
