"""Pictures of one estimate."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..adapter.geometry import distances_from_supply, is_radial
from ..adapter.internals import Net
from ..adapter.lookup import require_results
from ..arrays import Floats, Ints
from ..bad_data.statistics import automatic_threshold
from ..errors import GridError
from ..model.sequences import PHASES
from .style import BAD, DOUBT, GOOD, axes, dot_size, label_positions, with_legend

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MAIN_LEVEL = 0.75  # the share of the buses from which their voltage level sets the scale
_NEAR_LIMIT = 0.06  # pu; a limit further from every voltage would only squash the picture
_DISTANCE = "distance along the lines (km)"


def residuals(net: Net, ax: "Axes | None" = None, *, threshold: float | None = None) -> "Axes":
    """Draw each reading's normalised residual, with the flags and the threshold (by default
    "auto").

    Returns:
        The Axes: `ax` if it is given, or else a new one.

    Example:
        estimate(net)
        plotting.residuals(net)
    """
    table = estimated(net, "res_measurement_est")
    ax = axes(ax)
    size = table.normalized_residual.to_numpy(float)
    grouped = (table.ambiguity_group >= 0) & ~table.bad
    kept = ~table.bad & ~grouped & ~table.skipped
    kinds: list[tuple[pd.Series, str, dict[str, Any]]] = [
        (kept, "kept", {"color": GOOD, "s": dot_size(len(table)), "lw": 0}),
        (grouped, "kept, but ambiguous", {"color": DOUBT, "marker": "D", "s": 20}),
        (table.bad, "bad", {"color": BAD, "marker": "x", "s": 28}),
    ]
    for rows, label, style in kinds:
        if rows.any():
            ax.scatter(np.flatnonzero(rows), size[rows], label=f"{label} ({rows.sum()})", **style)
    level = threshold or automatic_threshold(int((~table.skipped).sum()))
    ax.axhline(level, color="black", ls="--", lw=1, label=f"threshold {level:.2f}")
    ax.set_yscale("symlog", linthresh=1)
    ax.set_ylim(0, 2 * np.nanmax(size, initial=level))
    ax.set(xlabel="row of net.measurement", ylabel="normalised residual")
    label_positions(ax.xaxis, table.index)
    return with_legend(ax)


def voltage_profile(
    net: Net, ax: "Axes | None" = None, *, others: Mapping[str, Any] | None = None
) -> "Axes":
    """Draw the estimated magnitudes with their 95 % band and any limits nearby: by bus or, on a
    radial grid, by distance.

    `others` names further profiles to draw: bus tables such as `net.res_bus`, or their `vm_pu`.

    Returns:
        The Axes: `ax` if it is given, or else a new one.

    Example:
        plotting.voltage_profile(net, others={"power flow": net.res_bus})
    """
    vm = estimated(net, "res_bus_est").vm_pu
    require_results(net, ["bus"], "_est", "estimate(net)")
    margin = 1.96 * estimated(net, "res_bus_std_est").vm_pu
    ax, at, is_feeder = axes(ax), np.arange(len(vm), dtype=float), is_radial(net)
    if is_feeder:
        at, lines = distances_from_supply(net)
        _profile(ax, at, lines, vm.to_numpy(float), margin.to_numpy(float), GOOD, "estimate")
        ax.fill_between([], [], color=GOOD, alpha=0.2, label="95 % interval")
    else:
        ax.bar(at, 2 * margin, 1.0, vm - margin, color=GOOD, alpha=0.3, lw=0, label="95 % interval")
        ax.hlines(vm, at - 0.5, at + 0.5, color=GOOD, lw=1.5, label="estimate")
    limits = net.bus.filter(["min_vm_pu", "max_vm_pu"]).to_numpy(float)
    is_near = (limits > vm.min() - _NEAR_LIMIT) & (limits < vm.max() + _NEAR_LIMIT)
    bus, end = np.nonzero(is_near)
    if len(bus):
        ax.scatter(at[bus], limits[bus, end], 60, BAD, marker="_", linewidths=1, label="limit")
    drawn = [vm - margin, vm + margin, *np.where(is_near, limits, np.nan).T]
    colours, markers = ("black", BAD, DOUBT, "#009e73", "#cc79a7"), ".x+^v"
    for k, (label, other) in enumerate((others or {}).items()):
        values = other.vm_pu if isinstance(other, pd.DataFrame) else other
        values = values.reindex(vm.index) if isinstance(values, pd.Series) else values
        style: dict[str, Any] = {
            "color": colours[k % 5],
            "marker": markers[k % 5],
            "s": dot_size(len(vm)),
        }
        drawn.append(values)
        ax.scatter(at, values, label=label, linewidths=0.8, zorder=3, **style)
    ax.use_sticky_edges = False
    _scale_to_main_level(ax, net, vm, drawn)
    ax.set(xlabel=_DISTANCE if is_feeder else "bus", ylabel="voltage magnitude (pu)")
    if not is_feeder:
        label_positions(ax.xaxis, vm.index)
    return with_legend(ax)


def phase_profiles(net: Net, ax: "Axes | None" = None) -> "Axes":
    """Draw the three voltage profiles of `estimate_3ph`, along the lines from the source or the
    trafo, with their 95 % bands.

    Returns:
        The Axes: `ax` if it is given, or else a new one.

    Example:
        estimate_3ph(net)
        plotting.phase_profiles(net)
    """
    table, std = (estimated(net, f"res_bus_3ph{suffix}_est") for suffix in ("", "_std"))
    require_results(net, ["bus"], "_3ph_est", "estimate_3ph(net)")
    ax, (distance, lines) = axes(ax), distances_from_supply(net)
    for phase, colour in zip(PHASES, (GOOD, DOUBT, "#009e73"), strict=True):
        vm, margin = (frame[f"vm_{phase}_pu"].to_numpy() for frame in (table, 1.96 * std))
        _profile(ax, distance, lines, vm, margin, colour, f"phase {phase}")
    ax.set(xlabel=_DISTANCE, ylabel="voltage magnitude (pu)")
    return with_legend(ax)


def _profile(
    ax: "Axes", distance: Floats, lines: Ints, vm: Floats, margin: Floats, colour: str, label: str
) -> None:
    """Draw each line from one of its buses to the other, with its band."""
    from matplotlib.collections import LineCollection, PolyCollection

    low, middle, high = (np.column_stack([distance, vm + k * margin])[lines] for k in (-1, 0, 1))
    ax.add_collection(
        PolyCollection(list(np.hstack([low, high[:, ::-1]])), facecolors=colour, alpha=0.2)
    )
    ax.add_collection(LineCollection(list(middle), colors=colour, lw=1, label=label))
    ax.autoscale()


def _scale_to_main_level(ax: "Axes", net: Net, vm: pd.Series, drawn: list[Floats]) -> None:
    """Let the voltage level of most buses set the scale. Any other bus beyond it gets a label.

    Each of the `drawn` arrays has a value for every bus, and must stay in sight on that level.
    """
    level = net.bus.vn_kv.reindex(vm.index)
    is_main = (level == level.mode().iloc[0]).to_numpy()
    if not _MAIN_LEVEL <= is_main.mean() < 1 or vm[is_main].isna().all():
        return
    values = np.array(drawn, float)[:, is_main]
    low, high = np.nanmin(values), np.nanmax(values)
    low, high = low - 0.08 * (high - low) - 1e-4, high + 0.08 * (high - low) + 1e-4
    ax.set_ylim(low, high)
    for edge, arrow, side, is_beyond in (
        (high, "↑", "top", vm > high),
        (low, "↓", "bottom", vm < low),
    ):
        if len(beyond := np.flatnonzero(is_beyond)):
            k = beyond[np.abs(vm.to_numpy()[beyond] - edge).argmax()]
            text = f"{arrow} bus {vm.index[k]} ({level.iloc[k]:g} kV) at {vm.iloc[k]:.3f} pu"
            text += f", and {len(beyond) - 1} more" if len(beyond) > 1 else ""
            ax.text(0.01, float(edge == high), text, transform=ax.transAxes, va=side, fontsize=8)


def estimated(net: Net, name: str) -> pd.DataFrame:
    if not len(net.get(name, ())):
        call = "estimate_3ph" if "_3ph" in name else "estimate"
        raise GridError(f"The net has no {name} to draw. Call {call}(net) first.")
    return net[name]
