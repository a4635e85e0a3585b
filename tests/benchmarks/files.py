"""How reading a file grows with its size."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from pp_robust_se.files import read_series
from tests.benchmarks.peers import timed


def with_pandas(path, shape):
    table = pd.read_csv(path, parse_dates=["time"])
    return table if shape == "wide" else table.pivot(index="time", columns="name", values="value")


def sizes(path):
    for shape, days in (("wide", 7), ("wide", 70), ("long", 7), ("long", 70)):
        times = pd.date_range("2026-01-01", periods=96 * days, freq="15min", name="time")
        values = np.random.default_rng(0).normal(0, 50, (len(times), 1000)).round(3)
        table = pd.DataFrame(values, times).add_prefix("meter ").rename_axis(columns="name")
        (table if shape == "wide" else table.stack().rename("value")).to_csv(path)
        _, _, seconds, memory = timed(lambda _: read_series(path), None, 1)
        row = {"shape": shape, "days": days, "file (MB)": round(path.stat().st_size / 2**20)}
        plain = timed(lambda _, shape=shape: with_pandas(path, shape), None, 1)[2]
        yield row | {"s": seconds, "over pandas": seconds / plain, "added MB": round(memory)}


def tables():
    with tempfile.TemporaryDirectory() as folder:
        yield "Files", pd.DataFrame(sizes(Path(folder, "values.csv")))
