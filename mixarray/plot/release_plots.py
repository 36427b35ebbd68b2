"""The utility and the risk of a release."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from mixarray.core.arguments import as_names
from mixarray.core.dims import ESTIMAND
from mixarray.core.errors import MixarrayError
from mixarray.core.names import resolve_name
from mixarray.evaluation.binning import MISSING
from mixarray.evaluation.compared_tables import LEVEL
from mixarray.evaluation.distances import VARIABLE
from mixarray.evaluation.risk import RELEASE
from mixarray.plot.canvas import (
    BLUE,
    DARK,
    GREY,
    ORANGE,
    PALE,
    Axes,
    Canvas,
    GivenAxes,
    Panels,
    label_width,
    line_key,
    name_rows,
    name_ticks,
    patch_key,
    percent_ticks,
    titled,
)
from mixarray.plot.plot_cells import Plottable, dataset_of, needs, only_along

_SHOWN = 9
_LEAST_ROWS, _MOST_SHORT_ROWS = 4, 13
_COLUMNS = ("original", "synthetic", "synthetic_lower", "synthetic_upper")
_RISKS = (
    *("replicated_unique_rate", "expected_match_rate", "true_match_rate"),
    *("attribution_probability", "correct_guess_rate", "disclosure_rate"),
    *("close_guess_rate", "mode_success_rate"),
)


def worst_first(utility: xr.DataTree) -> list[str]:
    """The variables, from the one whose distribution differs most."""
    distances = only_along(utility["distances"].to_dataset(), VARIABLE)
    ratios = np.atleast_1d(distances["pmse_ratio"].values)
    return np.atleast_1d(distances[VARIABLE].values)[np.argsort(-ratios, kind="stable")].tolist()


def most_changed(utility: xr.DataTree, count: int) -> list[str]:
    """Up to `count` of those that differ at all, with their shorter tables first."""
    variation = utility["distances"].to_dataset()["total_variation"]
    names = worst_first(utility)
    names = [name for name in names if variation.sel({VARIABLE: name}) > 0] or names
    listed = utility["marginals"].to_dataset()[VARIABLE].values.tolist()
    return sorted(names[:count], key=lambda name: (listed.count(name) // 4, listed.index(name)))


def distributions(
    utility: Plottable, variables: str | Sequence[str] | None = None, *, ax: GivenAxes = None
) -> Panels:
    """Each variable's original distribution as bars, and the release's as points with intervals.

    These are Figures 3.1 to 3.8 of Kinney (2007).

    Args:
        utility: A result of `mx.utility`, or one group of its node `conditional`.
        variables: Which to draw; by default up to nine of those that differ most.
        ax: Axes of your own, one for each panel.

    Returns:
        The axes, or an array of them if there are several panels.
    """
    data = dataset_of(utility, "marginals")
    needs(data, _COLUMNS, "mx.utility")
    if LEVEL not in data.coords:
        raise MixarrayError("This table holds no distributions. Pass a result of mx.utility.")
    data = only_along(data, ESTIMAND)
    data = data.isel({ESTIMAND: data["kind"].values == "share"})
    known = list(dict.fromkeys(data[VARIABLE].values))
    names = list(as_names("variables", variables))
    if not names and isinstance(utility, xr.DataTree) and "distances" in utility:
        names = most_changed(utility, _SHOWN)
    names = [resolve_name(name, known, place="the result") for name in names] or known[:_SHOWN]
    tables = [data.isel({ESTIMAND: data[VARIABLE].values == name}) for name in names]
    levels = [table[LEVEL].values.tolist() for table in tables]
    rows = [own for own in levels if not _is_upright(own)]
    height = [2.6 if _is_upright(own) else 1.2 + 0.17 * len(own) for own in levels]
    width = max(4.0, 2.5 + max(map(label_width, rows), default=0))
    canvas = Canvas(len(names), (width, height), ax)
    for each, name, table in zip(canvas.axes, names, tables, strict=True):
        _distribution(each, name, table)
    level = f", with {100 * data.attrs['level']:g}% interval" if "level" in data.attrs else ""
    synthetic = f"synthetic{level}" if data["synthetic_lower"].notnull().any() else "synthetic"
    canvas.legend([(patch_key(GREY), "original"), (line_key(BLUE, marker="o"), synthetic)])
    return canvas.result()


def _is_upright(levels: Sequence[str]) -> bool:
    """Many numbered levels, such as years, stand side by side."""
    numbered = sum(level.lstrip("-").replace(".", "").isdigit() for level in levels)
    return len(levels) > _MOST_SHORT_ROWS and numbered >= len(levels) - 2


def _distribution(ax: Axes, name: str, table: xr.Dataset) -> None:
    missing, note = table[LEVEL].values == MISSING, ""
    if missing.any():
        gone = [100 * table[side].values[missing][0] for side in _COLUMNS[:2]]
        note = f"missing: {gone[0]:.1f}% original, {gone[1]:.1f}% synthetic"
    labels = table[LEVEL].values[~missing].tolist()
    original, synthetic, lower, upper = (table[each].values[~missing] for each in _COLUMNS)
    at, lower, upper = np.arange(len(labels)), lower.clip(0, 1), upper.clip(0, 1)
    if upright := _is_upright(table[LEVEL].values.tolist()):
        ax.bar(at, original, 0.8, color=GREY)
        ax.vlines(at, lower, upper, color=BLUE, linewidth=1.3)
        ax.plot(at, synthetic, "o", color=BLUE, markersize=3)
        name_ticks(ax.xaxis, labels, 7)
        ax.grid(axis="y", color=PALE)
        percent_ticks(ax.yaxis)
    elif labels:
        ax.barh(at, original, 0.75, color=GREY)
        ax.hlines(at, lower, upper, color=BLUE, linewidth=1.3)
        ax.plot(synthetic, at, "o", color=BLUE, markersize=4)
        name_rows(ax, labels)
        spare = max(0, _LEAST_ROWS - len(labels)) / 2
        ax.set_ylim(len(labels) - 0.4 + spare, -0.6 - spare)
        percent_ticks(ax.xaxis)
    # With few degrees of freedom an interval can span all shares, and would flatten the bars.
    reach = 1.6 * np.fmax.reduce([*original, *synthetic, 0])
    if np.fmax.reduce(upper, initial=0) > reach:
        (ax.set_ylim if upright else ax.set_xlim)(0, reach)
    titled(ax, name, note)


def risk(result: Plottable, *, ax: GivenAxes = None) -> Panels:
    """Each rate of `mx.risk`, between its values for shuffled columns and for a copy.

    Args:
        result: From `mx.risk`.
        ax: Axes of your own.

    Returns:
        The axes, or an array of them if there are several panels.
    """
    data = dataset_of(result, "reference")
    if RELEASE not in data.dims:
        raise MixarrayError("This result has no node `reference`. Pass a result of mx.risk.")
    data = only_along(data, RELEASE)
    names = [name for name in _RISKS if name in data and data[name].notnull().all()]
    low, own, high = np.transpose([data[name].values for name in names])
    canvas = Canvas(1, (7, 1 + 0.27 * len(names)), ax)
    each, at = canvas.axes[0], np.arange(len(names))
    each.hlines(at, low, high, color=PALE, linewidth=6, zorder=1)
    marks: list[tuple[np.ndarray, str, str, dict[str, Any]]] = [
        (low, "shuffled columns", DARK, {"marker": "|", "markersize": 13, "mew": 1.8}),
        (high, "a copy of the original", ORANGE, {"marker": "|", "markersize": 13, "mew": 1.8}),
        (own, "this release", BLUE, {"marker": "o", "markersize": 7}),
    ]
    for values, _, colour, style in marks:
        each.plot(values, at, color=colour, linestyle="", clip_on=False, zorder=3, **style)
    name_rows(each, [name.replace("_", " ") for name in names])
    each.set_xlim(-0.02, 1.02)
    percent_ticks(each.xaxis)
    canvas.legend([(line_key(c, linestyle="", **style), text) for _, text, c, style in marks])
    return canvas.result()
