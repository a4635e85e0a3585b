"""The single-phase meters among the readings, and a net in which they are on other phases."""

import copy
from dataclasses import replace

import numpy as np
import pandas as pd

from ...arrays import Ints
from ...model.origin import SinglePhaseMeters
from ...model.quantities import is_voltage
from ...model.sequences import PHASES
from ..geometry import meter_buses
from ..internals import Net
from ..table import TABLES, UNKNOWN_PHASE, Readings
from .network import ASYMMETRIC

_POWERS = ("p", "mw"), ("q", "mvar")


def single_phase_meters(net: Net, readings: Readings) -> SinglePhaseMeters:
    """Return those that read a customer or a bus on one phase, and all whose phase is unknown.

    A voltmeter belongs to the one customer's meter at its bus that has its label.
    """
    is_customer = np.isin(readings.table, [TABLES.index(name) for name in ("bus", *ASYMMETRIC)])
    has_phase = (readings.label >= 0) & ~readings.is_between_phases
    columns = {"label": readings.label, "is_voltage": is_voltage(readings.kind)}
    columns |= {"table": readings.table, "position": readings.position, "side": readings.side}
    rows = pd.DataFrame(columns).assign(bus=meter_buses(net, readings))
    place = rows.groupby(["is_voltage", "table", "position", "side"])
    twin = rows.assign(kind=readings.kind).groupby([place.ngroup(), "label", "kind"]).cumcount()
    rows["meter"] = rows.groupby([place.ngroup(), "label", twin]).ngroup()
    is_alone = is_customer & has_phase & (place.label.transform("nunique") == 1)
    is_single = (is_alone | (rows.label == UNKNOWN_PHASE)).to_numpy(copy=True)

    powers = rows[is_single & is_customer & ~rows.is_voltage].drop_duplicates("meter")
    owners = powers.drop_duplicates(["bus", "label"], keep=False).set_index(["bus", "label"]).meter
    owner = owners.reindex(pd.MultiIndex.from_frame(rows[["bus", "label"]])).to_numpy()
    has_twin = twin.groupby(place.ngroup()).transform("max").to_numpy() > 0
    joins = rows.is_voltage.to_numpy() & np.isfinite(owner) & ~has_twin
    joins &= (
        is_single
        | (place.label.transform("nunique") <= rows.bus.map(powers.bus.value_counts())).to_numpy()
    )
    number, is_single = np.where(joins, owner, rows.meter), is_single | joins

    meter = np.full(len(rows), -1)
    meter[is_single] = np.unique(number[is_single], return_inverse=True)[1]
    by_meter = np.lexsort((rows.is_voltage, meter))[np.sum(meter < 0) :]
    first = by_meter[np.diff(meter[by_meter], prepend=-1) > 0]  # its power, if it has one
    recorded = np.where(readings.label[first] == UNKNOWN_PHASE, -1, readings.label[first])
    return SinglePhaseMeters(meter, first, recorded, readings.phase[first])


def relabelled(net: Net, readings: Readings, phases: Ints) -> tuple[Net, Readings]:
    """Return copies in which each reading, and its single-phase load, has this phase."""
    net, buses = copy.copy(net), meter_buses(net, readings)
    is_moved = (phases != readings.phase) | (readings.label == UNKNOWN_PHASE)
    is_moved &= ~is_voltage(readings.kind)
    for name in (name for name in ASYMMETRIC if len(net[name])):
        table, phase = net[name].copy(), np.full(len(net[name]), -1)
        of_bus = dict(
            zip(
                buses[is_moved & readings.on("bus")],
                phases[is_moved & readings.on("bus")],
                strict=True,
            )
        )
        alone = ~table.bus.duplicated(keep=False).to_numpy()
        phase[alone] = [of_bus.get(bus, -1) for bus in net.bus.index.get_indexer(table.bus[alone])]
        phase[readings.position[is_moved & readings.on(name)]] = phases[
            is_moved & readings.on(name)
        ]
        columns = [[f"{kind}_{each}_{unit}" for each in PHASES] for kind, unit in _POWERS]
        powers = np.array([table[each].to_numpy(float) for each in columns])
        moves = (phase >= 0) & ((powers != 0).any(axis=0).sum(axis=1) == 1)
        powers[:, moves] = powers[:, moves].sum(axis=2, keepdims=True) * np.eye(3)[phase[moves]]
        table[columns[0]], table[columns[1]] = powers
        net[name] = table
    return net, replace(readings, phase=phases)
