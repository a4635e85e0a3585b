"""The reports on the meters themselves: a calibration, and what the meters can see."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import pandas as pd

from ..errors import listing
from .document import Document, Section
from .limits import Namer
from .series import Places, of_meters, of_model
from .words import amount, counted

_MOST_NAMED = 200  # rows whose names are looked up; no report shows more
_FAULTS = {
    "erratic": "is wrong most of the time, and no gain or offset corrects it",
    "intermittent": "is wrong at times",
    "changed": "had a gain or an offset for a part of the time",
    "frozen": "stayed frozen at one value for a time",
    "dead": "read zero for a time",
    "swapped": "had its bay swapped with another",
    "polarity": "had a reversed sign for a time",
    "phase": "is on another phase than its label says",
}


def of_calibration(
    meters: pd.DataFrame,
    branches: pd.DataFrame,
    events: pd.DataFrame,
    snapshots: int,
    places: Places,
    unit_of: Callable[[Hashable], tuple[float, str]],
) -> Document:
    """`unit_of` gives a meter's factor to pandapower's unit, and that unit."""
    faulty, changed = meters[meters.fault != ""], branches[branches.factor != 1]
    headline = (
        f"{len(faulty)} of {counted(len(meters), 'meter')} faulty, and {len(changed)} of "
        f"{counted(len(branches), 'impedance')} corrected, from {counted(snapshots, 'snapshot')}. "
        f"The readings cannot judge {counted((~meters.determined).sum(), 'meter')} and "
        f"{counted((~branches.determined).sum(), 'impedance')}."
    )
    if (branches.fault != "").any() or (meters.fault == "gain").any():
        headline += " If all the meters of a line are off by one factor, that fits like a wrong "
        headline += "impedance, and the other way round."
    faults = [(places.meter(m.Index), _fault(m, *unit_of(m.Index))) for m in faulty.itertuples()]
    changed = changed.iloc[(-(changed.factor - 1).abs() / changed.factor_std).argsort()]
    factors = [
        (places.element(b.element_type, b.element), f"{b.factor:.3g} ± {b.factor_std:.2g}")
        for b in changed[:_MOST_NAMED].itertuples()
    ]
    sections = [
        Section(
            "Faulty meters", ("Meter", "Fault"), "{0}: it {1}.", faults, "the result's `meters`"
        ),
        Section(
            "Corrected impedances",
            ("Element", "Real impedance over the net's"),
            "{0}: its impedance is {1} times what the net says.",
            factors,
            "the result's `branches`",
            len(changed) - len(factors),
        ),
        of_model(events, snapshots, places.element),
        of_meters(events, places),
    ]
    return Document("Calibration", headline, sections)


def _fault(meter: Any, scale: float, unit: str) -> str:
    said = []
    if meter.gain != 1:
        said += [f"reads {meter.gain:.4g} times the true value"]
    if meter.offset != 0:
        side = "high" if meter.offset * scale > 0 else "low"
        said += [f"reads {amount(abs(meter.offset * scale), unit)} too {side}"]
    if meter.fault == "noise":
        said += [f"has a real std_dev of {amount(meter.std_dev * scale, unit)}"]
    if meter.fault in _FAULTS and not (meter.fault == "polarity" and meter.gain < 0):
        said += [_FAULTS[meter.fault]]
    return ", and ".join(said)


def of_observability(
    unobservable: Sequence[int],
    islands: int,
    critical: Sequence[Hashable],
    suggested: pd.DataFrame,
    places: Places,
) -> Document:
    headline = "The grid is observable."
    if unobservable:
        headline = (
            f"The grid is not observable. The readings leave the voltage of "
            f"{counted(len(unobservable), 'bus', 'buses')} open, and the grid falls into "
            f"{counted(islands, 'part')} within which the flows are known."
        )
    added = [(kinds, place) for kinds, place, _ in _new_meters(suggested, [], places.element)]
    buses = [(places.element("bus", bus),) for bus in unobservable[:_MOST_NAMED]]
    unchecked = [(places.meter(row),) for row in critical[:_MOST_NAMED]]
    sections = [
        Section(
            "Meters to add", ("Type", "Place"), "{0} at {1}", added, "`suggested_measurements`"
        ),
        Section(
            "Buses that are not observable",
            (),
            "{0}",
            buses,
            "`unobservable_buses`",
            len(unobservable) - len(buses),
        ),
        Section(
            "Readings that no other reading checks",
            (),
            "{0}",
            unchecked,
            "`critical`",
            len(critical) - len(unchecked),
        ),
    ]
    return Document("Observability", headline, sections)


def of_suggestion(suggested: pd.DataFrame, target: str, name: Namer) -> Document:
    rows = [
        (kinds, place, f"{first.std_left:.3g}")
        for kinds, place, first in _new_meters(suggested, ["place"], name)
    ]
    sentence = f"{{0}} at {{1}}: the standard deviation of {target} is then {{2}}."
    section = Section("Meters to add, best first", ("Type", "Place", "std left"), sentence, rows)
    return Document("Meters to add", f"{counted(len(rows), 'place')} for a new meter.", [section])


def _new_meters(suggested: pd.DataFrame, by: list[str], name: Namer) -> list[tuple[str, str, Any]]:
    """Return the types, the place and the first row of each group of suggested readings."""
    suggested, found = suggested.fillna({"side": ""}), []
    for _, rows in suggested.groupby(by or ["element_type", "element", "side"], sort=False):
        first = next(rows.itertuples())
        place = name(first.element_type, first.element) + (
            f", {first.side} side" if first.side else ""
        )
        place += f", phase {listing(dict.fromkeys(rows.phase))}" if "phase" in rows else ""
        found.append((listing(dict.fromkeys(rows.measurement_type)), place, first))
    return found
