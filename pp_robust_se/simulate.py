"""Readings from a power flow, with seeded noise and planted errors."""

import numpy as np
import pandas as pd

from .adapter.grid import SIDES
from .adapter.internals import Net
from .adapter.lookup import bus_powers, metered_values, require_results
from .errors import OptionError
from .options import require_choice, require_number

__all__ = ["add_noise", "plant_errors", "readings"]

_LAYOUTS = ("full", "scada", "injections", "flows", "pmu")
_FACTORS = {"flip": -1.0, "zero": 0.0, "unit": 1000.0}
_GROSS = (20, 100)  # std_dev

Seed = int | np.random.Generator | None


def readings(
    net: Net,
    layout: str = "scada",
    *,
    voltage_std: float = 0.004,
    relative_std: float = 0.01,
    angle_std: float = 0.1,
) -> pd.DataFrame:
    """Exact readings of the net's last power flow, as a table for `net.measurement`.

    Bus powers leave out shunts and count dclines, as `estimate` expects by default.

    Args:
        net: A net on which `runpp` has been run. It is not changed.
        layout: Every layout reads V at each energised bus. "injections" adds P and Q there;
            "flows" adds P and Q at the first end of each branch; "scada" adds both; "full" also
            reads the other ends; "pmu" adds the voltage angles and each first end's current phasor.
        voltage_std: In pu.
        relative_std: A power or current has this share of its own size plus the median size.
        angle_std: In degrees.
    """
    require_choice("layout", layout, _LAYOUTS)
    stds = {"voltage_std": voltage_std, "relative_std": relative_std, "angle_std": angle_std}
    for name, std in stds.items():
        require_number(name, std)
    require_results(net, ("bus", *SIDES, "shunt", "dcline"), "", "pandapower.runpp(net)")

    at_bus = {"flows": ["v"], "pmu": ["v", "va"]}.get(layout, ["v", "p", "q"])
    at_branch = {"injections": [], "pmu": ["i", "ia"]}.get(layout, ["p", "q"])
    pieces = [_meters(net, kind, "bus", None) for kind in at_bus]
    for table, sides in SIDES.items():
        # The other windings of a trafo3w count as first ends, as each is a branch of its own.
        for side in sides if layout == "full" or len(sides) == 3 else sides[:1]:
            pieces += [_meters(net, kind, table, side) for kind in at_branch if len(net[table])]
    rows = pd.concat([piece for piece in pieces if len(piece)], ignore_index=True)

    kind, size = rows.measurement_type, rows.value.abs()
    rows["std_dev"] = np.where(kind == "v", voltage_std, angle_std)
    for alike in (kind.isin(["p", "q"]), kind == "i"):
        usual = size[alike & (size > 1e-6)].median()
        rows.loc[alike, "std_dev"] = relative_std * (size[alike] + np.nan_to_num(usual, nan=1e-3))
    return rows


def add_noise(measurement: pd.DataFrame, seed: Seed = None, *, scale: float = 1.0) -> pd.DataFrame:
    """A copy with Gaussian noise of `scale` times each row's std_dev."""
    require_number("scale", scale, zero=True)
    noise = scale * np.random.default_rng(seed).standard_normal(len(measurement))
    return measurement.assign(value=measurement.value + noise * measurement.std_dev)


def plant_errors(
    measurement: pd.DataFrame, share: float = 0.05, kind: str = "gross", seed: Seed = None
) -> tuple[pd.DataFrame, pd.Index]:
    """A copy with this `share` of its rows corrupted, and the index of those rows.

    "gross" adds 20 to 100 std_dev of either sign. "flip" reverses the sign, "zero" reads 0 and
    "unit" reads 1000 times too much; these three hit only powers and currents above 20 std_dev.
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


def _meters(net: Net, kind: str, table: str, side: str | None) -> pd.DataFrame:
    results = net[f"res_{table}"]
    live = results[f"vm_{side}_pu" if side else "vm_pu"].notna() & net[table].in_service
    if kind == "ia":
        p, q = (metered_values(net, power, table, side) for power in "pq")
        values = results[f"va_{side}_degree"] - np.degrees(np.arctan2(q, p))
        live &= np.hypot(p, q) > 1e-6  # no current, no angle
    elif table == "bus" and kind in ("p", "q"):
        values = bus_powers(net, kind)
    else:
        values = metered_values(net, kind, table, side)
    values = values[live & values.notna()]
    columns = {
        "name": None,
        "measurement_type": kind,
        "element_type": table,
        "element": values.index.astype("uint32"),
        "value": values.to_numpy(float),
        "std_dev": np.nan,
        "side": side,
    }
    return pd.DataFrame(columns)
