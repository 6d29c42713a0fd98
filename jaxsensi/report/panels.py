"""Laying an output's axes out in a figure: along a curve, across panels, or as a map."""

import itertools
import math
from typing import Any

import numpy as np

from jaxsensi.base.axes import Axes, Axis
from jaxsensi.base.extras import require
from jaxsensi.report.summary import Summaries, Summary, axis_titles
from jaxsensi.report.tables import label

MOST_PANELS, MOST_MAPS = 12, 6
_FEW = 4  # values on a numeric axis, up to which each gets a panel of curves


def is_map(axes: Axes) -> bool:
    """Whether the output has two axes, neither of which lists a few variables."""
    long = [axis for axis in axes if axis.size > 1]
    shorter = min((axis.size for axis in long), default=0)
    return len(long) == 2 and shorter > (_FEW if all(axis.is_scale for axis in long) else MOST_PANELS)


def curves(axes: Axes) -> tuple[Axis, dict[str, np.ndarray]]:
    """The axis that curves run along, and under each panel's title the flat positions of its cells."""
    cells = np.arange(math.prod(axis.size for axis in axes))
    fitting = [j for j, axis in enumerate(axes) if len(cells) <= MOST_PANELS * axis.size]
    if not fitting:
        return Axis(None, len(cells)), {"": cells}
    along = max(fitting, key=lambda j: (axes[j].size > 1, axes[j].is_scale, axes[j].size))
    others = [_captions(axis) for j, axis in enumerate(axes) if j != along]
    rows = np.moveaxis(cells.reshape([axis.size for axis in axes]), along, -1).reshape(-1, axes[along].size)
    titles = [", ".join(each) for each in itertools.product(*others)]
    if len(set(titles)) < len(titles):
        titles = [f"{title} ({j})" for j, title in enumerate(titles)]
    return axes[along], dict(zip(titles, rows, strict=True))


def _captions(axis: Axis) -> list[str]:
    if axis.dtype == "O":
        return [label(text, 36) for text in axis.texts]
    return [f"{axis.name or 'output'} {'= ' * axis.is_scale}{text}" for text in axis.texts]


def quantity(summary: Summary) -> str:
    return "index" if summary.is_index else "estimate"


def columns(panels: int) -> int:
    return 1 if panels <= 3 else 2 if panels <= 6 else 3


def grid(
    ax: Any, count: int, size: tuple[float, float], across: int | None = None, *, one_scale: bool = True
) -> list[Any]:
    """So many axes, in the place of `ax` or on a new figure. `size` is that of a figure with one."""
    across = across or columns(count)
    down = -(-count // across)
    if ax is None:
        size = size if count == 1 else (size[0] + 2.6 * (across - 1), max(0.8 + 2.3 * down, 0.9 * size[1]))
        ax = require("matplotlib.pyplot", "plot").subplots(figsize=size, layout="constrained")[1]
    if count == 1:
        return [ax]
    whole = ax.get_subplotspec()
    if whole is None:
        ax.set_axis_off()
        corners = ((j % across / across, 1 - (j // across + 1) / down) for j in range(count))
        return [ax.inset_axes((*corner, 0.85 / across, 0.75 / down)) for corner in corners]
    places = whole.subgridspec(down, across)
    ax.set_subplotspec(places[0])
    shared = {"sharex": ax, "sharey": ax if one_scale else None}
    return [ax, *(ax.figure.add_subplot(places[j], **shared) for j in range(1, count))]


def finish(places: list[Any], titles: list[str], across: int | None = None) -> None:
    """Title the panels, and keep the labels of the axes on the outer ones."""
    if len(places) == 1:
        return
    across = across or columns(len(places))
    for j, (place, title) in enumerate(zip(places, titles, strict=True)):
        place.set_title(title, loc="left", fontsize="medium", parse_math=False)
        place.set_ylabel(place.get_ylabel().replace("with a pointwise ", ""))
        if j % across:
            place.set_ylabel("")
            place.tick_params(labelleft=not place.get_shared_y_axes().joined(place, places[0]))
        if j + across < len(places):
            place.set_xlabel("")
            place.tick_params(labelbottom=False)
            place.xaxis.get_offset_text().set_visible(False)


def places_on(side: Any, axis: Axis) -> np.ndarray:
    """Where each label lies on a plot's `side`: at its value if that is a number or a time, else at a tick with it."""
    values = axis.values
    if values.dtype.kind == "M":
        dates = require("matplotlib.dates", "plot")
        side.set_major_locator(dates.AutoDateLocator())
        side.set_major_formatter(dates.ConciseDateFormatter(side.get_major_locator()))
        return dates.date2num(values)
    if values.dtype.kind == "m":
        ticker = require("matplotlib.ticker", "plot")
        seconds = values / np.timedelta64(1, "s")
        unit, name = next(
            (each for each in ((86_400, "d"), (3600, "h"), (60, "min")) if np.ptp(seconds) > 3 * each[0]), (1, "s")
        )
        side.set_major_formatter(ticker.StrMethodFormatter(f"{{x:g}} {name}"))
        return seconds / unit
    try:
        return values.astype(float)
    except ValueError:
        ticks, slant = range(0, axis.size, 1 + axis.size // 16), {"rotation": 30} if side.axis_name == "x" else {}
        side.set_ticks(ticks, [label(values[j], 20) for j in ticks], ha="right", parse_math=False, **slant)
        return np.arange(axis.size)


def draw_maps(summaries: Summaries, names: list[str], ax: Any) -> Any:
    """The largest inputs' values, on one scale of colour. With totals, those are shown."""
    kind, summary = list(summaries.items())[-1]
    long = [(axis, title) for axis, title in zip(summary.axes, axis_titles(summary.axes), strict=True) if axis.size > 1]
    (down, y_title), (along, x_title) = long
    values, status = (each.reshape(len(names), down.size, along.size) for each in (summary.value, summary.status))
    shown = np.argsort(-np.nansum(values, axis=(1, 2)), kind="stable")[:MOST_MAPS]
    across = len(shown) if len(shown) <= 3 else -(-len(shown) // 2)
    places, known = grid(ax, len(shown), (5.4, 4.0), across), values[shown][np.isfinite(values[shown])]
    is_share = summary.is_index or not known.size
    bottom, top = (0, min(known.max(initial=0.01), 1)) if is_share else (known.min(), known.max())
    doubtful = (status != "ok") & ~np.isnan(values)
    for place, j in zip(places, shown, strict=True):
        x, y = places_on(place.xaxis, along), places_on(place.yaxis, down)
        cells = np.ix_(np.argsort(y), np.argsort(x))
        mesh = place.pcolormesh(np.sort(x), np.sort(y), values[j][cells], vmin=bottom, vmax=top, shading="nearest")
        rows, cols = np.nonzero(doubtful[j])
        place.plot(x[cols], y[rows], "x", color="C3", markersize=3)
        place.set_xlabel(label(x_title), parse_math=False)
        place.set_ylabel(label(y_title), parse_math=False)
        place.set_facecolor("0.88")
        place.set_title(names[j], loc="left", fontsize="medium", parse_math=False)
    finish(places, [names[j] for j in shown], across)
    remarks = [f"the {len(shown)} largest of {len(names):,}"] * (len(shown) < len(names))
    remarks += ["grey: no value"] * bool(np.isnan(values[shown]).any()) + ["x: has a status"] * bool(
        doubtful[shown].any()
    )
    title = f"{'total ' * (kind == 'total')}{quantity(summary)}" + f"\n({'; '.join(remarks)})" * bool(remarks)
    places[0].figure.colorbar(mesh, ax=places, label=title)
    return places[0]
