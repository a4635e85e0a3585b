"""Pictures of a series and of a calibration."""

from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from .pages import Picture
from .style import BAD, DOUBT, GOOD, QUIET, axes, label_positions, with_legend

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from ..api.calibration import Calibration
    from ..api.series import SeriesResult

_LETTERS = 130  # that fit across a picture


def flag_map(result: "SeriesResult", ax: "Axes | None" = None, *, most: int = 25) -> "Axes":
    """Draw when each of the `most` often flagged meters was bad, below a row for each element of
    the model that has events. An outline marks a meter's event, and a tap's row shows its
    positions. Failures are grey.

    Returns:
        The Axes: `ax` if it is given, or else a new one.

    Example:
        plotting.flag_map(estimate_series(net, values))
    """
    ax = axes(ax)
    from matplotlib.colors import ListedColormap
    from matplotlib.patches import Patch, Rectangle

    counts = result.bad.sum()
    events = [*zip(result.events.itertuples(), result._spans, strict=True)]
    shown = counts[counts > 0].sort_values(ascending=False, kind="stable").index[:most]
    of_model = sorted(
        (e for e in events if e[0].element_type != "measurement"), key=lambda e: -len(e[1])
    )
    subjects = [*dict.fromkeys(_subject(event) for event, _ in of_model)][:most]
    flags = np.vstack([np.zeros((len(subjects), len(result.bad)), int), result.bad[shown].T])
    if len(flags):
        colours, cells = ListedColormap(["white", BAD, QUIET]), np.where(result.success, flags, 2)
        ax.imshow(cells, cmap=colours, vmin=0, vmax=2, aspect="auto", interpolation="nearest")
    else:
        ax.text(0.5, 0.5, "no meter was flagged", ha="center", transform=ax.transAxes)
    for event, span in events:
        rows = [len(subjects) + shown.get_loc(row) for row in event.measurements if row in shown]
        style: dict[str, Any] = {"fill": False, "edgecolor": "black"}
        if _subject(event) in subjects:
            rows = [subjects.index(_subject(event))]
            style = {"color": DOUBT if event.ambiguous else GOOD}
        for row in rows:
            bottom, height = row - 0.45, 0.9
            if event.kind == "tap_position" and not np.isnan(event.tap_pos):
                # The higher the position, the higher its bar stands in the row.
                own = result.events.tap_pos[result.events.element == event.element]
                share = (event.tap_pos - own.min()) / max(own.max() - own.min(), 1)
                bottom, height = row - 0.05 - 0.4 * share, 0.5
            ax.add_patch(Rectangle((span.start - 0.5, bottom), len(span), height, **style))
            if len(word := _in_a_word(event)) <= _LETTERS * len(span) / len(result.bad):
                middle = span.start + (len(span) - 1) / 2
                colour = "white" if "color" in style else "black"
                ax.text(
                    middle,
                    bottom + height / 2,
                    word,
                    ha="center",
                    va="center",
                    fontsize=7,
                    color=colour,
                )
    labels = [*subjects, *(result._labels.get(meter, str(meter)) for meter in shown)]
    ax.set_yticks(range(len(labels)), labels, fontsize=8, parse_math=False)
    _label_times(ax, result.bad.index)
    ax.set(xlabel="time", ylabel=f"meter ({len(shown)} of {(counts > 0).sum()} flagged)")
    keys = {BAD: "bad"} | {
        DOUBT if e.ambiguous else GOOD: "model, ambiguous" if e.ambiguous else "model"
        for e, _ in of_model
    }
    keys |= {} if result else {QUIET: "failed"}
    return with_legend(ax, [Patch(color=colour, label=label) for colour, label in keys.items()])


def series_pictures(result: "SeriesResult") -> dict[str, Picture]:
    """Return the pictures for the page of a series, by caption."""
    if not result.success.any():
        return {}
    pictures: dict[str, Picture] = {}
    if result._highest_loading.notna().any():
        pictures["The highest loading of any line or transformer"] = partial(_loading, result), 2.6
    pictures["The highest and the lowest voltage"] = partial(_voltages, result), 2.6
    of_model = {_subject(e) for e in result.events.itertuples() if e.element_type != "measurement"}
    if rows := min(len(of_model), 25) + min(result.bad.any().sum(), 25):
        pictures["Errors of the model, and bad readings"] = (
            partial(flag_map, result),
            1.5 + 0.28 * rows,
        )
    return pictures


def calibration_pictures(result: "Calibration") -> dict[str, Picture]:
    return {"The corrections, with their 95 % intervals": (partial(calibration, result), 5.5)}


def _loading(result: "SeriesResult", ax: "Axes") -> None:
    loading = result._highest_loading.to_numpy()
    ax.plot(loading, color=GOOD, marker=".", ms=3)
    ax.axhline(100, color=BAD, lw=1, ls="--")
    ax.set(ylabel="loading (%)", ylim=(0, 1.08 * np.nanmax(loading, initial=100)))
    _label_times(ax, result.bad.index)


def _voltages(result: "SeriesResult", ax: "Axes") -> None:
    low, high = (each.to_numpy() for each in (result.vm_pu.min(axis=1), result.vm_pu.max(axis=1)))
    ax.fill_between(np.arange(len(low)), low, high, color=GOOD, alpha=0.15, lw=0)
    ax.plot(np.column_stack([low, high]), color=GOOD, marker=".", ms=3)
    ax.set(ylabel="voltage magnitude (pu)")
    _label_times(ax, result.bad.index)


def _label_times(ax: "Axes", times: pd.Index) -> None:
    ax.set_xlim(-0.5, len(times) - 0.5)
    if isinstance(times, pd.DatetimeIndex):
        times = times.strftime("%H:%M" if times.normalize().nunique() <= 1 else "%m-%d\n%H:%M")
    label_positions(ax.xaxis, times)


def _subject(event: Any) -> str:
    subject = f"{event.element_type} {event.element}" if event.element_type else event.kind
    return f"{subject}: tap" if event.kind == "tap_position" else subject


def _in_a_word(event: Any) -> str:
    if event.kind == "tap_position" and not np.isnan(event.tap_pos):
        return f"{event.tap_pos:g}"
    return event.kind.replace("_", " ") + (
        "" if np.isnan(event.factor) else f" × {event.factor:.3g}"
    )


class _Correction(NamedTuple):
    name: str
    what: str
    size: float
    std: float
    certainty: float  # how many standard deviations it lies from no correction


def calibration(result: "Calibration", ax: "Axes | None" = None, *, most: int = 25) -> "Axes":
    """Draw the `most` certain corrections, in per cent and with their 95 % intervals.

    A voltage's offset is in per cent of 1 pu, and any other in per cent of ten times its std_dev.

    Returns:
        The Axes: `ax` if it is given, or else a new one.

    Example:
        plotting.calibration(calibrate(net, values))
    """
    ax, meters, branches = axes(ax), result.meters, result.branches
    found = []
    for label, meter in meters[(meters.gain != 1) | (meters.offset != 0)].iterrows():
        name = result._labels.get(label, str(label)) + (" (reversed)" if meter.gain < 0 else "")
        if meter.gain != 1:
            certainty = abs(meter.gain - 1) / meter.gain_std
            found.append(_Correction(name, "gain", abs(meter.gain) - 1, meter.gain_std, certainty))
        if meter.offset != 0:
            unit = 1.0 if label in result._voltmeters else 10 * meter.std_dev
            size, std = meter.offset / unit, meter.offset_std / unit
            found.append(_Correction(name, "offset", size, std, abs(size) / std))
    for branch in branches[branches.factor != 1].itertuples():
        name = f"{branch.element_type} {branch.element}"
        size, std = branch.factor - 1, branch.factor_std
        found.append(_Correction(name, "impedance", size, std, abs(size) / std))
    surest = sorted(found, key=lambda each: -each.certainty)[:most]
    shown = sorted(surest, key=lambda each: each.what)
    for what, colour in (("gain", BAD), ("offset", DOUBT), ("impedance", GOOD)):
        if at := [k for k, each in enumerate(shown) if each.what == what]:
            size, std = 100 * np.transpose([(shown[k].size, shown[k].std) for k in at])
            ax.errorbar(
                size, at, xerr=1.96 * std, fmt="o", color=colour, capsize=3, ms=4, label=what
            )
    if not shown:
        ax.text(0.5, 0.5, "nothing needs a correction", ha="center", transform=ax.transAxes)
    if any(abs(each.size) > 2 for each in shown):
        ax.set_xscale("symlog", linthresh=20)
    ax.axvline(0, color="black", lw=1)
    ax.set_yticks(range(len(shown)), [each.name for each in shown], fontsize=8, parse_math=False)
    ax.set(
        xlabel="error (%)",
        ylabel=f"correction ({len(shown)} of {len(found)})",
        ylim=(len(shown), -1),
    )
    return with_legend(ax)
