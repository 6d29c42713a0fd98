"""Results as Matplotlib plots: sorted intervals, or bands along the outputs."""

from typing import Any

import numpy as np

from jaxsensi.base.axes import Axis
from jaxsensi.base.extras import require
from jaxsensi.report import panels
from jaxsensi.report.summary import Summaries, Summary
from jaxsensi.report.tables import label

_MAX_INTERVALS, _MAX_BANDS, _NAME_WIDTH = 50, 7, 36
_SMALL = 0.05  # an input whose bands stay under this is drawn faintly
_REST, _QUIET = "0.55", "0.8"  # the greys of the inputs beyond the largest, and of the small ones
_TITLES = {"first": "first-order", "total": "total", "lower": "lower bound", "upper": "upper bound"}
# A bound's marker points to where the index lies: (among intervals, on a band, in the legend). Any other
# status gets a pentagon.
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
    "poor_proposal": ("h", "h", "the proposal fits badly"),
    "missed_region": ("H", "H", "the proposal misses a region"),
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
        places, across, legend = _series(ax, summaries, names, order)
    else:
        height = max(1.3 + min(len(names), _MAX_INTERVALS) * (0.12 + 0.1 * len(summaries)), 2.2)
        places, across = panels.grid(ax, 1, (6.4 + 0.07 * max(map(len, names)), height)), 1
        legend = _intervals(places[0], summaries, names, order)
    for each in summaries.values():
        for beside, above, meaning in map(_marks, _statuses(each)):
            legend.append((meaning, {"marker": above if last.axes else beside, "color": "0.3", "linestyle": ""}))
    legend = [entry for k, entry in enumerate(legend) if entry not in legend[:k]]
    if legend:
        handles = [require("matplotlib.lines", "plot").Line2D([], [], **style) for _, style in legend]
        outside = {"loc": "upper left", "bbox_to_anchor": (1, 1), "frameon": False}
        corner = places[across - 1]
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
            marker, size = ("o", 5) if code == "ok" else (_marks(code)[0], 7)
            ax.plot(x, at, marker, color=color, markersize=size, markerfacecolor="white" if hollow else color)
            if np.isnan(x):
                ax.text(0.06, at, "no value", transform=ax.get_yaxis_transform(), va="center", color=color, size=8)
        if title in _TITLES:
            legend.append((_TITLES[title], {"color": color, "marker": "o", "markersize": 5}))
    if any(each.covers_zero[shown].any() for each in summaries.values()):
        legend.append(("interval holds 0", {"marker": "o", "color": "0.3", "mfc": "white", "linestyle": ""}))
    if _shows_zero(each):
        ax.axvline(0, color="0.6", linewidth=0.8, zorder=0)
    ax.set_yticks(range(len(shown)), [names[j] for j in shown], parse_math=False)
    ax.set_ylim(len(shown) - 0.4, -0.6)
    cut = f" (the {len(shown)} largest of {len(names):,})" if len(shown) < len(names) else ""
    ax.set_xlabel(f"{panels.quantity(each)}, with its {100 * each.level:.6g}% interval{cut}")
    ax.grid(color="0.93")
    return legend


def _series(ax: Any, summaries: Summaries, names: list[str], order: np.ndarray) -> tuple[list[Any], int, Legend]:
    """A panel for each variable and each kind of index. Returns them, how many lie side by side, and the legend."""
    last = list(summaries.values())[-1]
    along, curves = panels.curves(last.axes)
    small = _always_small(summaries, len(names))[order]
    quiet, others = (order[:0], order) if small.all() else (order[small], order[~small])
    colors = {j: f"C{rank}" for rank, j in enumerate(others[:_MAX_BANDS])}
    legend: Legend = [(names[j], {"color": color}) for j, color in colors.items() if names[j]]
    if len(others) > _MAX_BANDS:
        legend.append((f"{len(others) - _MAX_BANDS:,} more", {"color": _REST}))
    if len(quiet):
        listed = [names[j] for j in quiet] if len(quiet) <= _MAX_BANDS else [f"{len(quiet):,} inputs"]
        legend.append(("\n  ".join([f"always under {_SMALL}:", *listed]), {"color": _QUIET}))
    greys = {_REST: others[_MAX_BANDS:], _QUIET: quiet}
    contents = [(variable, title) for variable in curves for title in summaries]
    across = panels.columns(len(curves)) if len(summaries) == 1 else len(summaries) * (1 + (len(curves) > 4))
    size = 7.6 + 0.07 * max(map(len, names)), 4.2
    places = panels.grid(ax, len(contents), size, across, one_scale=last.is_index)
    for place, (variable, title) in zip(places, contents, strict=True):
        legend += _bands(place, summaries[title], along, curves[variable], colors, greys)
    if last.is_index:  # a few very wide bands must not squeeze the curves
        values, (bottom, top) = (
            np.nan_to_num([each.value for each in summaries.values()], posinf=0, neginf=0),
            places[0].get_ylim(),
        )
        places[0].set_ylim(max(bottom, min(values.min(), 0) - 0.1), min(top, max(values.max(), 1) + 0.1))
    titles = [": ".join(filter(None, (variable, _TITLES.get(title)))) for variable, title in contents]
    panels.finish(places, titles, across)
    return places, across, legend


def _always_small(summaries: Summaries, inputs: int) -> np.ndarray:
    """Which inputs have all their bands under `_SMALL`. A status leaves that open, unless it marks an upper bound."""
    shown = [
        np.isnan(each.value) | ((each.high < _SMALL) & np.isin(each.status, ["ok", "upper_bound"]))
        for each in summaries.values()
    ]
    last = list(summaries.values())[-1]
    has_values = ~np.isnan(last.value).reshape(inputs, -1).all(1)
    return np.reshape(shown, (len(shown), inputs, -1)).all((0, 2)) & has_values & last.is_index


def _bands(
    ax: Any, summary: Summary, along: Axis, cells: np.ndarray, colors: dict[int, str], greys: dict[str, np.ndarray]
) -> Legend:
    """Curves through the `cells` of the output, which lie `along` one of its axes. Grey inputs get no band."""
    x = panels.places_on(ax.xaxis, along)
    ascending = np.argsort(x, kind="stable")
    x, legend = x[ascending], []
    value, low, high, status = (
        array.reshape(-1, summary.outputs)[:, cells[ascending]]
        for array in (summary.value, summary.low, summary.high, summary.status)
    )
    dots = "." if len(x) <= 30 else ""
    for j, color in colors.items():
        ax.plot(x, value[j], color=color, marker=dots)
        ax.fill_between(x, low[j], high[j], color=color, alpha=0.18, linewidth=float(len(x) == 1))
    for grey, inputs in greys.items():
        ax.plot(x, value[inputs].T, color=grey, linewidth=0.8, marker="." * (len(x) == 1), zorder=1)
    for word in _statuses(summary):
        marked = status == word
        for j in np.flatnonzero(marked.any(1)):
            color, layer = (colors[j], 2) if j in colors else (_QUIET if j in greys[_QUIET] else _REST, 1)
            ax.plot(
                x[marked[j]], value[j, marked[j]], _marks(word)[1], color=color, zorder=layer, ms=6 if dots else 3.5
            )
    missing = np.isnan(value).all(0)
    if missing.any():
        level = 0 if summary.is_index or np.isnan(value).all() else np.nanmin(value)
        ax.plot(x[missing], np.full(missing.sum(), level), "x", color="0.3")
        legend.append(("no value", {"marker": "x", "color": "0.3", "linestyle": ""}))
    if along.labels is None and len(x) <= 10:
        ax.set_xticks(x)
    if _shows_zero(summary):
        ax.axhline(0, color="0.6", linewidth=0.8, zorder=0)
    if along.name == "rows":
        ax.set_xscale("log", base=2)
        ax.set_xticks(x, [f"{rows:,.0f}" for rows in x])
    ax.set_xlabel(label(along.name or "output"), parse_math=False)
    ax.set_ylabel(f"{panels.quantity(summary)}, with a pointwise {100 * summary.level:.6g}% band")
    ax.grid(color="0.93")
    return legend


def _statuses(summary: Summary) -> list[str]:
    """Those of the values that can be drawn."""
    return [word for word in np.unique(summary.status[~np.isnan(summary.value)]).tolist() if word != "ok"]


def _marks(word: str) -> tuple[str, str, str]:
    return _BOUNDS.get(word, ("p", "p", word.replace("_", " ")))


def _shows_zero(summary: Summary) -> bool:
    """A mean may lie far from 0, and would be squeezed by a view that holds it."""
    return summary.is_index or bool((summary.low <= 0).any() and (summary.high >= 0).any())
