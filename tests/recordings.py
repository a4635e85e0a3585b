"""Recorded series with a known truth, from pandapower's power flow."""

import copy
import functools
from typing import NamedTuple

import numpy as np
import pandapower as pp
import pandas as pd

from pp_robust_se import simulate
from tests import grids

OPTIONS = {"zero_injection": "no_inj_bus", "progress": False}


class Recorded(NamedTuple):
    net: pp.pandapowerNet  # as the user has it
    exact: pd.DataFrame  # time × reading, without noise
    voltages: pd.DataFrame  # time × bus, complex
    loadings: pd.DataFrame  # time × line

    def noisy(self, seed=0, gross=0.0, scale=1.0):
        """With this share of errors from 10 to 50 std_dev."""
        random, shape = np.random.default_rng(seed), self.exact.shape
        errors = scale * random.standard_normal(shape)
        size = random.uniform(10, 50, shape) * random.choice([-1, 1], shape)
        errors += size * (random.random(shape) < gross)
        return self.exact + errors * self.net.measurement.std_dev.to_numpy()

    def repeated(self, snapshots):
        """The same states over and over."""
        rows = np.arange(snapshots) % len(self.exact)
        times = pd.date_range(self.exact.index[0], periods=snapshots, freq="15min")
        return Recorded(self.net, *(table.iloc[rows].set_axis(times) for table in self[1:]))

    def error(self, series):
        return float(
            np.sqrt(np.mean(np.abs(grids.phasors(series) - self.voltages).to_numpy() ** 2))
        )


def record(net, snapshots=24, change=None, coverage=1.0, seed=0):
    """Loads and generation move. `change(real, time)` makes the grid differ from the net."""
    random, net = np.random.default_rng(seed), copy.deepcopy(net)
    net.measurement = meters = simulate.partial_readings(net, coverage, random)
    key = ["measurement_type", "element_type", "element", "side"]
    wanted = pd.MultiIndex.from_frame(meters[key].astype(str))
    rows, real = [], copy.deepcopy(net)
    for time in range(snapshots):
        level = random.uniform(0.6, 1.0)
        real.load["scaling"] = net.load.scaling * level * random.uniform(0.85, 1.15, len(net.load))
        for table in ("gen", "sgen"):
            real[table]["scaling"] = net[table].scaling * level
        if change:
            change(real, time)
        read = simulate.readings(grids.flow(real, 1e-7), "full")
        read = read.value.set_axis(pd.MultiIndex.from_frame(read[key].astype(str)))
        loading = real.res_line.loading_percent.copy()
        rows.append(
            (read.reindex(wanted, fill_value=0.0).to_numpy(), grids.phasors(real.res_bus), loading)
        )
    times = pd.date_range("2026-03-02", periods=snapshots, freq="15min")
    return Recorded(
        net, *(pd.DataFrame(list(table)).set_axis(times) for table in zip(*rows, strict=True))
    )


@functools.cache
def _steady(name, snapshots, coverage):
    return record(grids.shipped(name), snapshots, coverage=coverage)


def steady(name="case14", snapshots=24, coverage=1.0):
    """A grid that is as its model says."""
    return copy.deepcopy(_steady(name, snapshots, coverage))


def minutes(snapshots=24, change=None, name="case14"):
    """A grid minute by minute, with loads that drift by 1 %. `change` is as in `record`."""
    return copy.deepcopy(_minutes(snapshots, change, name))


@functools.cache
def _minutes(snapshots, change, name):
    net, random = grids.shipped(name), np.random.default_rng(0)
    scaling = net.load.scaling.copy()

    def drift(real, time):
        real.load["scaling"] = scaling * (1 + 0.01 * random.standard_normal(len(scaling)))
        real.gen["scaling"] = real.sgen["scaling"] = 1.0
        if change:
            change(real, time)
        scaling[:] = real.load.scaling

    recorded = record(net, snapshots, drift)
    times = pd.date_range("2026-03-02", periods=snapshots, freq="min")
    return Recorded(recorded.net, *(table.set_axis(times) for table in recorded[1:]))


class Archive(NamedTuple):
    recorded: Recorded
    real: pp.pandapowerNet  # the right model
    values: pd.DataFrame
    clean: pd.DataFrame  # of sound meters, with the same noise
    gain: pd.Series
    faults: pd.Series


def archive(name, seed=0, snapshots=96, states=96):
    """Meters at 60 % of the places. Lines are 3 % off, one loaded device in 20 is 5 to 15 % off,
    and one voltmeter in 20 by 0.01 pu. One device is reversed, one freezes half way, and 0.5 % of
    the readings have gross errors."""
    random, net = np.random.default_rng(seed), grids.shipped(name)
    lengths = net.line.length_km * np.exp(0.03 * random.standard_normal(len(net.line)))

    def change(real, _):
        real.line["length_km"] = lengths

    recorded = record(net, min(states, snapshots), change, 0.6, seed).repeated(snapshots)
    meters, real = recorded.net.measurement, copy.deepcopy(recorded.net)
    change(real, 0)
    is_voltage = meters.measurement_type == "v"
    device = meters.groupby([is_voltage, "element_type", "element", "side"], dropna=False).ngroup()
    is_loaded = ~is_voltage & (recorded.exact.abs().mean() > 30 * meters.std_dev)
    hit = random.permutation(device[is_loaded].unique())[: 3 + device[~is_voltage].nunique() // 20]
    sizes = 1 + random.uniform(0.05, 0.15, len(hit)) * random.choice([-1, 1], len(hit))
    gain = device.map(dict(zip(hit, [-1.0, 1.0, *sizes[2:]], strict=True))).fillna(1.0)
    offset = is_voltage * random.choice([0.0, 0.01, -0.01], len(meters), p=[0.95, 0.025, 0.025])
    values = recorded.noisy(seed, gross=0.005) + (gain - 1) * recorded.exact + offset
    frozen = meters.index[device == hit[1]]
    values.loc[values.index[snapshots // 2 :], frozen] = values.iloc[snapshots // 2][
        frozen
    ].to_numpy()
    planted = [device == hit[1], gain < 0, gain != 1, offset != 0]
    faults = pd.Series(np.select(planted, ["frozen", "polarity", "gain", "offset"], ""))
    return Archive(recorded, real, values, recorded.noisy(seed), gain, faults)
