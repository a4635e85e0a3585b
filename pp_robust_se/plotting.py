"""Pictures of an estimate. They need matplotlib, which the extra `plot` brings.

Each function draws on `ax`, or on a new figure, and returns the Axes.
"""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .adapter.geometry import (
    bus_links,
    bus_positions,
    element_position,
    meter_positions,
    open_switch_positions,
)
from .adapter.internals import Net
from .adapter.lookup import require_results
from .api.observability import observability
from .api.series import SeriesResult
from .errors import GridError, listing
from .faults.noise import automatic_threshold
from .findings import Finding
from .result import EstimationResult

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["flag_map", "grid", "residuals", "voltage_profile"]

_BAD, _DOUBT, _GOOD, _QUIET = "#c0392b", "#e69f00", "#1f6fb2", "#9aa0a6"
_MOST_LABELS = 25


def residuals(net: Net, ax: "Axes | None" = None, *, threshold: float | None = None) -> "Axes":
    """Each reading's normalised residual, with the flags and the threshold (by default "auto")."""
    table = _estimated(net, "res_measurement_est")
    ax = _axes(ax)
    size = table.normalized_residual.to_numpy(float)
    grouped = (table.ambiguity_group >= 0) & ~table.bad
    kept = ~table.bad & ~grouped & ~table.skipped
    kinds: list[tuple[pd.Series, str, dict[str, Any]]] = [
        (kept, "kept", {"color": _GOOD, "s": _dot_size(len(table)), "lw": 0}),
        (grouped, "kept, but ambiguous", {"color": _DOUBT, "marker": "D", "s": 20}),
        (table.bad, "bad", {"color": _BAD, "marker": "x", "s": 28}),
    ]
    for rows, label, style in kinds:
        if rows.any():
            ax.scatter(np.flatnonzero(rows), size[rows], label=f"{label} ({rows.sum()})", **style)
    level = threshold or automatic_threshold(int((~table.skipped).sum()))
    ax.axhline(level, color="black", ls="--", lw=1, label=f"threshold {level:.2f}")
    ax.set_yscale("symlog", linthresh=1)
    ax.set_ylim(0, 2 * np.nanmax(size, initial=level))
    ax.set(xlabel="row of net.measurement", ylabel="normalised residual")
    _label_positions(ax.xaxis, table.index)
    return _with_legend(ax)


def voltage_profile(
    net: Net, ax: "Axes | None" = None, *, others: Mapping[str, Any] | None = None
) -> "Axes":
    """The estimated magnitudes with their 95 % band.

    `others` names further profiles to draw: bus tables such as `net.res_bus`, or their `vm_pu`.
    """
    vm = _estimated(net, "res_bus_est").vm_pu
    require_results(net, ["bus"], "_est", "estimate(net)")
    margin = 1.96 * _estimated(net, "res_bus_std_est").vm_pu
    ax, at = _axes(ax), np.arange(len(vm))
    ax.bar(at, 2 * margin, 1.0, vm - margin, color=_GOOD, alpha=0.3, lw=0, label="95 % interval")
    ax.hlines(vm, at - 0.5, at + 0.5, color=_GOOD, lw=1.5, label="estimate")
    colours, markers = ("black", _BAD, _DOUBT, "#009e73", "#cc79a7"), ".x+^v"
    for k, (label, other) in enumerate((others or {}).items()):
        values = other.vm_pu if isinstance(other, pd.DataFrame) else other
        values = values.reindex(vm.index) if isinstance(values, pd.Series) else values
        style: dict[str, Any] = {
            "color": colours[k % 5],
            "marker": markers[k % 5],
            "s": _dot_size(len(vm)),
        }
        ax.scatter(at, values, label=label, linewidths=0.8, zorder=3, **style)
    ax.use_sticky_edges = False
    ax.set(xlabel="bus", ylabel="voltage magnitude (pu)")
    _label_positions(ax.xaxis, vm.index)
    return _with_legend(ax)


def grid(net: Net, ax: "Axes | None" = None, *, result: EstimationResult | None = None) -> "Axes":
    """The grid, with its open switches, bad meters and unobservable buses, and with the `result`
    of the estimate also its findings. It is drawn on its geodata, or on a generated layout.

    A net without an estimate shows the buses that `observability` finds unobservable.
    """
    ax = _axes(ax)
    from matplotlib.collections import LineCollection

    place, links = bus_positions(net), bus_links(net)
    ax.add_collection(LineCollection(list(place[links]), colors=_QUIET, linewidths=0.8, zorder=1))
    ax.scatter(
        place[:, 0], place[:, 1], s=_dot_size(len(place)), color=_GOOD, lw=0, label="bus", zorder=2
    )
    if len(place) <= 2 * _MOST_LABELS:
        for bus, point in zip(net.bus.index, place, strict=True):
            ax.annotate(str(bus), point, (4, 4), textcoords="offset points", fontsize=7)

    opened = open_switch_positions(net, place)
    if len(opened):
        square: dict[str, Any] = {"marker": "s", "facecolors": "white", "edgecolors": "black"}
        ax.scatter(
            opened[:, 0], opened[:, 1], s=22, label=f"open ({len(opened)})", zorder=3, **square
        )
    _mark_findings(ax, net, place, [] if result is None else result.findings)

    unobservable = _unobservable(net)
    if unobservable.any():
        style: dict[str, Any] = {
            "s": 60,
            "facecolors": "none",
            "edgecolors": _DOUBT,
            "linewidths": 1.5,
        }
        ax.scatter(
            *place[unobservable].T, label=f"unobservable ({unobservable.sum()})", zorder=3, **style
        )
    table = net.get("res_measurement_est", ())
    if len(table) and table.bad.any():
        flagged = table.index[table.bad]
        if len(gone := flagged.difference(net.measurement.index)):
            raise GridError(
                f"The bad row {listing(gone, 5)} is no longer in net.measurement. "
                "Call estimate(net) first."
            )
        spots = meter_positions(net, flagged, place)
        ax.scatter(
            spots[:, 0],
            spots[:, 1],
            s=36,
            color=_BAD,
            marker="x",
            label=f"bad meter ({len(spots)})",
            zorder=4,
        )
    ax.set_axis_off()
    return _with_legend(ax)


def _mark_findings(ax: "Axes", net: Net, place: np.ndarray, findings: list[Finding]) -> None:
    for is_ambiguous, label, colour in ((False, "finding", _BAD), (True, "ambiguous", _DOUBT)):
        own = [f for f in findings if f.element_type and f.ambiguous == is_ambiguous]
        spots = np.array([element_position(net, f.element_type, f.element, place) for f in own])
        if own:
            style: dict[str, Any] = {"s": 140, "marker": "*", "color": colour, "zorder": 5}
            ax.scatter(spots[:, 0], spots[:, 1], label=f"{label} ({len(own)})", **style)
        for finding, spot in zip(own[:_MOST_LABELS], spots, strict=False):
            text = f"{finding.element_type} {finding.element}: {finding.kind.replace('_', ' ')}"
            ax.annotate(text, spot, (7, -9), textcoords="offset points", fontsize=8, color=colour)


def flag_map(result: SeriesResult, ax: "Axes | None" = None, *, most: int = 25) -> "Axes":
    """Meter × time: when each of the `most` often flagged meters was bad. Failures are grey."""
    ax = _axes(ax)
    from matplotlib.colors import ListedColormap
    from matplotlib.patches import Patch

    counts = result.bad.sum()
    shown = counts[counts > 0].sort_values(ascending=False, kind="stable").index[:most]
    cells = np.where(result.success, result.bad[shown].to_numpy(int).T, 2)
    if len(shown):
        colours = ListedColormap(["white", _BAD, _QUIET])
        ax.imshow(cells, cmap=colours, vmin=0, vmax=2, aspect="auto", interpolation="nearest")
    else:
        ax.text(0.5, 0.5, "no meter was flagged", ha="center", transform=ax.transAxes)
    ax.set_yticks(range(len(shown)), [str(meter) for meter in shown], fontsize=8)
    times = result.bad.index
    if isinstance(times, pd.DatetimeIndex):
        times = times.strftime("%H:%M" if times.normalize().nunique() <= 1 else "%m-%d\n%H:%M")
    _label_positions(ax.xaxis, times)
    ax.set(xlabel="time", ylabel=f"meter ({len(shown)} of {(counts > 0).sum()} flagged)")
    keys = [Patch(color=_BAD, label="bad")]
    return _with_legend(ax, keys + ([] if result else [Patch(color=_QUIET, label="failed")]))


def _axes(ax: "Axes | None") -> "Axes":
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError(
            "Plotting needs matplotlib, which the extra 'plot' brings. In a checkout of "
            "pp_robust_se, run: pip install '.[plot]'"
        ) from error
    return ax if ax is not None else plt.subplots(figsize=(9, 4.5), layout="constrained")[1]


def _estimated(net: Net, name: str) -> pd.DataFrame:
    if not len(net.get(name, ())):
        raise GridError(f"The net has no {name} to draw. Call estimate(net) first.")
    return net[name]


def _unobservable(net: Net) -> np.ndarray:
    if len(net.res_bus_est):  # an unsupplied bus has no voltage either, but a power of zero
        require_results(net, ["bus"], "_est", "estimate(net)")
        return (
            net.res_bus_est[["vm_pu", "p_mw"]].reindex(net.bus.index).isna().all(axis=1).to_numpy()
        )
    return net.bus.index.isin(observability(net).unobservable_buses)


def _dot_size(count: int) -> float:
    return float(np.clip(2500 / count, 5, 24))


def _label_positions(axis: Any, labels: pd.Index) -> None:
    """Ticks at whole positions, named by the labels there."""
    from matplotlib.ticker import MaxNLocator

    axis.set_major_locator(MaxNLocator(10, integer=True))
    axis.set_major_formatter(lambda at, _: str(labels[int(at)]) if 0 <= at < len(labels) else "")


def _with_legend(ax: "Axes", keys: list[Any] | None = None) -> "Axes":
    """Above the picture, where it hides nothing."""
    above: dict[str, Any] = {"loc": "lower right", "bbox_to_anchor": (1, 1), "ncols": 4}
    ax.legend(handles=keys or ax.get_legend_handles_labels()[0], frameon=False, fontsize=8, **above)
    return ax
