"""The same estimates from the original and from the release, side by side."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import xarray as xr

from mixarray.core.categories import CATEGORIES
from mixarray.core.dims import ESTIMAND, PRESENT, YEAR, implicate_counts, implicate_dims
from mixarray.core.errors import MixarrayError, listing, warn
from mixarray.core.expressions import quote
from mixarray.core.rules import RuleName, resolve_rule, stated_rule
from mixarray.estimation.designs.design import Design
from mixarray.estimation.estimands.estimate import estimate
from mixarray.evaluation.binning import MISSING, OTHER, ComparisonBins
from mixarray.evaluation.distances import VARIABLE, VARIABLE2
from mixarray.evaluation.overlap import compared
from mixarray.evaluation.records import Records
from mixarray.inference.pool.pool_step import PoolKeywords

LEVEL = "level"
_MOST_CORRELATED = 40


class ComparedEstimand(NamedTuple):
    """An estimand over the working variables, and how the result labels it."""

    call: str
    label: str
    variable: str
    detail: str = ""


@dataclass(frozen=True)
class EstimateComparer:
    """Runs one analysis on both sides, and compares the results as `interval_overlap` does."""

    rule: RuleName | None
    level: float
    design: Design | None
    pooling: PoolKeywords
    pooled: bool
    """False if the implicates cannot be pooled, so that the release gets no intervals."""

    def __call__(
        self, sides: Sequence[xr.Dataset], analysis: Callable[[xr.Dataset], xr.Dataset]
    ) -> xr.Dataset:
        original, synthetic = (analysis(side).compute() for side in sides)
        if self.pooled:
            return compared(original, synthetic, self.rule, self.level, **self.pooling)
        m, n = implicate_counts(synthetic)
        mean = synthetic[["estimate"]].mean(implicate_dims(synthetic), skipna=False)
        mean = mean.assign(lower=np.nan, upper=np.nan).assign_attrs(synthetic.attrs, m=m, n=n)
        return compared(original, mean, self.rule, self.level)

    def table(
        self,
        sides: Sequence[xr.Dataset],
        rows: Sequence[ComparedEstimand],
        by: Sequence[str] = (),
        detail: str | None = None,
    ) -> xr.Dataset:
        """One comparison for each row. A share of a working variable fills one row a level."""
        calls = list(dict.fromkeys(row.call for row in rows))
        result = self(sides, lambda data: estimate(data, calls, by=by, design=self.design))
        coords = {ESTIMAND: [row.label for row in rows], VARIABLE: [row.variable for row in rows]}
        coords |= {detail: [row.detail for row in rows]} if detail else {}
        result = result.drop_vars("term", errors="ignore")
        result.attrs.pop("history")
        return result.assign_coords({k: (ESTIMAND, np.array(v, object)) for k, v in coords.items()})


def working_data(
    data: xr.Dataset, records: Records, binnings: Mapping[str, ComparisonBins]
) -> xr.Dataset:
    """The units, with each column under a name that is safe in an estimand, and its levels."""
    variables = {}
    for at, (name, binning) in enumerate(binnings.items()):
        column = records.columns[name]
        codes = xr.apply_ufunc(
            binning.encode, column, dask="parallelized", output_dtypes=[np.uint8], keep_attrs=False
        )
        missing = codes == binning.size - 1
        variables[f"_x{at}"], variables[f"_missing{at}"] = column, missing
        variables[f"_level{at}"] = codes.astype(np.float32).where(~missing)
        variables[f"_level{at}"].attrs = {CATEGORIES: list(range(binning.size - 1))}
    units = data.drop_dims(YEAR, errors="ignore").assign(variables)
    return units.assign_coords({PRESENT: records.present}) if records.present.ndim else units


def _share_rows(binnings: Mapping[str, ComparisonBins]) -> list[ComparedEstimand]:
    rows = []
    for at, (name, binning) in enumerate(binnings.items()):
        for level in binning.labels:
            if level == MISSING:
                rows.append(
                    ComparedEstimand(f"share(_missing{at})", f"share(missing({name}))", name, level)
                )
                continue
            label = f"share({name} {_condition(binning, level)})"
            rows.append(ComparedEstimand(f"share(_level{at})", label, name, level))
    return rows


def _condition(binning: ComparisonBins, level: str) -> str:
    if level == OTHER:
        return f"in {OTHER}"
    if binning.edges is not None:
        return f"in {level}" if level.startswith("(") else level
    return f"== {level if binning.numeric else repr(level)}"


def _without_unused_levels(table: xr.Dataset) -> xr.Dataset:
    others = [dim for dim in table["original"].dims if dim != ESTIMAND]
    used = ((table["original"] > 0) | (table["synthetic"] > 0)).any(others)
    return table.isel({ESTIMAND: (used | ~table[LEVEL].isin([OTHER, MISSING])).values})


def _summary_rows(
    binnings: Mapping[str, ComparisonBins], statistics: Sequence[str]
) -> list[ComparedEstimand]:
    return [
        ComparedEstimand(f"{statistic}(_x{at})", f"{statistic}({name})", name)
        for at, (name, binning) in enumerate(binnings.items())
        for statistic in statistics
        if binning.numeric
    ]


def _correlation_rows(
    binnings: Mapping[str, ComparisonBins], synthetic: Records
) -> list[ComparedEstimand]:
    varying = [
        (at, name)
        for at, (name, binning) in enumerate(binnings.items())
        if binning.numeric and len(binning.names) > 1
    ]
    if len(varying) > _MOST_CORRELATED:
        varying.sort(key=lambda each: not implicate_dims(synthetic.columns[each[1]]))
        warn(
            f"Correlations are compared for {_MOST_CORRELATED} numeric variables, and not for "
            f"{listing(name for _, name in varying[_MOST_CORRELATED:])}. Choose with variables=."
        )
    return [
        ComparedEstimand(
            f"correlation(_x{a}, _x{b})", f"correlation({first}, {second})", first, second
        )
        for (a, first), (b, second) in itertools.combinations(sorted(varying[:_MOST_CORRELATED]), 2)
    ]


def by_year(
    compare: EstimateComparer,
    sides: Sequence[xr.Dataset],
    yearly: Mapping[str, tuple[xr.Variable, xr.Variable]],
    numeric: Sequence[str],
) -> xr.Dataset:
    """The count, mean and total of each variable in every year of a panel."""
    sides = [
        side.assign({f"_x{at}": pair[k] for at, pair in enumerate(yearly.values())})
        for k, side in enumerate(sides)
    ]
    rows = [
        ComparedEstimand(f"{statistic}(_x{at})", f"{statistic}({name})", name)
        for at, name in enumerate(yearly)
        for statistic in (("count", "mean", "total") if name in numeric else ("count",))
    ]
    return compare.table(sides, rows, [YEAR])


def check_group_names(by: Sequence[str]) -> None:
    if taken := {VARIABLE, VARIABLE2, LEVEL, "original", "synthetic", "overlap", "covers"} & {*by}:
        raise MixarrayError(
            f"The result has a label called {listing(taken)}, so `by` cannot. "
            f"Write it in brackets: '({quote(min(taken))})'."
        )


def can_pool(synthetic: xr.Dataset) -> bool:
    """Whether the release gets intervals. Without them, every other measure still stands."""
    rule = stated_rule(synthetic.attrs)
    if rule is None and not implicate_dims(synthetic):
        warn(
            "The release is one data set with no rule, so its intervals treat it as real data. "
            "To count the synthesis too, pass rule='simple' (--rule simple)."
        )
        return True
    if rule is None:
        warn("The release names no rule, so its estimates have no intervals. Pass rule= (--rule).")
        return False
    if implicate_counts(synthetic)[0] < rule.least_implicates:
        warn(f"The rule {rule.name!r} needs 2 or more implicates, so the release has no intervals.")
        return False
    resolve_rule(synthetic)
    return True


def estimate_nodes(
    compare: EstimateComparer,
    units: Sequence[xr.Dataset],
    binnings: Mapping[str, ComparisonBins],
    synthetic: Records,
    groups: Sequence[str],
) -> dict[str, xr.Dataset]:
    """The nodes `marginals`, `summaries`, `correlations` and `conditional`, where they apply."""
    shares = _share_rows(binnings)
    nodes = {"marginals": _without_unused_levels(compare.table(units, shares, (), LEVEL))}
    if rows := _summary_rows(binnings, ("mean", "sd", "median")):
        nodes["summaries"] = compare.table(units, rows)
    if rows := _correlation_rows(binnings, synthetic):
        table = compare.table(units, rows, (), VARIABLE2)
        exists = table["original"].notnull() | table["synthetic"].notnull()
        if (exists := exists.any(set(exists.dims) - {ESTIMAND})).any():
            nodes["correlations"] = table.isel({ESTIMAND: exists.values})
    rows = [*_summary_rows(binnings, ("mean",)), *shares]
    if groups and (rows := [row for row in rows if row.variable not in groups]):
        table = compare.table(units, rows, groups, LEVEL)
        nodes["conditional"] = _without_unused_levels(table)
    return nodes
