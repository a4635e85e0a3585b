"""Noise, and faults of single readings and of whole devices."""

import numpy as np
import pandas as pd

from ..adapter.grid import read_grid
from ..adapter.internals import Net
from ..adapter.sites import place_readings
from ..adapter.table import Readings, read_table
from ..errors import OptionError
from ..model.quantities import Kind
from ..model.sequences import PHASES
from ..options import require_choice, require_number
from .metering import Seed, devices_of

_FACTORS = {"flip": -1.0, "zero": 0.0, "unit": 1000.0}
_GROSS = (20, 100)  # std_dev
_DEVICE_FACTORS = {"polarity": [-1.0], "dead": [0.0], "ratio": [0.5, 0.8, 1.25, 2.0]}
_EARLIER_LOAD = (0.6, 0.85)  # as a share of the present one


def add_noise(measurement: pd.DataFrame, seed: Seed = None, *, scale: float = 1.0) -> pd.DataFrame:
    """Return a copy with Gaussian noise of `scale` times each row's std_dev.

    Example:
        net.measurement = simulate.add_noise(simulate.readings(net), seed=0)
    """
    require_number("scale", scale, zero=True)
    noise = scale * np.random.default_rng(seed).standard_normal(len(measurement))
    return measurement.assign(value=measurement.value + noise * measurement.std_dev)


def plant_errors(
    measurement: pd.DataFrame, share: float = 0.05, kind: str = "gross", seed: Seed = None
) -> tuple[pd.DataFrame, pd.Index]:
    """Return a copy with this `share` of its rows corrupted, and the index of those rows.

    "gross" adds 20 to 100 std_dev of either sign. "flip" reverses the sign, "zero" reads 0 and
    "unit" reads 1000 times too much; these three hit only powers and currents above 20 std_dev.

    Example:
        net.measurement, rows = simulate.plant_errors(net.measurement, 0.05, seed=0)
    """
    require_choice("kind", kind, ("gross", *_FACTORS))
    require_number("share", share, zero=True)
    random = np.random.default_rng(seed)
    value, std = measurement.value.to_numpy(float, copy=True), measurement.std_dev.to_numpy(float)
    eligible = np.isfinite(value) & np.isfinite(std) & (std != 0)
    if kind != "gross":
        eligible &= measurement.measurement_type.isin(["p", "q", "i"]).to_numpy()
        eligible &= np.abs(value) > _GROSS[0] * np.abs(std)
    count = round(share * len(value))
    if count > eligible.sum():
        raise OptionError(
            f"share={share} asks for {count} {kind} errors, but only {eligible.sum()} readings "
            "can take one. Lower it."
        )
    hit = np.sort(random.choice(np.flatnonzero(eligible), count, replace=False))
    if kind == "gross":
        value[hit] += std[hit] * random.uniform(*_GROSS, count) * random.choice([-1, 1], count)
    else:
        value[hit] *= _FACTORS[kind]
    return measurement.assign(value=value), measurement.index[hit]


def plant_device_faults(
    net: Net, kind: str, share: float = 0.03, seed: Seed = None
) -> tuple[pd.DataFrame, pd.Index]:
    """Return a copy of `net.measurement` in which this `share` of the devices fail, and the rows
    changed.

    A device is the P and Q at one place. "polarity" reverses them, "dead" reads 0, and "ratio" has
    a factor from 0.5 to 2. "swapped" exchanges two devices at one bus. With "stale", all the
    devices at a bus still read an earlier, lighter load. "wrong_phase" exchanges the labels of a
    bus meter's most and least loaded phases. At least one fault is planted.

    Example:
        net.measurement, rows = simulate.plant_device_faults(net, "polarity", seed=0)
    """
    require_choice("kind", kind, (*_DEVICE_FACTORS, "swapped", "stale", "wrong_phase"))
    require_number("share", share)
    readings, random = read_table(net, net.get("measurement")), np.random.default_rng(seed)
    if kind == "wrong_phase":
        return _wrong_phases(net, readings, share, random)
    sites, source = place_readings(read_grid(net, phases=readings.phases), readings)
    rows = pd.DataFrame({"node": sites.node, "device": devices_of(sites), "kind": sites.kind})
    pairs = rows.assign(row=source).pivot_table("row", ["node", "device"], "kind", "first")
    pairs = pairs.reindex(columns=[Kind.P, Kind.Q]).dropna().astype(int)
    at_node = [group.to_numpy() for _, group in pairs.groupby(level="node")]
    places = {"stale": at_node, "swapped": [group for group in at_node if len(group) > 1]}.get(
        kind, list(pairs.to_numpy())
    )
    count = max(1, round(share * (len(pairs) / 2 if kind == "swapped" else len(places))))
    if count > len(places):
        raise OptionError(
            f"share={share} asks for {count} {kind} faults, but the readings of P and Q have room "
            f"for {len(places)}. Lower it, or add readings."
        )
    value = readings.value.copy()
    for hit in (places[k] for k in random.choice(len(places), count, replace=False)):
        if kind == "swapped":
            two = random.permutation(hit)[:2]
            value[two] = value[two[::-1]]
        else:
            stale = kind == "stale"
            value[hit] *= (
                random.uniform(*_EARLIER_LOAD) if stale else random.choice(_DEVICE_FACTORS[kind])
            )
    changed = (value != readings.value) & ~np.isnan(value)
    return net.measurement.assign(value=value), readings.index[changed]


def _wrong_phases(
    net: Net, readings: Readings, share: float, random: np.random.Generator
) -> tuple[pd.DataFrame, pd.Index]:
    at_bus = readings.on("bus") & (readings.phase >= 0)
    is_power, power = at_bus & (readings.kind == Kind.P), np.zeros((len(net.bus), 3))
    power[readings.position[is_power], readings.phase[is_power]] = readings.value[is_power]
    usual_std = np.median(readings.std[is_power]) if is_power.any() else np.inf
    meters = np.flatnonzero(np.ptp(power, axis=1) > _GROSS[0] * usual_std)
    if (count := max(1, round(share * len(meters)))) > len(meters):
        raise OptionError(
            f"share={share} asks for {count} wrong phases, but only {len(meters)} buses have "
            "readings of P by phase that differ clearly."
        )
    phase = readings.phase.copy()
    for bus in random.choice(meters, count, replace=False):
        most, least = power[bus].argmax(), power[bus].argmin()
        for given, wrong in ((most, least), (least, most)):
            phase[at_bus & (readings.position == bus) & (readings.phase == given)] = wrong
    labels = np.array([*PHASES, None], object)[phase]
    return net.measurement.assign(phase=labels), readings.index[phase != readings.phase]
