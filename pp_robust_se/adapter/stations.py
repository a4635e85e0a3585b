"""The stations of a net, and the names of its places for a report."""

from collections.abc import Hashable
from functools import cache, partial

import numpy as np

from ..arrays import Ints
from ..report.series import Places
from .account import places_of
from .geometry import meter_buses, station_of_bus, substations
from .internals import Net
from .labels import name_of
from .table import Readings


def station_name(net: Net, station: Ints, number: int) -> str:
    """Return a station by its `substation` or, without one, by its first bus."""
    buses = np.flatnonzero(station == number)
    given = next((each for each in substations(net)[buses] if each), "")
    return f"station {given}" if given else name_of(net, "bus", net.bus.index[buses[0]])


def places_in(net: Net, readings: Readings) -> Places:
    station = station_of_bus(net)
    of_meter = station[meter_buses(net, readings)]
    named = cache(partial(station_name, net, station))

    def meter(row: Hashable) -> str:
        return places_of(net, readings, np.array([readings.index.get_loc(row)]))[0]

    return Places(
        partial(name_of, net), meter, lambda row: named(of_meter[readings.index.get_loc(row)])
    )
