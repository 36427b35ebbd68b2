"""`utility`: how closely a release reproduces the original."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Literal

import numpy as np
import xarray as xr

from mixarray.core.arguments import as_names, check_choice, check_level
from mixarray.core.dims import (
    ESTIMAND,
    IMPLICATE,
    NEST,
    UNIT,
    YEAR,
    implicate_counts,
    implicate_dims,
)
from mixarray.core.errors import listing, warn
from mixarray.core.flags import summarize_flags
from mixarray.core.names import warn_of_added_names
from mixarray.core.provenance import describe_call, keeps_origin, passed_on, recorded_models
from mixarray.core.rules import RULES, RuleName, is_census
from mixarray.estimation.designs.design import Design
from mixarray.estimation.estimands.estimate import estimate, warn_of_unused_weight
from mixarray.estimation.regression.families import FamilyName, resolve_family
from mixarray.estimation.regression.regress import regress
from mixarray.evaluation import compared_tables
from mixarray.evaluation.binning import Bins, ComparisonBins, checked_bins, unless_default
from mixarray.evaluation.compared_columns import (
    binnings_of,
    check_design_by_unit,
    chosen_years,
    shared_variables,
    unit_columns,
    with_groups,
)
from mixarray.evaluation.compared_tables import EstimateComparer
from mixarray.evaluation.distances import VARIABLE, distances, over_implicates
from mixarray.evaluation.overlap import changed
from mixarray.evaluation.records import (
    Records,
    as_release,
    column_pair,
    in_year,
    joined_sizes,
    outer_labels,
    shared_years,
    spelled,
)
from mixarray.imputation.planning.model_sequence import synthesized_models
from mixarray.inference.pool.pool_step import PoolKeywords
from mixarray.io.read.intake import Data

_KEPT_DISTANCE = 0.05
_LARGEST = {
    "ks_distance": "largest KS distance",
    "total_variation": "largest total variation distance",
}


@keeps_origin
def utility(
    original: Data,
    synthetic: Data,
    *,
    variables: str | Sequence[str] | None = None,
    by: str | Sequence[str] | None = None,
    years: Sequence[Hashable] | None = None,
    bins: Bins = 10,
    estimands: str | Sequence[str] | None = None,
    formula: str | None = None,
    family: FamilyName = "gaussian",
    design: Design | None = None,
    rule: RuleName | None = None,
    level: float = 0.95,
    df_floor: bool = False,
    interval: Literal["t", "posterior"] = "t",
) -> xr.DataTree:
    """Compare a release with the original: distributions, correlations and one overall measure.

    The overall measure is pMSE = mean((p − c)²), where p is each record's fitted probability of
    being synthetic and c the share that are. It runs from 0 for a copy to c(1 − c). `pmse_ratio`
    divides it by df·c(1 − c)²/N, its expectation if the release was drawn from the right model,
    and `pmse_standardized` is (ratio − 1)·√(df/2) (Snoke et al. 2018, as described by Raab, Nowok
    and Dibben in synthpop). The tables follow Kinney (2007, Tables 3.2 and 3.3).

    Args:
        original: A Dataset or DataFrame. If it was imputed, its implicates are paired with the
            nests of the release.
        synthetic: Implicates, one data set, or a list of DataFrames. Its ids and its size may
            differ from the original's.
        variables: Variables or expressions; by default all that both sides have.
        by: Grouping variables, for the `conditional` distributions and means.
        years: The years of a panel whose values become columns such as `employment[1990]`. The
            default is all of a short panel, or else two at the start, the middle and the end.
        bins: How many quantile groups a numeric variable with many values is cut into, or a
            dict from variables to such a number or to edges.
        estimands: Further estimands to compare, within the groups of `by`.
        formula, family: A regression to compare, as for `regress`.
        design: The survey design of both sides. It enters the estimates, not the distances.
        rule: The release's combining rule, if its attributes do not name it.
        level: The coverage of the intervals.
        df_floor, interval: As in `pool`. A release under `full` needs interval="posterior".

    Returns:
        A DataTree, whose root holds the headline figures. The nodes `propensity`, `distances` and
        `pairs` compare records. `marginals`, `summaries`, `correlations`, `conditional`, `by_year`,
        `estimates` and `regression` compare estimates, laid out as by `interval_overlap`.

    >>> import mixarray as mx, numpy as np, pandas as pd
    >>> x = np.arange(400.0)
    >>> original = pd.DataFrame({"x": x, "y": x + x % 7})
    >>> float(mx.utility(original, original, rule="simple")["pmse"])
    0.0
    >>> shuffled = original.assign(y=np.random.default_rng(0).permutation(original.y))
    >>> bool(mx.utility(original, shuffled, rule="simple")["pmse_ratio"] > 10)
    True
    """
    call = describe_call(
        "utility",
        variables=variables,
        by=by,
        years=years,
        bins=unless_default(bins),
        estimands=estimands,
        formula=formula,
        family=formula and family,
        design=design,
        rule=rule,
        df_floor=df_floor,
        interval=None if interval == "t" else interval,
    )
    check_level(level)
    check_choice("df_floor", df_floor, (True, False))
    check_choice("interval", interval, ("t", "posterior"))
    resolve_family(family)
    original, synthetic = as_release(original, "original"), as_release(synthetic, "synthetic")
    synthetic = synthetic if rule is None else synthetic.assign_attrs(rule=rule)
    rule = synthetic.attrs.get("rule")
    pooling: PoolKeywords = {"df_floor": df_floor, "interval": interval}
    compare = EstimateComparer(rule, level, design, pooling, compared_tables.can_pool(synthetic))
    if is_census(synthetic.attrs) and not implicate_dims(original):
        original = original.assign_attrs(rule=rule)
    if design is None:
        warn_of_unused_weight(synthetic)
    # Without the models, the many tables below do not repeat that warning.
    sides = (original.assign_attrs(models=""), synthetic.assign_attrs(models=""))
    check_design_by_unit(sides, design)
    groups = [spelled(name, original) for name in as_names("by", by)]
    groups = [name for name in groups if name != YEAR or YEAR not in original.dims]
    compared_tables.check_group_names(groups)
    warn_of_added_names("by", groups, original.variables)

    panel = chosen_years(shared_years(*sides), years)
    names = [spelled(name, original) for name in as_names("variables", variables)]
    names = names or shared_variables(*sides, design)
    whole = {name: column_pair(*sides, name) for name in names}
    yearly = {name: pair for name, pair in whole.items() if any(YEAR in v.dims for v in pair)}
    columns = unit_columns(sides, whole, yearly, panel)
    bins = checked_bins(bins, [*whole, *columns])
    own = Records.of(original, {name: pair[0] for name, pair in columns.items()}).loaded()
    other = Records.of(synthetic, {n: pair[1] for n, pair in columns.items()}).loaded_if_small()
    binnings = binnings_of(own, bins)

    nodes = _record_nodes(sides, own, other, binnings)
    _warn_of_kept_variables(nodes["distances"], synthetic)
    units = [
        compared_tables.working_data(*each, binnings)
        for each in zip(sides, (own, other), strict=True)
    ]
    grouped = with_groups(units, sides, groups)
    nodes |= compared_tables.estimate_nodes(compare, grouped, binnings, other, groups)
    if yearly:
        numeric = [name for name in yearly if binnings[in_year(name, panel[0])].numeric]
        nodes["by_year"] = compared_tables.by_year(compare, sides, yearly, numeric)
    if estimands is not None:
        nodes["estimates"] = compare(sides, lambda d: estimate(d, estimands, by=by, design=design))
    if formula is not None:
        nodes["regression"] = compare(
            sides, lambda data: regress(data, formula, family=family, design=design)
        )

    m, n = implicate_counts(synthetic)
    attrs = passed_on(synthetic.attrs, call) | {"m": m, "n": n, "level": level}
    attrs |= {"original_units": original.sizes[UNIT], "synthetic_units": synthetic.sizes[UNIT]}
    _warn_of_flags(nodes)
    return xr.DataTree.from_dict({"/": _headline(nodes).assign_attrs(attrs), **nodes})


def _record_nodes(
    sides: Sequence[xr.Dataset],
    own: Records,
    other: Records,
    binnings: Mapping[str, ComparisonBins],
) -> dict[str, xr.Dataset]:
    original, synthetic = sides
    if NEST in other.outer_sizes and implicate_dims(original) == (IMPLICATE,):
        original, own = original.rename({IMPLICATE: NEST}), own.renamed(IMPLICATE, NEST)
    outer_sizes = joined_sizes(own.outer_sizes, other.outer_sizes)
    return distances(
        own, other, binnings, outer_sizes, outer_labels(outer_sizes, synthetic, original)
    )


def _headline(nodes: Mapping[str, xr.Dataset]) -> xr.Dataset:
    root = over_implicates(nodes["propensity"][["pmse", "pmse_ratio", "pmse_standardized"]])

    def add(name: str, values: xr.DataArray, meaning: str) -> None:
        dims = [ESTIMAND] if ESTIMAND in values.dims else []
        mean = values.sum(dims) / values.count(dims).where(lambda count: count > 0)
        root[name] = mean.assign_attrs(long_name=meaning)

    for name, meaning in _LARGEST.items():
        largest = nodes["distances"][name].reduce(np.fmax.reduce, VARIABLE)
        root[name] = largest.assign_attrs(long_name=meaning)
    add("marginal_overlap", _overlaps(nodes["marginals"]), "mean overlap of the shares")
    covers = nodes["marginals"]["covers"].where(changed(nodes["marginals"]))
    add("marginal_coverage", covers, "share of their intervals that hold the original")
    if "correlations" in nodes:
        table = nodes["correlations"]
        errors = abs(table["synthetic"] - table["original"]).where(changed(table))
        add("correlation_overlap", _overlaps(table), "mean overlap of the correlations")
        add("correlation_error", errors, "mean absolute error of the correlations")
    if "regression" in nodes:
        add("regression_overlap", _overlaps(nodes["regression"]), "mean overlap of the regression")
    return root


def _overlaps(table: xr.Dataset) -> xr.DataArray:
    """Those of the cells that have an interval in the original: in a census, none."""
    return table["overlap"].where(
        changed(table) & (table["original_upper"] > table["original_lower"])
    )


def _warn_of_kept_variables(table: xr.Dataset, synthetic: xr.Dataset) -> None:
    """What synthesis kept differs only if the original is not the data that it was given."""
    models, rule = recorded_models(synthetic.attrs), RULES.get(synthetic.attrs.get("rule", ""))
    if not synthesized_models(synthetic.attrs) or not rule or rule.fully_synthetic:
        return
    distance = table["total_variation"]
    far = (distance > _KEPT_DISTANCE).any([dim for dim in distance.dims if dim != VARIABLE])
    names = far[VARIABLE].values[far.values]
    if kept := [name for name in names if name in synthetic.data_vars and name not in models]:
        warn(
            f"The original and the release differ in {listing(kept)}, which synthesis kept. Read "
            "the original as it was read for the synthesis, with the same missing= (--missing) "
            "and the same rows."
        )


def _warn_of_flags(nodes: Mapping[str, xr.Dataset]) -> None:
    flags = {name: node["flag"].values.ravel() for name, node in nodes.items() if "flag" in node}
    if summary := summarize_flags(np.concatenate([*flags.values()])):
        warn(f"{summary}. See `flag` in {listing(name for name in flags if flags[name].any())}.")
