"""`report`: the utility and the risk of a release on one web page."""

from collections.abc import Iterator, Mapping

import numpy as np
import xarray as xr

from mixarray import __version__
from mixarray.core.dims import ESTIMAND, YEAR
from mixarray.core.errors import MixarrayError, listing
from mixarray.core.flags import Flag, flag_names
from mixarray.evaluation.distances import VARIABLE, VARIABLE2
from mixarray.evaluation.guessing import AGREEING, SYNTHETIC, TRUE
from mixarray.evaluation.overlap import changed
from mixarray.io.atomic import PathLike, atomic_path
from mixarray.io.export.notes import heading
from mixarray.plot import release_plots
from mixarray.plot.canvas import detached, first_panel, matplotlib
from mixarray.plot.interval_plots import comparison
from mixarray.plot.plot_cells import PlotCells, dataset_of, needs
from mixarray.plot.report_html import (
    cards,
    document,
    element,
    folded,
    number,
    percent,
    picture,
    table,
)
from mixarray.plot.table_plots import heatmap

_MOST_ROWS = 400
_OPEN_ROWS = 16
_PLOTTED_ROWS = 24
_PLOTTED_PANELS = 6
_PLOTTED_VARIABLES = 12
_PAIRED_VARIABLES = 14
_COMPARED = (
    *("original", "original_lower", "original_upper"),
    *("synthetic", "synthetic_lower", "synthetic_upper"),
    *("overlap", "relative_difference", "flag"),
)
_HEADLINES = {
    "pmse_ratio": ("pMSE ratio", "1 or 2 for a right model; aim below 10"),
    "ks_distance": ("KS distance", "the largest of any variable; 0 is best"),
    "marginal_overlap": ("Share overlap", "mean over the intervals; 1 is best"),
    "marginal_coverage": ("Share coverage", "intervals that hold the original share"),
    "correlation_error": ("Correlation error", "mean absolute difference; 0 is best"),
    "regression_overlap": ("Regression", "mean overlap of its intervals; 1 is best"),
}
_TABLES = {
    "summaries": "Means, standard deviations and medians",
    "correlations": "Correlations",
    "by_year": "Year by year",
    "conditional": "Within groups",
    "estimates": "Chosen estimates",
    "regression": "Regression",
}


def report(
    path: PathLike,
    utility: xr.DataTree | None = None,
    risk: xr.DataTree | None = None,
    *,
    comparisons: Mapping[str, xr.Dataset] | None = None,
    title: str = "Utility and risk of a release",
) -> None:
    """Write the results of `mx.utility` and `mx.risk` as one HTML file, pictures included.

    The page holds figures from the original, so it is as confidential as the original. Nothing is
    returned.

    Args:
        path: The .html file to write.
        utility: A result of `mx.utility`.
        risk: A result of `mx.risk`.
        comparisons: Results of `mx.interval_overlap`, such as job flows, by their headings.
        title: The page's title.
    """
    for name, tree, node in (("utility", utility, "distances"), ("risk", risk, "reference")):
        if tree is not None and not (isinstance(tree, xr.DataTree) and node in tree.children):
            raise MixarrayError(f"{name} must be a result of mx.{name}, or None.")
        if tree is not None and tree.dims:
            raise MixarrayError(f"{name} lies along {listing(tree.dims)}. Choose one with .isel.")
    trees = [tree for tree in (utility, risk) if tree is not None]
    if not (trees or comparisons):
        raise MixarrayError("There is nothing to report. Pass utility, risk or comparisons.")
    title_lines = [element("h1", title), element("p", _facts(trees[0]) if trees else "", "note")]
    secret = "This page shows figures from the original data. Treat it as confidential."
    with atomic_path(path) as draft, detached(), matplotlib("style").context("default"):
        body = [*title_lines, element("p", secret, "warning")]
        if utility is not None or comparisons:
            body.append(element("h2", "Utility"))
        body += _utility(utility) if utility is not None else []
        for name, result in (comparisons or {}).items():
            body += _comparison(name, dataset_of(result))
        body += _risk(risk) if risk is not None else []
        calls = [line for tree in trees for line in str(tree.attrs.get("history", "")).splitlines()]
        made = [f"Made by mixarray {__version__}.", *dict.fromkeys(calls)]
        body.append(f"<footer>{''.join(element('p', line) for line in made)}</footer>")
        draft.write_text(document(title, body), encoding="utf-8")


def _facts(tree: xr.DataTree) -> str:
    attrs, facts = tree.attrs, heading(tree.to_dataset())
    if "original_units" in attrs:
        facts += (
            f"; {attrs['original_units']:,} original units, {attrs['synthetic_units']:,} released"
        )
    return facts


def _utility(utility: xr.DataTree) -> Iterator[str]:
    yield cards(
        (name, number(utility[key]), note)
        for key, (name, note) in _HEADLINES.items()
        if key in utility and utility[key].notnull()
    )
    scores = utility["propensity"].to_dataset()
    yield element(
        "p",
        "A logistic regression tried to tell synthetic records from original ones. Its "
        f"propensity-score mean squared error (pMSE) is {number(utility['pmse'])}, or "
        f"{number(utility['pmse_standardized'])} standardized, on {scores['df'].mean():.0f} "
        "degrees of freedom. The ratio grows with the size of the data, for the same flaw.",
    )
    if flags := flag_names(int(np.bitwise_or.reduce(scores["flag"].values, axis=None))):
        yield element("p", f"That model is flagged: {', '.join(flags)}.", "warning")
    if "rule" not in utility.attrs:
        unruled = "The release names no combining rule, so no interval here counts the synthesis."
        yield element("p", unruled, "warning")

    tables = [utility[node].to_dataset() for node in ("marginals", *_TABLES) if node in utility]
    if any((each["flag"] & Flag.LOW_DF.value).any() for each in tables):
        wide = (
            "Cells flagged low_df have very few degrees of freedom. Their t intervals can be so "
            "wide that overlap and coverage say little. Those of interval='posterior' are not."
        )
        yield element("p", wide, "warning")
    yield from _variables(utility)


def _variables(utility: xr.DataTree) -> Iterator[str]:
    names, distances = release_plots.worst_first(utility), utility["distances"].to_dataset()
    yield element("h3", "Distributions")
    shown = release_plots.most_changed(utility, _PLOTTED_VARIABLES)
    if len(shown) < len(names):
        yield element("p", f"The {len(shown)} of {len(names)} variables that differ most.")
    yield picture(
        release_plots.distributions(utility, shown), "Original and synthetic distributions"
    )
    rows = distances.sel({VARIABLE: names}).to_dataframe()
    listed = table(
        ["variable", "KS distance", "total variation", "pMSE ratio"],
        ([name, *map(number, values)] for name, *values in rows.itertuples()),
    )
    yield (
        listed
        if len(names) <= _OPEN_ROWS
        else folded(f"Distances of all {len(names)} variables", listed)
    )
    shares = utility["marginals"].to_dataset()
    yield folded(
        "The table of shares", _compared_table(shares.isel({ESTIMAND: changed(shares).values}))
    )
    if len(names) > 1:
        yield from _pairs(utility["pairs"].to_dataset())
    for node, name in _TABLES.items():
        if node in utility.children:
            yield from _comparison(name, utility[node].to_dataset(), node)


def _pairs(pairs: xr.Dataset) -> Iterator[str]:
    kept = np.sort(
        np.argsort(-pairs["pmse_ratio"].values.max(0), kind="stable")[:_PAIRED_VARIABLES]
    )
    is_cut = len(kept) < pairs.sizes[VARIABLE]
    cut = f" These are the {len(kept)} variables with the worst tables." if is_cut else ""
    yield element("h3", "Pairs of variables")
    yield element(
        "p",
        "The pMSE ratio of each two-way table. A dark cell is a relationship that the release has "
        f"lost, and a dark row a variable that is poorly drawn.{cut}",
    )
    ratios = pairs.isel({VARIABLE: kept, VARIABLE2: kept})["pmse_ratio"].round(2)
    # On a scale of its own, a good release would look as dark as a poor one.
    axes = first_panel(heatmap(ratios, limits=(0, max(float(ratios.max()), 10))))
    axes.set(xlabel="", ylabel="")
    yield picture(axes, "pMSE ratios of the two-way tables")


def _comparison(name: str, data: xr.Dataset, node: str = "") -> Iterator[str]:
    needs(data, _COMPARED, "mx.interval_overlap")
    yield element("h3", name)
    rows = changed(data)
    if node and rows.dims == (ESTIMAND,) and not rows.all():
        data = data.isel({ESTIMAND: rows.values})
        same = f"{int((~rows).sum()):,} estimands are the same on both sides, and are left out."
        yield element("p", same, "note")
    covers = data["covers"].values[data["covers"].notnull().values]
    if len(covers):
        yield element(
            "p",
            f"The release's interval holds the original estimate in {covers.sum():,.0f} of "
            f"{len(covers):,} cells.",
        )
    shown = _plotted(data, node)
    if shown is not None:
        scaled = node == "regression" and bool(
            (data["original_upper"] > data["original_lower"]).any()
        )
        if shown["original"].size < data["original"].size:
            yield element("p", "The picture shows only some of them.", "note")
        yield picture(comparison(shown, standardized=scaled), name)
    listed, size = _compared_table(data), data["original"].size
    yield listed if size <= _OPEN_ROWS else folded(f"The table of {size:,} cells", listed)


def _plotted(data: xr.Dataset, node: str) -> xr.Dataset | None:
    """The part of a table that makes a readable picture, if any does."""
    groups = [dim for dim in data["original"].dims if dim != ESTIMAND and data.sizes[dim] > 1]
    if node == "summaries" or len(groups) > 1 or ESTIMAND not in data.dims:
        return None
    if groups and groups != [YEAR] and data.sizes[groups[0]] > 2 * _PLOTTED_ROWS:
        return None
    if node == "conditional" and (data["kind"] == "mean").any():
        data = data.isel({ESTIMAND: data["kind"].values != "share"})
    if groups:
        return data.isel({ESTIMAND: slice(_PLOTTED_PANELS)})
    gaps = abs(data["synthetic"] - data["original"]) if node == "correlations" else -data["overlap"]
    return data.isel({ESTIMAND: np.sort(np.argsort(-gaps.values.ravel())[:_PLOTTED_ROWS])})


def _compared_table(data: xr.Dataset) -> str:
    cells = PlotCells.of(data, _COMPARED, 10**8)
    keys, values = list(cells.keys.values()), cells.values
    labels = [key.labels for key in keys]
    is_census = not (values["original_upper"] > values["original_lower"]).any()
    has_flags = cells.flagged.any()

    def row(at: int) -> list[str]:
        own = [names[key.codes[at]] for key, names in zip(keys, labels, strict=True)]
        own = own or [", ".join(cells.common)]
        error = (values["synthetic_upper"][at] - values["synthetic_lower"][at]) / 2
        for side in ("original", "synthetic"):
            value, low, high = (values[side + end][at] for end in ("", "_lower", "_upper"))
            own.append(number(value, 3, error))
            if side == "synthetic" or not is_census:
                ends = f"{number(low, 3, error)} to {number(high, 3, error)}"
                own.append(ends if np.isfinite(low) else "–")
        own.append(percent(values["relative_difference"][at]))
        own += [] if is_census else [number(round(values["overlap"][at], 2), 2)]
        return [*own, " ".join(flag_names(int(values["flag"][at])))] if has_flags else own

    headers = [key.title or key.name for key in keys] or [ESTIMAND]
    stub = len(headers)
    synthetic = ["synthetic", "interval", "relative difference"]
    headers += (
        ["original", *synthetic] if is_census else ["original", "interval", *synthetic, "overlap"]
    )
    if has_flags:
        headers.append("flags")
    count = len(cells.flagged)
    listed = table(headers, map(row, range(min(count, _MOST_ROWS))), stub)
    cut = f"The first {_MOST_ROWS} of {count:,} cells. The saved result has them all."
    return listed + element("p", cut, "note") if count > _MOST_ROWS else listed


def _risk(risk: xr.DataTree) -> Iterator[str]:
    attrs, reference = risk.attrs, risk["reference"].to_dataset()
    keys = ", ".join(np.atleast_1d(attrs["keys"]))
    yield element("h2", "Risk")
    yield element(
        "p",
        "These are diagnostics, and no guarantee of privacy. They describe one intruder, who knows "
        f"the keys ({keys}) of the original {attrs['records']} and wants {attrs['target']}. "
        "Another may know more, or reason better.",
        "warning",
    )
    yield picture(release_plots.risk(risk), "Risk between shuffled columns and a copy")
    rows = []
    for name, values in reference.data_vars.items():
        show = (lambda v: f"{float(v):,.0f}") if str(name).endswith("uniques") else percent
        rows.append([str(name).replace("_", " "), values.attrs["long_name"], *map(show, values)])
    yield table(["measure", "meaning", "shuffled", "release", "copy"], rows, 2)
    linked = "agreement" in risk.children
    if not linked:
        note = "Released records could not be traced to their units, so some measures are blank."
        yield element("p", note, "note")
    yield from _values(risk, linked)


def _values(risk: xr.DataTree, linked: bool) -> Iterator[str]:
    attrs, values = risk.attrs, risk["values"].to_dataset()
    if values.sizes[TRUE] > 1:
        yield element("h3", f"True against synthetic values of {attrs['target']}")
        yield element(
            "p",
            f"Records are paired by their {attrs['paired_by']}. A dark diagonal means that a "
            "synthetic value gives the true one away.",
        )
        for name, summed in (("true_given_synthetic", "column"), ("synthetic_given_true", "row")):
            # On a scale of its own, a harmless diagonal could be the darkest part.
            axes = first_panel(heatmap(values, name, x=SYNTHETIC, y=TRUE, limits=(0, 1)))
            meaning = f"{values[name].attrs['long_name'].capitalize()}; each {summed} sums to 1"
            axes.set_title(meaning, fontsize=10)
            axes.set(xlabel="synthetic value", ylabel="true value")
            yield picture(axes, meaning)
    if linked and risk["agreement"].sizes[AGREEING] > 1:
        modes = risk["agreement"].to_dataset()[["records", "mode_success_rate"]].to_dataframe()
        yield element("h3", "Guessing by the mode")
        yield element("p", "For an intruder who can follow a unit from one implicate to the next.")
        yield table(
            ["implicates that agree", "records", "guessed right"],
            ([str(at), f"{n:,}", percent(right)] for at, n, right in modes.itertuples() if n),
            0,
        )
