"""Imputed values beside the observed ones."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

from mixarray.core.arguments import as_names
from mixarray.core.categories import categories_of, is_missing, is_text, value_labels
from mixarray.core.dims import PRESENT, UNIT, implicate_dims
from mixarray.core.errors import MixarrayError
from mixarray.core.names import find_name, resolve_name
from mixarray.evaluation.records import as_release, column_pair
from mixarray.io.export.labels import label_text
from mixarray.io.read.intake import Data
from mixarray.plot.canvas import (
    BLUE,
    DARK,
    GREY,
    Axes,
    Canvas,
    GivenAxes,
    Panels,
    line_key,
    name_rows,
    number_ticks,
    percent_ticks,
    titled,
)

_SHOWN = 12
_MOST_LEVELS = 10
_SHARES = np.linspace(0, 1, 401)


def imputations(
    implicates: xr.Dataset,
    original: Data,
    variables: str | Sequence[str] | None = None,
    *,
    ax: GivenAxes = None,
) -> Panels:
    """Each variable's observed values, beside those that each implicate has filled in.

    A number has cumulative distributions, and a category or a number with up to ten values has
    shares. Neither is weighted. The two sides may differ where values are missing at random, so
    look for values that are impossible and for differences that you cannot explain.

    Args:
        implicates: From `mx.impute` or from any other program.
        original: The same units before imputation, with gaps or with codes for them.
        variables: Which to draw; by default the twelve with the most imputed values.
        ax: Axes of your own, one for each panel.

    Returns:
        The axes, or an array of them if there are several panels.

    >>> import mixarray as mx
    >>> survey = pd.DataFrame({"age": [23, 35, 41, 47, 58], "pay": [9, 14, None, 17, 21]})
    >>> mx.plot.imputations(mx.impute(survey, seed=1), survey).get_title()
    'pay: 1 of 5 imputed'
    """
    filled, source = as_release(implicates, "implicates"), as_release(original, "original")
    if not implicate_dims(filled) or implicate_dims(source):
        raise MixarrayError("Pass the implicates first, and then the one data set with gaps.")
    units = source.indexes[UNIT]
    if filled.indexes[UNIT].isin(units).all() and len(units) == filled.sizes[UNIT]:
        source = source.sel({UNIT: filled[UNIT]})
    elif len(units) != filled.sizes[UNIT]:
        raise MixarrayError(
            f"The implicates have {filled.sizes[UNIT]:,} units and the original {len(units):,}. "
            "Pass the data that were imputed."
        )
    known = [
        str(name)
        for name, each in filled.data_vars.items()
        if implicate_dims(each) and find_name(str(name), source.data_vars)
    ]
    asked = [resolve_name(n, known, "imputed variable") for n in as_names("variables", variables)]
    sides = {name: _sides(filled, source, name) for name in asked or known}
    counts = {name: drawn.shape[1] for name, (_, drawn) in sides.items() if drawn.size}
    names = [name for name in asked if name in counts]
    names = names if asked else sorted(counts, key=lambda name: -counts[name])[:_SHOWN]
    if not names:
        raise MixarrayError("No value was imputed there. Pass the original with its gaps.")
    canvas = Canvas(len(names), (3.4, 2.3), ax)
    for each, name in zip(canvas.axes, names, strict=True):
        observed, drawn = sides[name]
        _draw(each, observed, drawn, filled[name])
        titled(each, f"{name}: {counts[name]:,} of {counts[name] + observed.size:,} imputed")
    canvas.legend([(line_key(DARK, lw=2), "observed"), (line_key(BLUE), "each implicate")])
    return canvas.result()


def _sides(filled: xr.Dataset, source: xr.Dataset, name: str) -> tuple[np.ndarray, np.ndarray]:
    """The observed values, and a row of imputed ones for each implicate."""
    before, after = column_pair(source, filled, name)
    if PRESENT in filled.coords:
        after = after.where(filled.variables[PRESENT])
    given = before.values.ravel()
    copies = after.transpose(..., *before.dims).values.reshape(-1, given.size)
    has_value = ~is_missing(copies)
    same = copies == given
    if copies.dtype.kind == "f":  # A file of text may have rounded them.
        same = np.isclose(copies, given, rtol=1e-6, atol=0)
    imputed = (has_value & ~same).any(0)
    observed = given[~imputed & has_value.any(0)]
    if not observed.size:
        raise MixarrayError(
            f"No value of {name!r} is the same in the implicates and the original. Pass the data "
            "that were imputed, with the same unit ids or in the same order."
        )
    return observed, copies[:, imputed]


def _draw(ax: Axes, observed: np.ndarray, drawn: np.ndarray, variable: xr.DataArray) -> None:
    rows = [row[~is_missing(row)] for row in drawn]
    rows = [row for row in rows if row.size]
    counts = pd.Series(np.concatenate([observed, *rows])).value_counts()
    if len(counts) > _MOST_LEVELS and not is_text(observed.dtype):
        lines = [(row, BLUE, 0.6) for row in rows] + [(observed, DARK, 2)]
        for values, colour, width in lines:
            steps = np.quantile(values, _SHARES, method="inverted_cdf")
            ax.plot(steps, _SHARES, color=colour, linewidth=width, drawstyle="steps-post")
        percent_ticks(ax.yaxis)
        if observed.dtype.kind != "M":
            number_ticks(ax.xaxis)
        return
    commonest = counts.index[:_MOST_LEVELS]
    levels = [v for v in categories_of(variable.attrs) or sorted(commonest) if v in commonest]
    at, words = np.arange(len(levels)), value_labels(variable.attrs)
    ax.barh(at, [np.mean(observed == v) for v in levels], 0.7, color=GREY, edgecolor=DARK)
    for row in rows:
        ax.plot([np.mean(row == v) for v in levels], at, "|", color=BLUE, markersize=9)
    name_rows(ax, [label_text(words.get(v, v)) for v in levels])
    percent_ticks(ax.xaxis)
