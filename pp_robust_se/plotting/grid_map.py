"""The map of a grid, with what an estimate has found on it."""

from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..adapter.geometry import (
    bus_links,
    bus_positions,
    element_position,
    meter_positions,
    open_end_positions,
    station_of_bus,
    substations,
)
from ..adapter.internals import Net
from ..adapter.lookup import require_results
from ..adapter.observability import analyse
from ..adapter.table import read_numbers
from ..arrays import Floats
from ..errors import GridError, listing
from ..findings import Finding
from ..options import Options, require_choice
from ..result import EstimationResult
from .pages import Picture
from .snapshot import estimated, phase_profiles, residuals, voltage_profile
from .style import BAD, DOUBT, QUIET, axes, dot_size, with_legend

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_STATIONS = 100  # that get a label, as far as there is room
_LOADING_STEPS = 0, 30, 60, 80, 90, 100  # per cent of the limit
_LOADING_COLOURS = "#c6d4e1", "#8fb0cc", "#4f86b5", "#f0cf65", DOUBT
_BRANCHES = {
    "line": ("from_bus", "to_bus"),
    "trafo": ("hv_bus", "lv_bus"),
    "trafo3w": ("hv_bus", "lv_bus"),
}

Label = tuple[Floats, str, str]  # its point, its text and its colour


def grid(
    net: Net,
    ax: "Axes | None" = None,
    *,
    result: EstimationResult | None = None,
    buses: str | None = None,
    lines: str | None = None,
    meters: bool = False,
) -> "Axes":
    """Draw the grid on its geodata, or on a generated layout. A switchyard is one station.

    It marks open branch ends, bad meters and unobservable buses. A net without an estimate shows
    the buses that `observability` finds unobservable.

    Args:
        net: The net, with or without its result tables.
        ax: The Axes to draw on.
        result: That of the estimate. Its findings are marked.
        buses: "vm_pu" colours the buses by their voltage.
        lines: "loading_percent" colours lines and transformers on a fixed scale, which turns yellow
            at 80 % of each one's limit and red above it. "loading_std" shows the uncertainty.
        meters: Whether to show where the meters are.

    Returns:
        The Axes: `ax` if it is given, or else a new one.

    Example:
        plotting.grid(net, result=estimate(net), lines="loading_percent")
    """
    ax = axes(ax)
    from matplotlib.collections import LineCollection

    place, station = bus_positions(net), station_of_bus(net)
    firsts = np.unique(station, return_index=True)[1]
    size = dot_size(len(firsts))
    ax.add_collection(LineCollection(list(place[bus_links(net)]), colors=QUIET, lw=0.8, zorder=1))
    what = "bus" if len(firsts) == len(place) else "station"
    _mark(ax, place[firsts], what, s=size, color="#3c4043", lw=0, zorder=2)
    if lines is not None:
        _colour_branches(ax, net, place, lines)
    if buses is not None:
        require_choice("buses", buses, ("vm_pu",))
        vm = estimated(net, "res_bus_est").vm_pu.reindex(net.bus.index).to_numpy(float)
        k = np.argsort(np.abs(vm - 1))  # so that a station shows its furthest from 1 pu
        dots = ax.scatter(place[k, 0], place[k, 1], 3 * size, vm[k], cmap="viridis", zorder=2.5)
        ax.figure.colorbar(dots, ax=ax, label="voltage magnitude (pu)", shrink=0.8)
    if meters and len(net.measurement):
        spots = np.unique(meter_positions(net, net.measurement.index, place), axis=0)
        _mark(ax, spots, "meter", s=14, color="black", marker="^")

    opened, unobservable = open_end_positions(net, place), place[_unobservable(net)]
    _mark(ax, opened, f"open ({len(opened)})", s=22, marker="s", fc="white", ec="black")
    _mark(
        ax, unobservable, f"unobservable ({len(unobservable)})", s=60, fc="none", ec=DOUBT, lw=1.5
    )
    _mark_bad_meters(ax, net, place)
    labels = _mark_findings(ax, net, place, [] if result is None else result.findings)
    names = pd.Series(substations(net)).groupby(station).max()
    for number, bus in enumerate(firsts if len(firsts) <= _MOST_STATIONS else ()):
        labels.append((place[bus], names[number] or str(net.bus.index[bus]), "#5f6368"))
    ax.set_axis_off()
    with_legend(ax)
    _write_apart(ax, labels)
    return ax


def snapshot_pictures(net: Net, result: EstimationResult, by_phase: bool) -> dict[str, Picture]:
    """Return the pictures for the page of one estimate, by caption."""
    lines, profile = (None, phase_profiles) if by_phase else ("loading_percent", voltage_profile)
    return {
        "The grid": (partial(grid, net, result=result, lines=lines), 7.0),
        "Voltages": (partial(profile, net), 3.5),
        "Residuals of the readings": (partial(residuals, net, threshold=result.threshold), 3.5),
    }


def _mark(ax: "Axes", spots: Floats, label: str, **style: Any) -> None:
    if len(spots):
        ax.scatter(spots[:, 0], spots[:, 1], label=label, **{"zorder": 3, **style})


def _colour_branches(ax: "Axes", net: Net, place: Floats, by: str) -> None:
    """A line is drawn thick, and a transformer as a disc, as its ends may be one station."""
    from matplotlib.collections import LineCollection
    from matplotlib.colors import BoundaryNorm, ListedColormap, Normalize

    require_choice("lines", by, ("loading_percent", "loading_std"))
    estimated(net, "res_bus_est")
    values, ends = {}, {}
    for table, columns in _BRANCHES.items():
        results = net[f"res_{table}{'_std' if by == 'loading_std' else ''}_est"]
        values[table] = results.loading_percent.reindex(net[table].index).to_numpy(float)
        if by == "loading_percent" and "max_loading_percent" in net[table]:
            limit = read_numbers(net[table].max_loading_percent.to_numpy())[0]
            values[table] = values[table] * 100 / np.where(limit > 0, limit, 100.0)
        buses = net[table][[*columns]].to_numpy().ravel()
        ends[table] = place[net.bus.index.get_indexer(buses).reshape(-1, 2)]

    colours = ListedColormap(_LOADING_COLOURS).with_extremes(over=BAD)
    scale: dict[str, Any] = {"cmap": colours, "norm": BoundaryNorm(_LOADING_STEPS, colours.N)}
    bar: dict[str, Any] = {"label": "loading (% of its limit)", "extend": "max"}
    if by == "loading_std":
        every = np.concatenate([*values.values()])
        scale = {"cmap": "Blues", "norm": Normalize(0, every[np.isfinite(every)].max(initial=1e-3))}
        bar = {"label": "standard deviation of the loading (%)"}
    order = np.argsort(np.nan_to_num(values["line"]), kind="stable")  # the highest lie on top
    drawn = LineCollection(
        list(ends["line"][order]), array=values["line"][order], lw=3, zorder=1.5, **scale
    )
    ax.figure.colorbar(ax.add_collection(drawn), ax=ax, shrink=0.8, **bar)
    of_trafos = np.append(values["trafo"], values["trafo3w"])
    order = np.argsort(np.nan_to_num(of_trafos), kind="stable")
    spots = np.vstack([ends["trafo"], ends["trafo3w"]]).mean(axis=1)[order]
    style = {
        "s": 6 * dot_size(len(spots) * 3 + 1),
        "c": of_trafos[order],
        "ec": "#3c4043",
        "lw": 0.5,
    }
    _mark(ax, spots, "transformer", zorder=1.8, **style, **scale)


def _mark_bad_meters(ax: "Axes", net: Net, place: Floats) -> None:
    table = net.get("res_measurement_est", ())
    if not len(table) or not len(flagged := table.index[table.bad]):
        return
    if len(gone := flagged.difference(net.measurement.index)):
        raise GridError(
            f"The bad row {listing(gone, 5)} is no longer in net.measurement. "
            "Call estimate(net) first."
        )
    spots = meter_positions(net, flagged, place)
    _mark(ax, spots, f"bad meter ({len(spots)})", s=36, color=BAD, marker="x", zorder=4)


def _mark_findings(ax: "Axes", net: Net, place: Floats, findings: list[Finding]) -> list[Label]:
    labels = []
    for is_ambiguous, label, colour in ((False, "finding", BAD), (True, "ambiguous", DOUBT)):
        alike = [f for f in findings if f.element_type and f.ambiguous == is_ambiguous]
        spots = np.array([element_position(net, f.element_type, f.element, place) for f in alike])
        _mark(ax, spots, f"{label} ({len(alike)})", s=140, marker="*", color=colour, zorder=5)
        for finding, spot in zip(alike[:_MOST_STATIONS], spots, strict=False):
            text = f"{finding.element_type} {finding.element}: {finding.kind.replace('_', ' ')}"
            labels.append((spot, text, colour))
    return labels


def _write_apart(ax: "Axes", labels: list[Label]) -> None:
    """Write each label at a free corner of its point. One that would cover another is left out."""
    ax.figure.figure.draw_without_rendering()
    taken: list[Any] = []
    for point, text, colour in labels:
        for right, up in ((1, 1), (1, -1), (-1, 1), (-1, -1)):
            sides: dict[str, Any] = {
                "ha": "left" if right > 0 else "right",
                "va": "bottom" if up > 0 else "top",
            }
            style = {"fontsize": 7, "color": colour, "parse_math": False, "zorder": 6, **sides}
            label = ax.annotate(
                text, tuple(point), (4 * right, 3 * up), textcoords="offset points", **style
            )
            label.set_in_layout(False)
            if colour in (BAD, DOUBT):
                label.set_bbox({"fc": "white", "ec": "none", "alpha": 0.85, "pad": 1})
            box = label.get_window_extent().padded(1)
            if not box.count_overlaps(taken) and box.x0 > 0 and box.x1 < ax.bbox.x1 + 20:
                taken.append(box)
                break
            label.remove()


def _unobservable(net: Net) -> np.ndarray:
    if len(net.get("res_bus_3ph_est", ())) and not len(net.get("res_bus_est", ())):
        table = net.res_bus_3ph_est.reindex(net.bus.index)
        return (table.filter(like="vm_").isna().any(axis=1) & table.p_a_mw.ne(0)).to_numpy()
    if len(net.get("res_bus_est", ())):
        require_results(net, ["bus"], "_est", "estimate(net)")
        table = net.res_bus_est.reindex(net.bus.index)
        # An unsupplied bus has no voltage either, but a power of zero.
        return (table.vm_pu.isna() & table.p_mw.isna()).to_numpy()
    return net.bus.index.isin(analyse(net, Options())[0].unobservable_buses)
