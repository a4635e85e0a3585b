"""The meters of a series: their names in the file, and their rows in net.measurement."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..adapter.grid import require_net
from ..adapter.internals import Net
from ..adapter.table import match_labels, rated_kv, read_table
from ..model.quantities import Kind
from .conversion import UNKNOWN
from .units import Label, split_unit


class Meter(NamedTuple):
    name: str
    text: str  # its header or its name as the file has it, perhaps with a unit
    label: Label
    kind: int = UNKNOWN
    kv: float = np.nan  # what a voltmeter reads at 1 pu
    scale: float = 1.0  # from its unit in net.measurement to pandapower's


def meters_of(texts: list[str], net: Net | None) -> list[Meter]:
    """Return the meter for each text. Its name loses a plain unit, unless the net has it with the
    unit, or two names would become the same."""
    labels = [split_unit(text) for text in texts]
    if any(re.search(r"[(\[]B[)\]]", text) for text in texts):  # so that an A is a phase too
        labels = [
            Label(text, "A", False) if label.unit == "A" else label
            for text, label in zip(texts, labels, strict=True)
        ]
    short = [label.name for label in labels]
    short = short if len(set(short)) == len(short) else texts
    meters = [
        Meter(name if label.is_plain else text, text, label)
        for name, text, label in zip(short, texts, labels, strict=True)
    ]
    if net is None:
        return meters
    require_net(net)
    readings = read_table(net, net.get("measurement"))
    is_whole = match_labels(pd.Index(texts, name="name"), net.measurement, "")[1] >= 0
    names = np.where(is_whole, texts, short).tolist()
    by_index = match_labels(pd.Index(names, name="index"), net.measurement, "")[0]
    by_name = match_labels(pd.Index(names, name="name"), net.measurement, "")[1]
    rows = by_name if (by_name >= 0).sum() >= (by_index >= 0).sum() else by_index
    kv = rated_kv(net, readings)
    for k in np.flatnonzero(rows >= 0):
        row, label = rows[k], labels[k]
        if readings.kind[row] == Kind.I and label.name != texts[k]:
            label = label._replace(is_plain=True)  # an ammeter's (A) is its unit
        meters[k] = Meter(
            names[k], texts[k], label, readings.kind[row], kv[row], readings.scale[row]
        )
    return meters
