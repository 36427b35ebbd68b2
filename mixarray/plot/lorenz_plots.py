"""Lorenz curves with their bands."""

import numpy as np
import xarray as xr

from mixarray.core.call_text import find_calls
from mixarray.core.dims import ESTIMAND
from mixarray.core.errors import MixarrayError
from mixarray.plot.canvas import (
    BLUE,
    COLOURS,
    GREY,
    PALE,
    Axes,
    Canvas,
    GivenAxes,
    Panels,
    line_key,
    percent_ticks,
    titled,
)
from mixarray.plot.plot_cells import PlotCells, Plottable, dataset_of, needs, pooled

_MOST_CELLS = 50_000
_SHARE, _VARIABLE = "share of units", "variable"


def lorenz(result: Plottable, *, hue: str | None = None, ax: GivenAxes = None) -> Panels:
    """Lorenz curves through a table's `lorenz(x, p)` estimands, with their intervals as a band.

    The band holds at each p on its own, and not for the whole curve at once. Flagged ordinates
    have hollow markers.

    Args:
        result: A table with several ordinates of each curve.
        hue: The label that has a colour for each level: by default the first grouping variable,
            or else "variable", which is the x of each curve. Every other label gets panels.
        ax: Axes of your own, one for each panel.

    Returns:
        The axes, or an array of them if there are several panels.

    >>> import mixarray as mx, pandas as pd
    >>> frame = pd.DataFrame({"x": range(100)})
    >>> table = mx.tabulate(frame, "lorenz(x, [0.25, 0.5, 0.75])", rule="complete")
    >>> mx.plot.lorenz(table).get_title()
    'variable = x'
    """
    data = pooled(dataset_of(result))
    needs(data, ["estimate"], "mx.tabulate or mx.pool")
    names = ["estimate", "lower", "upper"] if {"lower", "upper"} <= {*data} else ["estimate"]
    cells = PlotCells.of(_by_share(data[[*names, *({"flag"} & {*data})]]), names, _MOST_CELLS)
    shares = cells.key(_SHARE)
    others = [key for key in cells.keys.values() if key is not shares]
    colours = cells.colours(hue, sorted(others, key=lambda key: key.name == _VARIABLE))
    panels = cells.panels(shares, colours)
    canvas = Canvas(len(panels), (4.6, 4.6), ax)
    for axes, (title, members) in zip(canvas.axes, panels, strict=True):
        axes.plot([0, 1], [0, 1], color=GREY, linestyle="--", linewidth=1)
        levels = np.zeros(len(members), int) if colours is None else colours.codes[members]
        for level in np.unique(levels):
            at = members[levels == level]
            at = at[np.isfinite(cells.values["estimate"][at])]
            values = [cells.values[name][at] for name in names]
            colour = BLUE if colours is None else COLOURS[level]
            _draw_curve(axes, shares.values[shares.codes[at]], values, cells.flagged[at], colour)
        axes.set_xlim(0, 1)
        axes.grid(color=PALE)
        percent_ticks(axes.xaxis)
        percent_ticks(axes.yaxis)
        titled(axes, title, "share of units, from the lowest", "their share of the total")
    if colours is not None:
        keys = [(line_key(COLOURS[at]), label) for at, label in enumerate(colours.labels)]
        canvas.legend(keys, colours.title)
    return canvas.result()


def _draw_curve(
    axes: Axes, shares: np.ndarray, values: list[np.ndarray], flagged: np.ndarray, colour: str
) -> None:
    """Every curve runs from (0, 0) to (1, 1)."""
    if not len(shares):
        return
    along, (curve, *limits) = np.r_[0, shares, 1], (np.r_[0, each, 1] for each in values)
    if limits:
        axes.fill_between(along, limits[0], limits[1], color=colour, alpha=0.2, linewidth=0)
    axes.plot(along, curve, color=colour, linewidth=1.5)
    axes.plot(shares[flagged], values[0][flagged], "o", color=colour, mfc="white", markersize=4)


def _by_share(data: xr.Dataset) -> xr.Dataset:
    """The ordinates, over the variable and the share in place of `estimand`."""
    found = {}
    for position, label in enumerate(np.atleast_1d(data.coords.get(ESTIMAND, ()))):
        kind = data["kind"].values.ravel()[position] if "kind" in data.coords else None
        if ordinate := _ordinate(str(label), kind):
            found[ordinate] = position
    if len({share for _, share in found}) < 2:
        raise MixarrayError(
            "A Lorenz curve needs several ordinates. Tabulate them, as in "
            "'lorenz(x, [0.2, 0.4, 0.6, 0.8])'."
        )
    variables, shares = zip(*found, strict=True)
    data = data.isel({ESTIMAND: list(found.values())})
    data = data.drop_vars([ESTIMAND, "kind", "term"], errors="ignore")
    data = data.assign_coords({_VARIABLE: (ESTIMAND, [*variables]), _SHARE: (ESTIMAND, [*shares])})
    by_share = data.set_index({ESTIMAND: (_VARIABLE, _SHARE)})
    gaps = {name: 0 if name == "flag" else np.nan for name in by_share.variables}
    return by_share.unstack(ESTIMAND, fill_value=gaps).sortby(_SHARE)


def _ordinate(label: str, kind: str | None) -> tuple[str, float] | None:
    """The variable and the share in "lorenz(x, 0.5)", or in "name: 0.5" of a named list."""
    calls = [call for call in find_calls(label, ["lorenz"]) if call.text == label]
    if calls and len(calls[0].arguments) == 2:
        variable, share = calls[0].arguments
        variable = ", ".join([variable, *(value for _, value in calls[0].keywords)])
    elif kind == "lorenz" and ": " in label:
        variable, _, share = label.rpartition(": ")
    else:
        return None
    try:
        return variable, float(share)
    except ValueError:
        return None
