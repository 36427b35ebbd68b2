"""Estimates with their intervals: by subgroup, over the years, and original against synthetic."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from mixarray import business
from mixarray.core.arguments import as_names, check_choice
from mixarray.core.dims import ESTIMAND, UNIT, YEAR
from mixarray.core.errors import MixarrayError
from mixarray.core.names import resolve_name
from mixarray.evaluation.overlap import interval_overlap
from mixarray.evaluation.records import as_release
from mixarray.io.export.table_labels import TableLabels
from mixarray.io.export.table_style import TableStyle
from mixarray.io.read.intake import Data
from mixarray.plot.canvas import (
    BLUE,
    COLOURS,
    DARK,
    GREY,
    MOST_ROWS,
    PALE,
    Axes,
    Canvas,
    GivenAxes,
    Panels,
    compact,
    label_width,
    line_key,
    matplotlib,
    name_rows,
    number_ticks,
    titled,
)
from mixarray.plot.plot_cells import CellLabel, PlotCells, Plottable, dataset_of, needs, pooled

JOB_FLOWS = ("job_creation_rate", "job_destruction_rate", "net_flow_rate", "gross_employment")

_MOST_CELLS = 50_000
_WIDEST_SHOWN = 6
_MOST_NUMBERED_ROWS = 15
_ENDS = ("", "_lower", "_upper")


@dataclass(frozen=True)
class _PlotSeries:
    label: str
    colour: str
    names: Sequence[str]
    """The variables that hold the estimate and its two limits."""
    member: np.ndarray | bool = True


def estimates(
    result: Plottable, *, x: str | None = None, hue: str | None = None, ax: GivenAxes = None
) -> Panels:
    """Estimates with their intervals: a line and a band over years, or else a row for each cell.

    Flagged cells have hollow markers. A regression's intercept is left out, as it would dwarf the
    slopes. Ratios that differ widely get a log scale. Every label besides `x` and `hue` gets
    panels.

    Args:
        result: A table or a regression, which is pooled if it is not yet; or a sampler's result,
            whose model-averaged coefficients are drawn.
        x: What runs along the plot: by default `year`, or the grouping variable with the most
            levels, or the estimands.
        hue: The label that has a colour for each level.
        ax: Axes of your own, one for each panel.

    Returns:
        The axes, or an array of them if there are several panels.

    >>> import mixarray as mx, xarray as xr
    >>> jobs = xr.Dataset({"estimate": ("year", [3.0, 5.0, 4.0])}, {"year": [2001, 2002, 2003]})
    >>> mx.plot.estimates(jobs.assign(lower=jobs.estimate - 1, upper=jobs.estimate + 1))
    <Axes: xlabel='year', ylabel='estimate and interval'>
    """
    data = pooled(_coefficients(dataset_of(result, "summary")))
    needs(data, ["estimate"], "mx.tabulate or mx.pool")
    if ESTIMAND in data.dims and data.sizes[ESTIMAND] > 1:
        # A multinomial model has one for each outcome, such as "b:Intercept".
        slopes = [str(label).rpartition(":")[2] != "Intercept" for label in data[ESTIMAND].values]
        data = data.isel({ESTIMAND: slopes}) if any(slopes) else data
    return draw_estimates(data, x, hue, ax)


def draw_estimates(
    data: xr.Dataset, x: str | None, hue: str | None, ax: GivenAxes, as_lines: bool = False
) -> Panels:
    """A pooled result. With `as_lines`, any numeric `x` has lines, however few its values."""
    has_limits = "lower" in data and "upper" in data
    names = ["estimate", "lower", "upper"] if has_limits else ["estimate"] * 3
    cells = PlotCells.of(data, list(dict.fromkeys(names)), _MOST_CELLS)
    hue = None if hue is None else cells.key(hue).name
    along = _along(cells, x, hue)
    others = [key for name, key in cells.keys.items() if name not in (along.name, ESTIMAND)]
    colours = cells.colours(hue, others)
    if colours is None:
        series = [_PlotSeries("", BLUE, names)]
    else:
        series = [
            _PlotSeries(label, COLOURS[at], names, colours.codes == at)
            for at, label in enumerate(colours.labels)
        ]
    if along.name == ESTIMAND and "term" in data.coords:
        words = TableLabels([data], TableStyle())
        along = replace(along, values=np.array([words.level(ESTIMAND, t) for t in along.labels]))
    caption = _caption(data) if has_limits else "estimate"
    no_effect = 1 if data.attrs.get("transform") == "exp" else 0
    return _draw(cells, along, colours, series, caption, ax, no_effect, as_lines)


def _coefficients(data: xr.Dataset) -> xr.Dataset:
    """A sampler's summary under the names of a pooled result. Anything else is left as it is."""
    names = {"coefficient" + end: end[1:] or "estimate" for end in _ENDS}
    if "estimate" in data or not all(name in data for name in names):
        return data
    kept = data[[name for name in (*names, "flag") if name in data]].rename(names)
    return kept.rename(term=ESTIMAND) if "term" in kept.coords else kept


def comparison(
    result: Plottable, *, x: str | None = None, standardized: bool = False, ax: GivenAxes = None
) -> Panels:
    """Original against synthetic estimates, with their intervals.

    Args:
        result: From `mx.interval_overlap`, or a node of `mx.utility`.
        x: What runs along the plot, as in `estimates`.
        standardized: Centre each cell on the original estimate and scale it by half its interval,
            so that coefficients of any size fit on one axis.
        ax: Axes of your own, one for each panel.

    Returns:
        The axes, or an array of them if there are several panels.
    """
    check_choice("standardized", standardized, (True, False))
    data = dataset_of(result)
    names = [[side + end for end in _ENDS] for side in ("original", "synthetic")]
    needs(data, [*names[0], *names[1]], "mx.interval_overlap, or a node of mx.utility")
    cells, caption = PlotCells.of(data, [*names[0], *names[1]], _MOST_CELLS), _caption(data)
    if standardized:
        centre, lower, upper = (cells.values[name] for name in names[0])
        if not (upper > lower).any():
            raise MixarrayError(
                "The original has no intervals to scale by. Leave out standardized."
            )
        scale = np.where(upper > lower, (upper - lower) / 2, np.nan)
        cells = replace(cells, values={k: (v - centre) / scale for k, v in cells.values.items()})
        caption = "distance from the original, in its margins of error"
    series = [_PlotSeries("original", DARK, names[0]), _PlotSeries("synthetic", BLUE, names[1])]
    return _draw(cells, _along(cells, x, None), None, series, caption, ax)


def job_flows(
    original: Data,
    synthetic: Data,
    *,
    estimands: str | Sequence[str] = JOB_FLOWS,
    ax: GivenAxes = None,
) -> Panels:
    """Original against synthetic job flows by year, as in Kinney (2007, Figures 3.9 to 3.13).

    Args:
        original: A panel, or estimates from `mx.business.job_flows` or `mx.business.volatility`.
        synthetic: The same for the release.
        estimands: The measures to draw.
        ax: Axes of your own, one for each panel.

    Returns:
        The axes, or an array of them if there are several panels.
    """
    sides = [
        side
        if isinstance(side, xr.Dataset) and UNIT not in side.dims
        else business.job_flows(as_release(side, name))
        for name, side in (("original", original), ("synthetic", synthetic))
    ]
    wanted = list(as_names("estimands", estimands))
    for side in sides:
        known = side.indexes.get(ESTIMAND, [])
        wanted = [resolve_name(name, known, "estimand") for name in wanted]
    return comparison(interval_overlap(*(side.sel({ESTIMAND: wanted}) for side in sides)), ax=ax)


def _caption(data: xr.Dataset) -> str:
    level = data.attrs.get("level")
    return "estimate and interval" if level is None else f"estimate and {100 * level:g}% interval"


def _along(cells: PlotCells, x: str | None, hue: str | None) -> CellLabel:
    if x is not None:
        return cells.key(x)
    keys = [key for name, key in cells.keys.items() if name != hue]
    if not keys:
        return CellLabel("", "", np.array([""]), np.zeros(len(cells.flagged), int))
    return max(keys, key=lambda key: (key.name == YEAR, key.name != ESTIMAND, len(key.values)))


def _draw(
    cells: PlotCells,
    along: CellLabel,
    hue: CellLabel | None,
    series: Sequence[_PlotSeries],
    caption: str,
    ax: GivenAxes,
    no_effect: float = 0,
    as_lines: bool = False,
) -> Panels:
    panels, count = cells.panels(along, hue), len(along.values)
    kind = along.values.dtype.kind
    as_lines = as_lines or along.name == YEAR or count > _MOST_NUMBERED_ROWS
    is_line = kind == "M" or (kind in "iuf" and as_lines)
    if not is_line and count > MOST_ROWS:
        raise MixarrayError(
            f"{along.name!r} has {count:,} levels, and a plot has room for {MOST_ROWS}. "
            "Choose some with .sel (--select)."
        )
    height = 1.1 + count * (0.16 + 0.06 * len(series))
    size = (4.4, 2.9) if is_line else (3.4 + label_width(along.labels), height)
    canvas = Canvas(len(panels), size, ax)
    for each, (title, rows) in zip(canvas.axes, panels, strict=True):
        for at, one in enumerate(series):
            own = rows[np.broadcast_to(one.member, cells.flagged.shape)[rows]]
            values = np.full((3, count), np.nan)
            values[:, along.codes[own]] = [cells.values[name][own] for name in one.names]
            flagged = np.isin(np.arange(count), along.codes[own[cells.flagged[own]]])
            values[~np.isfinite(values)] = np.nan
            if is_line:
                _line(each, along.values, values, flagged, one)
            else:
                shift = (at - (len(series) - 1) / 2) * min(0.7 / len(series), 0.28)
                _rows(each, np.arange(count) + shift, values, flagged, one)
        _frame(each.set_ylim if is_line else each.set_xlim, cells, rows, series)
        if is_line:
            titled(each, title, along.title, caption)
            _finish_lines(each, along.values, no_effect)
        else:
            titled(each, title, caption, along.title)
            _finish_rows(each, along.labels, no_effect, striped=len(series) > 1)
            if no_effect == 1:
                _ratio_axis(each)
    entries = [(line_key(one.colour, marker="o"), one.label) for one in series if len(series) > 1]
    if (cells.flagged & np.isfinite(cells.values[series[-1].names[0]])).any():
        entries.append((line_key(DARK, marker="o", mfc="white", linestyle=""), "flagged"))
    canvas.legend(entries, hue.title if hue else "")
    return canvas.result()


def _frame(
    set_limits: Callable[[float, float], object],
    cells: PlotCells,
    rows: np.ndarray,
    series: Sequence[_PlotSeries],
) -> None:
    """Let a flagged interval run off the plot, if it is so wide that it would flatten the rest."""
    names = list(dict.fromkeys(tuple(one.names) for one in series))
    values = np.array([[cells.values[name][rows] for name in own] for own in names])
    estimate, lower, upper = np.moveaxis(values, 1, 0)
    known = np.isfinite(values).all(1) & (upper > lower)
    if not known.any():
        return
    reach = _WIDEST_SHOWN * np.quantile((upper - lower)[known], 0.5, method="lower")
    wild = known & cells.flagged[rows] & (upper - lower > 2 * reach)
    if wild.any():
        ends = np.array([estimate, *(np.where(wild, estimate, end) for end in (lower, upper))])
        low, high = ends[np.isfinite(ends)].min(), ends[np.isfinite(ends)].max()
        set_limits(low - 0.15 * (high - low), high + 0.15 * (high - low))


def _line(
    ax: Axes, x: np.ndarray, values: np.ndarray, flagged: np.ndarray, one: _PlotSeries
) -> None:
    order = np.argsort(x)
    x, (estimate, lower, upper), flagged = x[order], values[:, order], flagged[order]
    ax.fill_between(x, lower, upper, color=one.colour, alpha=0.18, linewidth=0)
    ax.plot(x, estimate, "o-", color=one.colour, linewidth=1.4, markersize=2.5)
    if flagged.any():
        ax.plot(x[flagged], estimate[flagged], "o", color=one.colour, mfc="white", markersize=5)


def _rows(
    ax: Axes, y: np.ndarray, values: np.ndarray, flagged: np.ndarray, one: _PlotSeries
) -> None:
    estimate, lower, upper = values
    ax.hlines(y, lower, upper, color=one.colour, linewidth=1.5)
    ax.plot(np.where(flagged, np.nan, estimate), y, "o", color=one.colour, markersize=4.5)
    if flagged.any():
        ax.plot(estimate[flagged], y[flagged], "o", color=one.colour, mfc="white", markersize=5)


def _finish_lines(ax: Axes, x: np.ndarray, no_effect: float) -> None:
    ax.grid(axis="y", color=PALE)
    number_ticks(ax.yaxis)
    if x.dtype.kind == "M":
        dates = matplotlib("dates")
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(ax.xaxis.get_major_locator()))
    else:
        whole = bool((x % 1 == 0).all())
        ticker = matplotlib("ticker")
        ax.xaxis.set_major_locator(ticker.MaxNLocator(7, integer=whole, steps=[1, 2, 5, 10]))
        ax.ticklabel_format(axis="x", useOffset=False)
    if ax.dataLim.y0 < no_effect < ax.dataLim.y1:
        ax.axhline(no_effect, color=GREY, linewidth=1, zorder=1)


def _ratio_axis(ax: Axes) -> None:
    """A log scale, on which a ratio and its inverse lie equally far from 1."""
    low, high = ax.dataLim.intervalx
    if not 0 < 4 * low < high < 1e6 * low or not ax.get_autoscalex_on():
        return
    ticker = matplotlib("ticker")
    ax.set_xscale("log")
    ax.xaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if high < 500 * low else (1,)))
    ax.xaxis.set_major_formatter(lambda value, _: compact(value))
    ax.xaxis.set_minor_locator(ticker.NullLocator())


def _finish_rows(ax: Axes, labels: Sequence[str], no_effect: float, striped: bool) -> None:
    for row in range(1, len(labels) if striped else 0, 2):
        ax.axhspan(row - 0.5, row + 0.5, color=PALE, alpha=0.45, linewidth=0, zorder=0)
    name_rows(ax, labels)
    number_ticks(ax.xaxis)
    if ax.dataLim.x0 < no_effect < ax.dataLim.x1:
        ax.axvline(no_effect, color=GREY, linewidth=1, zorder=1)
