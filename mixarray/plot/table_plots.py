"""Whole tables: a heat map, and where each cell's variance comes from."""

from typing import Any

import numpy as np

from mixarray.core.dims import ESTIMAND
from mixarray.core.errors import MixarrayError, listing
from mixarray.core.names import resolve_name
from mixarray.core.rules import stated_rule
from mixarray.estimation.sample.cells import ALL
from mixarray.plot.canvas import (
    BLUE,
    DARK,
    GREY,
    LITERAL,
    ORANGE,
    Axes,
    AxesImage,
    Canvas,
    GivenAxes,
    Panels,
    compact,
    label_width,
    matplotlib,
    name_rows,
    name_ticks,
    number_ticks,
    patch_key,
    percent_ticks,
    shortened,
    titled,
)
from mixarray.plot.plot_cells import CellLabel, PlotCells, Plottable, needs, pooled

_MOST_CELLS = 1_000_000
_MOST_WRITTEN = (30, 14)
_MOST_BARS = 80
_SHADES = ["#8c3b00", "#e9a46a", "#f7fbff", "#6baed6", "#08306b"]
# The arrows of a colour bar, by whether values lie below it and above it.
_BEYOND = {
    (False, False): "neither",
    (True, False): "min",
    (False, True): "max",
    (True, True): "both",
}
_NO_VALUE = "#d9d9d9"
_HATCH: dict[str, Any] = {"hatch": "///", "edgecolor": ORANGE, "linewidth": 1}
_PARTS = {
    "sampling_variance": ("sampling (Ū)", GREY),
    "between_variance": ("between implicates (B)", BLUE),
    "within_nest_variance": ("within nests (W̄)", ORANGE),
}


def heatmap(
    result: Plottable,
    variable: str | None = None,
    *,
    x: str | None = None,
    y: str | None = None,
    limits: tuple[float, float] | None = None,
    ax: GivenAxes = None,
) -> Panels:
    """A two-way table in colour. Flagged cells are hatched, and cells with no value are grey.

    Args:
        result: A table with at least two labels. Those besides `x` and `y` get panels.
        variable: What to show, such as `fmi`; by default `estimate`, or the result's first.
        x: The label of the columns.
        y: The label of the rows.
        limits: The ends of the colour scale. By default margins and flagged cells do not set
            them, as a total or a cell of one unit would swamp the rest.
        ax: Axes of your own, one for each panel.

    Returns:
        The axes, or an array of them if there are several panels.
    """
    data = pooled(result)
    if variable is None:
        variable = "estimate" if "estimate" in data else str(next(iter(data.data_vars), "estimate"))
    variable = resolve_name(variable, data.data_vars, place="the result")
    if limits is not None and not (np.shape(limits) == (2,) and limits[0] < limits[1]):
        raise MixarrayError(f"limits must be a low and a high number, not {limits!r}.")
    cells = PlotCells.of(data, [variable], _MOST_CELLS)
    rows, columns = _two_ways(cells, y, x)
    panels, shape = cells.panels(rows, columns), (len(rows.values), len(columns.values))
    written = shape[0] <= _MOST_WRITTEN[0] and shape[1] <= _MOST_WRITTEN[1]
    cell = (0.62, 0.32) if written else (0.19, 0.19)
    across = min(max(shape[1] * cell[0], 2.8), 9)
    longest = label_width(columns.labels)
    slanted = longest > 0.9 * across / min(shape[1], 45)
    size = (
        across + label_width(rows.labels) + 1.4,
        min(shape[0] * cell[1], 9) + 1.1 + 0.7 * longest * slanted,
    )
    canvas = Canvas(len(panels), size, ax, columns=1 if size[0] > 7.5 else None)
    known = np.isfinite(cells.values[variable])
    marked, has_gaps = cells.flagged & known, False
    for each, (title, own) in zip(canvas.axes, panels, strict=True):
        table, flagged = np.full(shape, np.nan), np.zeros(shape, bool)
        place = rows.codes[own], columns.codes[own]
        table[place], flagged[place] = cells.values[variable][own], marked[own]
        has_gaps |= not np.isfinite(table).all()
        image = _paint(each, table, flagged, rows, columns, limits)
        _mark(each, flagged)
        if written:
            _write(each, image, table, flagged)
        name_ticks(each.yaxis, rows.labels, 45)
        slant = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"} if slanted else {}
        name_ticks(each.xaxis, columns.labels, 45, **slant)
        titled(each, title, columns.title, rows.title)
        low, high = image.get_clim()
        beyond = _BEYOND[bool((table < low).any()), bool((table > high).any())]
        bar = each.figure.colorbar(
            image, ax=each, fraction=0.05, pad=0.02, aspect=25, extend=beyond
        )
        bar.set_label(shortened(variable), fontsize=9, **LITERAL)
        bar.outline.set_visible(False)
        bar.ax.tick_params(labelsize=8, length=0)
        number_ticks(bar.ax.yaxis)
    entries = [(patch_key("white", **_HATCH), "flagged")] if marked.any() else []
    if has_gaps:
        entries.append((patch_key(_NO_VALUE), "no value"))
    canvas.legend(entries)
    return canvas.result()


def _two_ways(cells: PlotCells, y: str | None, x: str | None) -> tuple[CellLabel, CellLabel]:
    named = [cells.key(name).name for name in (y, x) if name is not None]
    free = [name for name in cells.keys if name not in named]
    free.sort(key=lambda name: name != ESTIMAND)
    if len(cells.keys) < 2:
        raise MixarrayError(
            f"A heat map needs two labels with several levels, and this result has "
            f"{listing(cells.keys) or 'none'}. Tabulate by two variables, or plot the estimates."
        )
    columns = cells.key(free.pop() if x is None else x)
    return cells.key(free.pop() if y is None else y), columns


def _paint(
    ax: Axes,
    table: np.ndarray,
    flagged: np.ndarray,
    rows: CellLabel,
    columns: CellLabel,
    limits: tuple[float, float] | None,
) -> AxesImage:
    inner = [np.array(key.labels) != ALL for key in (rows, columns)]
    shown = np.outer(*inner) & np.isfinite(table)
    sound = table[shown & ~flagged]
    body = sound if sound.size and np.ptp(sound) else table[shown]
    low, high = (body.min(), body.max()) if body.size else (0, 1)
    low, high = (low, high) if limits is None else limits
    # With both signs, white is zero and equal sizes are equally dark.
    ends = np.array([low, high]) / max(-low, high) if low < 0 < high else (0, 1)
    scale = matplotlib("colors").LinearSegmentedColormap.from_list
    shades = scale("signed", _SHADES)((1 + np.linspace(ends[0], ends[1], 256)) / 2)
    colours = scale("table", shades).with_extremes(bad=_NO_VALUE)
    image = ax.imshow(table, colours, vmin=low, vmax=high, aspect="auto", interpolation="nearest")
    ax.spines[:].set_visible(False)
    for draw, own in zip((ax.axhline, ax.axvline), inner, strict=True):
        if not own[-1]:
            draw(len(own) - 1.5, color="white", linewidth=4)
    return image


def _mark(ax: Axes, flagged: np.ndarray) -> None:
    if flagged.any():
        centres = np.argwhere(flagged)[:, None, ::-1]
        corners = centres + np.array([(-0.5, -0.5), (0.5, -0.5), (0.5, 0.5), (-0.5, 0.5)])
        marks = matplotlib("collections").PolyCollection(corners, facecolor="none", **_HATCH)
        ax.add_collection(marks, autolim=False)


def _write(ax: Axes, image: AxesImage, table: np.ndarray, flagged: np.ndarray) -> None:
    is_dark = image.to_rgba(table)[..., :3] @ [0.3, 0.59, 0.11] < 0.55
    largest = np.abs(table[np.isfinite(table)]).max(initial=0)
    for row, column in np.argwhere(np.isfinite(table)):
        value, hatched = table[row, column], flagged[row, column]
        ax.text(
            column,
            row,
            f"{value:.2f}".replace("-", "−") if 0.2 < largest < 10 else compact(value),
            color="white" if is_dark[row, column] and not hatched else DARK,
            bbox={"facecolor": "white", "linewidth": 0, "pad": 1} if hatched else None,
            **{"ha": "center", "va": "center", "fontsize": 8, **LITERAL},
        )


def variance_shares(result: Plottable, *, ax: GivenAxes = None) -> Panels:
    """The terms of T = cu·Ū + cb·B + cw·W̄ in each cell, as shares of T (Kinney 2007, chapter 2).

    Under a rule that subtracts a term, that term runs to the left of zero, and the shares are of
    the sum of the terms that are added.

    Args:
        result: A pooled result, or estimates to pool.
        ax: Axes of your own, one for each panel.

    Returns:
        The axes, or an array of them if there are several panels.
    """
    data = pooled(result)
    needs(data, list(_PARTS)[:2], "mx.tabulate or mx.pool")
    rule, attrs = stated_rule(data.attrs), data.attrs
    if rule is None or "m" not in attrs:
        raise MixarrayError("The result has lost the attributes `rule` and `m`. Pool it again.")
    weights = rule.coefficients(attrs["m"], attrs.get("n", 1), attrs.get("size_ratio", 1.0))
    weight_of = {name: each for name, each in zip(_PARTS, weights, strict=True) if each}
    needs(data, list(weight_of), "mx.tabulate or mx.pool")
    cells = PlotCells.of(data, list(weight_of), _MOST_CELLS)
    terms = np.array([each * cells.values[name] for name, each in weight_of.items()])
    added = np.maximum(terms, 0).sum(0)
    shares = terms / np.where(np.isfinite(added) & (added > 0), added, np.nan)
    keys = [key for name, key in cells.keys.items() if name != ESTIMAND] or [*cells.keys.values()]
    panels = cells.panels(*keys)
    bars = max(len(own) for _, own in panels)
    if bars > _MOST_BARS:
        raise MixarrayError(
            f"This would take {bars:,} bars, and the most is {_MOST_BARS}. Choose cells with .sel "
            "(--select), or draw a heat map of `fmi`."
        )
    texts = [np.array(key.labels, object)[key.codes] for key in keys]
    labels = np.array([", ".join(each) for each in zip(*texts, strict=True)] or [""], object)
    labels[cells.flagged] += " *"
    canvas = Canvas(len(panels), (3.4 + label_width([*labels]), 1.1 + 0.24 * bars), ax)
    subtracts = min(weights) < 0
    for each, (title, own) in zip(canvas.axes, panels, strict=True):
        start = np.zeros(len(own))
        for (name, weight), share in zip(
            weight_of.items(), np.nan_to_num(shares[:, own]), strict=True
        ):
            each.barh(range(len(own)), share, 0.72, start * (weight > 0), color=_PARTS[name][1])
            start = start + np.maximum(share, 0)
        name_rows(each, [*labels[own]])
        each.set_xlim(right=1)
        percent_ticks(each.xaxis)
        caption = (
            "share of the terms that are added" if subtracts else "share of the total variance"
        )
        titled(each, title, caption, ", ".join(key.title for key in keys))
    entries = []
    for name, weight in weight_of.items():
        label, colour = _PARTS[name]
        label = "between nests (B)" if rule.two_stage and name == "between_variance" else label
        entries.append((patch_key(colour), f"{label}, subtracted" if weight < 0 else label))
    if cells.flagged.any():
        entries.append((patch_key("none"), "* flagged"))
    canvas.legend(entries)
    return canvas.result()
