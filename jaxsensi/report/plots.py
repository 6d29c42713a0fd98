"""Results as Matplotlib plots: sorted intervals, or bands along the outputs."""

from typing import Any

import numpy as np

from jaxsensi.base.axes import Axis
from jaxsensi.base.extras import require
from jaxsensi.report import panels
from jaxsensi.report.summary import Summaries
from jaxsensi.report.tables import label

_MAX_INTERVALS, _MAX_BANDS, _NAME_WIDTH = 50, 7, 36
_TITLES = {"first": "first-order", "total": "total", "lower": "lower bound", "upper": "upper bound"}
# A bound's marker points to where the index lies: (among intervals, on a band, in the legend).
_BOUNDS = {
    "lower_bound": (">", "^", "lower bound"),
    "upper_bound": ("<", "v", "upper bound"),
    "biased": ("X", "X", "biased"),
    "coarse": ("X", "X", "coarse histogram"),
    "mismatched": ("P", "P", "outputs do not fit the design"),
    "many_dropped": ("D", "D", "many rows dropped"),
    "dependent": ("d", "d", "rows not independent"),
    "few_rows": ("s", "s", "few rows carry it"),
    "unexplained": ("<", "v", "holds what no fit explains"),
    "round_off": ("P", "P", "output is round-off"),
    "unordered": ("P", "P", "outputs have no order"),
    "poor_fit": (">", "^", "poor fit: read the interval"),
    "not_smooth": ("P", "P", "gradients miss a jump"),
    "poor_proposal": ("s", "s", "the proposal fits badly"),
    "missed_region": ("P", "P", "the proposal misses a region"),
    "out_of_range": ("*", "*", "far outside [0, 1]"),
}
Legend = list[tuple[str, dict[str, Any]]]  # the text and the style of each entry


def draw(summaries: Summaries, ax: Any) -> Any:
    """Draw on `ax`, or on a new figure that is sized to fit."""
    summaries = {title: each for title, each in summaries.items() if title != "second"}
    last = list(summaries.values())[-1]
    if "batch" in last.labels:
        raise ValueError("The result has axes from vmap. Plot one member: jax.tree.map(lambda a: a[0], result).plot()")
    names = [label(name, _NAME_WIDTH) for name in dict.fromkeys(last.labels.get("input", [""]))]
    # NaN sorts last, as the least important.
    peaks = np.fmax.reduce([each.value.reshape(len(names), -1) for each in summaries.values()], axis=(0, 2))
    order = np.argsort(-peaks, kind="stable")
    if panels.is_map(last.axes):
        return panels.draw_maps(summaries, names, ax)
    if last.axes:
        along, curves = panels.curves(last.axes)
        places = panels.grid(ax, len(curves), (7.6 + 0.07 * max(map(len, names)), 4.2))
        legends = [
            _bands(place, summaries, names, order, along, cells)
            for place, cells in zip(places, curves.values(), strict=True)
        ]
        legend = list({text: style for each in legends for text, style in each}.items())
        panels.finish(places, list(curves))
    else:
        height = max(1.3 + min(len(names), _MAX_INTERVALS) * (0.12 + 0.1 * len(summaries)), 2.2)
        places = panels.grid(ax, 1, (6.4 + 0.07 * max(map(len, names)), height))
        legend = _intervals(places[0], summaries, names, order)
    for status, (beside, above, meaning) in _BOUNDS.items():
        if any(status in each.status for each in summaries.values()):
            legend.append((meaning, {"marker": above if last.axes else beside, "color": "0.3", "linestyle": ""}))
    if legend:
        handles = [require("matplotlib.lines", "plot").Line2D([], [], **style) for _, style in legend]
        outside = {"loc": "upper left", "bbox_to_anchor": (1, 1), "frameon": False}
        corner = places[panels.columns(len(places)) - 1]
        for text in corner.legend(
            handles, [name for name, _ in legend], **outside if last.axes else {"loc": "best"}
        ).get_texts():
            text.set_parse_math(False)
    for place in places:
        place.spines[["top", "right"]].set_visible(False)
        place.set_axisbelow(True)
    return places[0]


def _intervals(ax: Any, summaries: Summaries, names: list[str], order: np.ndarray) -> Legend:
    shown, legend = order[:_MAX_INTERVALS], []
    for k, (title, each) in enumerate(summaries.items()):
        y, color = np.arange(len(shown)) + 0.32 * (k - (len(summaries) - 1) / 2), f"C{k}"
        value, status, zero = each.value[shown], each.status[shown], each.covers_zero[shown]
        ax.hlines(y, each.low[shown], each.high[shown], color=color, linewidth=2)
        for at, x, code, hollow in zip(y, value, status, zero, strict=True):
            marker, size = (_BOUNDS[code][0], 7) if code in _BOUNDS else ("o", 5)
            ax.plot(x, at, marker, color=color, markersize=size, markerfacecolor="white" if hollow else color)
            if np.isnan(x):
                ax.annotate("no value", (0, at), (6, 0), textcoords="offset points", va="center", color=color, size=8)
        if title in _TITLES:
            legend.append((_TITLES[title], {"color": color, "marker": "o", "markersize": 5}))
    if any(each.covers_zero[shown].any() for each in summaries.values()):
        legend.append(("cannot be told from 0", {"marker": "o", "color": "0.3", "mfc": "white", "linestyle": ""}))
    ax.axvline(0, color="0.6", linewidth=0.8, zorder=0)
    ax.set_yticks(range(len(shown)), [names[j] for j in shown], parse_math=False)
    ax.set_ylim(len(shown) - 0.4, -0.6)
    cut = f" (the {len(shown)} largest of {len(names):,})" if len(shown) < len(names) else ""
    ax.set_xlabel(f"index, with its {100 * each.level:.6g}% interval{cut}")
    ax.grid(color="0.93")
    return legend


def _bands(
    ax: Any, summaries: Summaries, names: list[str], order: np.ndarray, along: Axis, cells: np.ndarray
) -> Legend:
    """Curves through the `cells` of the output, which lie `along` one of its axes."""
    first = next(iter(summaries.values()))
    x = panels.places_on(ax.xaxis, along)
    ascending = np.argsort(x, kind="stable")
    steps = cells[ascending]
    colors = {j: f"C{rank}" for rank, j in enumerate(order[:_MAX_BANDS])}
    legend: Legend = [(names[j], {"color": color}) for j, color in colors.items() if names[j]]
    x, rest = x[ascending], order[_MAX_BANDS:]
    if len(rest):
        legend.append((f"{len(rest):,} more", {"color": "0.75"}))
    for (title, each), dashes in zip(summaries.items(), ("-", "--"), strict=False):
        value, low, high, status = (
            array.reshape(len(names), -1)[:, steps] for array in (each.value, each.low, each.high, each.status)
        )
        ax.plot(x, value[rest].T, dashes, color="0.75", linewidth=0.7, zorder=1)
        for j, color in colors.items():
            ax.plot(x, value[j], dashes, color=color, marker="." if len(x) <= 30 else "")
            ax.fill_between(x, low[j], high[j], color=color, alpha=0.18, linewidth=float(len(x) == 1))
        for code, (_, marker, _) in _BOUNDS.items():
            for j in np.flatnonzero((status == code).any(1)):
                ax.plot(x[status[j] == code], value[j, status[j] == code], marker, color=colors.get(j, "0.75"))
        if title in _TITLES:
            legend.append((_TITLES[title], {"color": "0.3", "linestyle": dashes}))
    missing = np.isnan(first.value.reshape(len(names), -1)[:, steps]).all(0)
    if missing.any():
        ax.plot(x[missing], np.zeros(missing.sum()), "x", color="0.3")
        legend.append(("no value", {"marker": "x", "color": "0.3", "linestyle": ""}))
    if along.labels is None and len(x) <= 10:
        ax.set_xticks(x)
    ax.axhline(0, color="0.6", linewidth=0.8, zorder=0)
    if along.name == "rows":
        ax.set_xscale("log", base=2)
        ax.set_xticks(x, [f"{rows:,.0f}" for rows in x])
    ax.set_xlabel(label(along.name or "output"), parse_math=False)
    ax.set_ylabel(f"index, with a pointwise {100 * first.level:.6g}% band")
    ax.grid(color="0.93")
    return legend
