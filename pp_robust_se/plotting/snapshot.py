"""Pictures of one estimate."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..adapter.geometry import (
    bus_links,
    bus_positions,
    distances_from_supply,
    element_position,
    is_radial,
    meter_positions,
    open_switch_positions,
)
from ..adapter.internals import Net
from ..adapter.lookup import require_results
from ..api.observability import observability
from ..arrays import Floats, Ints
from ..bad_data.statistics import automatic_threshold
from ..errors import GridError, listing
from ..findings import Finding
from ..model.sequences import PHASES
from ..options import require_choice
from ..result import EstimationResult
from .style import BAD, DOUBT, GOOD, QUIET, axes, dot_size, label_positions, with_legend

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_LABELS = 25
_DISTANCE = "distance along the lines (km)"
_OF_LINES = {"loading_percent": ("res_line_est", "loading (%)")}
_OF_LINES |= {"loading_std": ("res_line_std_est", "standard deviation of the loading (%)")}


def residuals(net: Net, ax: "Axes | None" = None, *, threshold: float | None = None) -> "Axes":
    """Draw each reading's normalised residual, with the flags and the threshold (by default
    "auto").

    Returns:
        The Axes: `ax` if it is given, or else a new one.

    Example:
        estimate(net)
        plotting.residuals(net)
    """
    table = _estimated(net, "res_measurement_est")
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
    """Draw the estimated magnitudes with their 95 % band and their limits: by bus or, on a radial
    grid, by distance.

    `others` names further profiles to draw: bus tables such as `net.res_bus`, or their `vm_pu`.

    Returns:
        The Axes: `ax` if it is given, or else a new one.

    Example:
        plotting.voltage_profile(net, others={"power flow": net.res_bus})
    """
    vm = _estimated(net, "res_bus_est").vm_pu
    require_results(net, ["bus"], "_est", "estimate(net)")
    margin = 1.96 * _estimated(net, "res_bus_std_est").vm_pu
    ax, at, is_feeder = axes(ax), np.arange(len(vm), dtype=float), is_radial(net)
    if is_feeder:
        at, lines = distances_from_supply(net)
        _profile(ax, at, lines, vm.to_numpy(float), margin.to_numpy(float), GOOD, "estimate")
        ax.fill_between([], [], color=GOOD, alpha=0.2, label="95 % interval")
    else:
        ax.bar(at, 2 * margin, 1.0, vm - margin, color=GOOD, alpha=0.3, lw=0, label="95 % interval")
        ax.hlines(vm, at - 0.5, at + 0.5, color=GOOD, lw=1.5, label="estimate")
    limits = net.bus.filter(["min_vm_pu", "max_vm_pu"]).to_numpy(float)
    bus, end = np.nonzero(np.abs(limits - 1) < 0.25)  # 0 and 2 stand for none
    if len(bus):
        ax.scatter(at[bus], limits[bus, end], 60, BAD, marker="_", linewidths=1, label="limit")
    colours, markers = ("black", BAD, DOUBT, "#009e73", "#cc79a7"), ".x+^v"
    for k, (label, other) in enumerate((others or {}).items()):
        values = other.vm_pu if isinstance(other, pd.DataFrame) else other
        values = values.reindex(vm.index) if isinstance(values, pd.Series) else values
        style: dict[str, Any] = {
            "color": colours[k % 5],
            "marker": markers[k % 5],
            "s": dot_size(len(vm)),
        }
        ax.scatter(at, values, label=label, linewidths=0.8, zorder=3, **style)
    ax.use_sticky_edges = False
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
    table, std = (_estimated(net, f"res_bus_3ph{suffix}_est") for suffix in ("", "_std"))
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


def grid(
    net: Net,
    ax: "Axes | None" = None,
    *,
    result: EstimationResult | None = None,
    buses: str | None = None,
    lines: str | None = None,
    meters: bool = False,
) -> "Axes":
    """Draw the grid, with its open switches, bad meters and unobservable buses, and with the
    `result` of the estimate also its findings. It is drawn on its geodata, or on a generated
    layout.

    `buses="vm_pu"` colours them by voltage, `lines` may be "loading_percent" or "loading_std", and
    `meters` shows where those are.

    A net without an estimate shows the buses that `observability` finds unobservable.

    Returns:
        The Axes: `ax` if it is given, or else a new one.

    Example:
        plotting.grid(net, result=estimate(net), lines="loading_percent")
    """
    ax = axes(ax)
    from matplotlib.collections import LineCollection

    place, links = bus_positions(net), bus_links(net)
    ax.add_collection(LineCollection(list(place[links]), colors=QUIET, linewidths=0.8, zorder=1))
    ax.scatter(
        place[:, 0], place[:, 1], s=dot_size(len(place)), color=GOOD, lw=0, label="bus", zorder=2
    )
    _colour(ax, net, place, buses, lines)
    if meters and len(net.measurement):
        spots = np.unique(meter_positions(net, net.measurement.index, place), axis=0)
        ax.scatter(spots[:, 0], spots[:, 1], 14, "black", marker="^", label="meter", zorder=3)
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
            "edgecolors": DOUBT,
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
            color=BAD,
            marker="x",
            label=f"bad meter ({len(spots)})",
            zorder=4,
        )
    ax.set_axis_off()
    return with_legend(ax)


def _colour(ax: "Axes", net: Net, place: Floats, buses: str | None, lines: str | None) -> None:
    from matplotlib.collections import LineCollection

    if lines is not None:
        require_choice("lines", lines, (*_OF_LINES,))
        table, label = _OF_LINES[lines]
        values = _estimated(net, table).loading_percent.reindex(net.line.index)
        ends = net.bus.index.get_indexer(net.line[["from_bus", "to_bus"]].to_numpy().ravel())
        drawn = LineCollection(
            list(place[ends.reshape(-1, 2)]), array=values, cmap="plasma_r", lw=3, zorder=1.5
        )
        ax.figure.colorbar(ax.add_collection(drawn), ax=ax, label=label, shrink=0.8)
    if buses is not None:
        require_choice("buses", buses, ("vm_pu",))
        vm = _estimated(net, "res_bus_est").vm_pu.reindex(net.bus.index)
        dots = ax.scatter(
            place[:, 0], place[:, 1], 3 * dot_size(len(place)), vm, cmap="viridis", zorder=2.5
        )
        ax.figure.colorbar(dots, ax=ax, label="voltage magnitude (pu)", shrink=0.8)


def _mark_findings(ax: "Axes", net: Net, place: np.ndarray, findings: list[Finding]) -> None:
    for is_ambiguous, label, colour in ((False, "finding", BAD), (True, "ambiguous", DOUBT)):
        alike = [f for f in findings if f.element_type and f.ambiguous == is_ambiguous]
        spots = np.array([element_position(net, f.element_type, f.element, place) for f in alike])
        if alike:
            style: dict[str, Any] = {"s": 140, "marker": "*", "color": colour, "zorder": 5}
            ax.scatter(spots[:, 0], spots[:, 1], label=f"{label} ({len(alike)})", **style)
        for finding, spot in zip(alike[:_MOST_LABELS], spots, strict=False):
            text = f"{finding.element_type} {finding.element}: {finding.kind.replace('_', ' ')}"
            ax.annotate(text, spot, (7, -9), textcoords="offset points", fontsize=8, color=colour)


def _estimated(net: Net, name: str) -> pd.DataFrame:
    if not len(net.get(name, ())):
        call = "estimate_3ph" if "_3ph" in name else "estimate"
        raise GridError(f"The net has no {name} to draw. Call {call}(net) first.")
    return net[name]


def _unobservable(net: Net) -> np.ndarray:
    if len(net.get("res_bus_3ph_est", ())) and not len(net.get("res_bus_est", ())):
        table = net.res_bus_3ph_est.reindex(net.bus.index)
        return (table.filter(like="vm_").isna().any(axis=1) & table.p_a_mw.ne(0)).to_numpy()
    if len(
        net.get("res_bus_est", ())
    ):  # an unsupplied bus has no voltage either, but a power of zero
        require_results(net, ["bus"], "_est", "estimate(net)")
        return (
            net.res_bus_est[["vm_pu", "p_mw"]].reindex(net.bus.index).isna().all(axis=1).to_numpy()
        )
    return net.bus.index.isin(observability(net).unobservable_buses)
