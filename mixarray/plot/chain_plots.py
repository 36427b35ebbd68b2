"""The chains of imputation and of the samplers, and inclusion probabilities."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from mixarray import imputation
from mixarray.core.arguments import as_names
from mixarray.core.errors import MixarrayError
from mixarray.core.names import resolve_name
from mixarray.plot.canvas import (
    BLUE,
    COLOURS,
    DARK,
    GREEN,
    PALE,
    Canvas,
    GivenAxes,
    Panels,
    label_width,
    name_rows,
    number_ticks,
    patch_key,
    titled,
)
from mixarray.plot.plot_cells import PlotCells, Plottable, dataset_of, needs, only_along

_SHOWN_VARIABLES = 6
_SHOWN_PARAMETERS = 12
_MOST_DRAWS = 2_000
_MOST_TERMS = 60


def traces(
    result: Plottable, variables: str | Sequence[str] | None = None, *, ax: GivenAxes = None
) -> Panels:
    """One line for each chain. Chains that have converged overlap, and show no trend.

    Args:
        result: From `mx.impute` or `mx.imputation.traces`, for the mean and the standard deviation
            of the imputed values. Or from `mx.select_variables` or `mx.select_mixed`, for the size
            of the model, the variances and the coefficients.
        variables: Variables, terms or parameters. By default they are the six imputed variables
            with the largest R-hat, or twelve parameters with the likeliest terms among them.
        ax: Axes of your own, one for each panel.

    Returns:
        The axes, or an array of them if there are several panels.
    """
    data, names = dataset_of(result, "posterior"), as_names("variables", variables)
    if "draw" in data.dims:
        lines, step = _sampler_lines(data, names), "draw"
    else:
        data = data if "iteration" in data.dims else imputation.traces(data)
        lines, step = _imputation_lines(data, names), "iteration"
    paired = step == "iteration"
    canvas = Canvas(len(lines), (4.4, 1.9) if paired else (3.8, 2), ax, 2 if paired else None)
    for each, (title, values) in zip(canvas.axes, lines, strict=True):
        values = values if "chain" in values.dims else values.expand_dims("chain")
        values = only_along(values, "chain", step)
        values = values.isel({step: slice(None, None, -(-values.sizes[step] // _MOST_DRAWS))})
        width, alpha = (1.2, None) if paired else (0.5, 0.6)
        for at, chain in enumerate(values.transpose("chain", step).values):
            each.plot(
                values[step].values, chain, color=COLOURS[at % len(COLOURS)], lw=width, alpha=alpha
            )
        each.grid(axis="y", color=PALE)
        number_ticks(each.xaxis, whole=True)
        number_ticks(each.yaxis, whole=values.dtype.kind in "iu")
        titled(each, title, step if each in canvas.axes[-canvas.columns :] else "")
    return canvas.result()


def _imputation_lines(data: xr.Dataset, names: Sequence[str]) -> list[tuple[str, xr.DataArray]]:
    needs(data, ["mean", "sd", "rhat_mean", "rhat_sd"], "mx.impute")
    data = data if "variable" in data.dims else data.expand_dims("variable")
    data = only_along(data, "chain", "iteration", "variable")
    known = data["variable"].values.tolist()
    if not names:
        worst = np.argsort(-np.fmax(data["rhat_mean"].values, data["rhat_sd"].values))
        names = [known[at] for at in sorted(worst[:_SHOWN_VARIABLES])]
    lines = []
    for name in (resolve_name(each, known, "imputed variable") for each in names):
        own = data.isel(variable=known.index(name))
        for statistic in ("mean", "sd"):
            rhat = own[f"rhat_{statistic}"].item()
            note = f" (R-hat {rhat:.2f})" if np.isfinite(rhat) else ""
            lines.append((f"{name}: {statistic}{note}", own[statistic]))
    return lines


def _sampler_lines(draws: xr.Dataset, names: Sequence[str]) -> list[tuple[str, xr.DataArray]]:
    needs(draws, ["coefficient"], "mx.select_variables or mx.select_mixed")
    lines = {}
    if "included" in draws:
        lines["coefficients in the model"] = draws["included"].sum("term")
    if "residual_variance" in draws:
        lines["residual_variance"] = draws["residual_variance"]
    for name, dim in (("random_variance", "random_term"), ("threshold", "cut")):
        for label in draws[dim].values if name in draws else ():
            lines[f"{name} of {label}"] = draws[name].sel({dim: label})
    terms = {str(term): draws["coefficient"].sel(term=term) for term in draws["term"].values}
    names = [resolve_name(name, lines | terms, "term or parameter") for name in names]
    likeliest = sorted(terms, key=lambda term: -float((terms[term] != 0).mean()))
    chosen = names or [*lines, *likeliest][:_SHOWN_PARAMETERS]
    return [(name, (lines | terms)[name]) for name in chosen]


def inclusion(result: Plottable, *, ax: GivenAxes = None) -> Panels:
    """The posterior probability that each term is in the model, and each random effect.

    The terms past the dashed line form the median probability model. Of more than 60 terms, the
    likeliest are shown.

    Args:
        result: From `mx.bayes_factors`, `mx.select_variables` or `mx.select_mixed`.
        ax: Axes of your own, one for each panel.

    Returns:
        The axes, or an array of them if there are several panels.
    """
    data = dataset_of(result, "summary")
    needs(data, ["inclusion"], "mx.bayes_factors, mx.select_variables or mx.select_mixed")
    parts = [data[name] for name in ("inclusion", "random_inclusion") if name in data]
    dims = ("term", "random_term")[: len(parts)]
    parts = [p if dim in p.dims else p.expand_dims(dim) for p, dim in zip(parts, dims, strict=True)]
    labels = [str(term) for term in parts[0]["term"].values]
    fixed = len(labels)
    labels += [f"{term} (random)" for part in parts[1:] for term in part["random_term"].values]
    joined = np.concatenate(
        [p.transpose(..., d).values for p, d in zip(parts, dims, strict=True)], -1
    )
    if not fixed:
        raise MixarrayError("The model has no terms to choose among. Add some to the formula.")
    groups = parts[0].isel(term=0, drop=True)
    panels = PlotCells.of(groups.to_dataset(name="first"), ["first"], 10_000).panels()
    joined = joined.reshape(-1, len(labels))
    shown = np.sort(np.argsort(-np.nansum(joined, 0), kind="stable")[:_MOST_TERMS])
    canvas = Canvas(len(panels), (3.2 + label_width(labels), 1 + 0.22 * len(shown)), ax)
    for each, (title, (row,)) in zip(canvas.axes, panels, strict=True):
        colours = [BLUE if at < fixed else GREEN for at in shown]
        each.barh(range(len(shown)), joined[row, shown], 0.7, color=colours)
        each.axvline(0.5, color=DARK, linewidth=1, linestyle="--")
        name_rows(each, [labels[at] for at in shown])
        each.set_xlim(0, 1)
        cut = f" (the top {len(shown)} of {len(labels):,})" if len(shown) < len(labels) else ""
        titled(each, title, f"posterior inclusion probability{cut}")
    if len(labels) > fixed:
        canvas.legend([(patch_key(BLUE), "fixed effect"), (patch_key(GREEN), "random effect")])
    return canvas.result()
