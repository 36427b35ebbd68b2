"""The measures that compare one implicate's records with the original's."""

import math
from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd
import xarray as xr

from mixarray.core.dims import implicate_dims
from mixarray.core.flags import FLAG_DTYPE, flag_attrs
from mixarray.evaluation.binning import ComparisonBins, as_numbers
from mixarray.evaluation.propensity import CodedRecords, PropensityModel, table_ratios
from mixarray.evaluation.records import Place, Records, places
from mixarray.execution.progress import progress
from mixarray.execution.threads import thread_map

VARIABLE, VARIABLE2 = "variable", "variable2"

_LONG_NAMES = {
    "ks_distance": "largest gap between the distribution functions",
    "total_variation": "share of records that would have to change level",
    "pmse": "mean squared error of the propensity scores",
    "pmse_ratio": "pMSE over its expectation under a correct synthesis model",
    "pmse_standardized": "pMSE less that expectation, in standard deviations",
    "df": "degrees of freedom of the propensity model",
}


def ks_distance(first: np.ndarray, second: np.ndarray) -> float:
    """sup |F₁ − F₂| for sorted samples. It is reached at a step of F₂, or just before one."""
    if not (len(first) and len(second)):
        return np.nan
    ends = np.append(np.flatnonzero(second[1:] != second[:-1]) + 1, len(second))
    steps, heights = second[ends - 1], np.append(0, ends) / len(second)
    before = np.searchsorted(first, steps, "left") / len(first) - heights[:-1]
    after = np.searchsorted(first, steps, "right") / len(first) - heights[1:]
    return float(max(np.abs(before).max(), np.abs(after).max()))


def _tally(values: np.ndarray) -> pd.Series:
    """How often each value occurs, with the missing ones last, under the label None."""
    dtype = values.dtype if values.dtype.kind in "biuf" else object
    counts = pd.Series(values, dtype=dtype).value_counts(sort=False)
    return pd.Series([*counts, len(values) - counts.sum()], pd.Index([*counts.index, None], object))


class _Distributions:
    """One data set: its codes, and each variable's sorted values or its count of each category."""

    def __init__(
        self, columns: Mapping[str, np.ndarray], binnings: Mapping[str, ComparisonBins]
    ) -> None:
        codes = [binning.encode(columns[name]) for name, binning in binnings.items()]
        self.factors = CodedRecords.of(codes, [binning.size for binning in binnings.values()])
        self.sorted: dict[int, np.ndarray] = {}
        self.tallies: list[pd.Series] = []
        for at, (name, binning) in enumerate(binnings.items()):
            values, tally = columns[name], pd.Series(self.factors.margin(at))
            if not binning.ordered:
                tally = _tally(values)
            elif binning.numeric or binning.edges is not None or values.dtype.kind in "mM":
                numbers = as_numbers(values)
                self.sorted[at] = np.sort(numbers[~np.isnan(numbers)])
            else:
                self.sorted[at] = np.sort(codes[at][codes[at] < binning.size - 2])
            self.tallies.append(tally)


def _against(
    original: _Distributions, model: PropensityModel, synthetic: _Distributions
) -> dict[str, np.ndarray | float]:
    sizes = original.factors.records, synthetic.factors.records
    ks, variation = np.full((2, len(original.tallies)), np.nan)
    for at, (own, other) in enumerate(zip(original.tallies, synthetic.tallies, strict=True)):
        shared = other.reindex(own.index, fill_value=0)
        excess = own.to_numpy() / sizes[0] - shared.to_numpy() / sizes[1]
        variation[at] = np.maximum(excess, 0).sum()
        if at in original.sorted:
            ks[at] = ks_distance(original.sorted[at], synthetic.sorted[at])
    kept = (variation == 0) & ~(ks > 0) & (sizes[0] == sizes[1])
    return {
        "ks_distance": ks,
        "total_variation": variation,
        "tables": table_ratios(original.factors, synthetic.factors, kept),
        **model.score(synthetic.factors.codes, kept)._asdict(),
    }


def distances(
    original: Records,
    synthetic: Records,
    binnings: Mapping[str, ComparisonBins],
    outer_sizes: Mapping[Hashable, int],
    labels: Mapping[Hashable, xr.Variable],
) -> dict[str, xr.Dataset]:
    """The nodes `propensity`, `distances` and `pairs`. The last two are means over implicates."""
    found: dict[tuple[int, ...], dict[str, np.ndarray | float]] = {}
    inner = {dim: size for dim, size in outer_sizes.items() if dim not in original.outer_sizes}
    with progress("Comparing records", math.prod(outer_sizes.values())) as advance:
        for outer in places(original.outer_sizes):
            own = _Distributions(original.at(outer), binnings)
            smaller = min(own.factors.records, *synthetic.shape.values())
            model = PropensityModel([*binnings.values()], own.factors, smaller)

            def measure(
                place: Place, own: _Distributions = own, model: PropensityModel = model
            ) -> None:
                key = tuple(place[dim] for dim in outer_sizes)
                found[key] = _against(own, model, _Distributions(synthetic.at(place), binnings))
                advance()

            todo = [{**outer, **place} for place in places(inner)]
            # Data too large to hold is read one implicate at a time.
            for group in ([place] for place in todo) if synthetic.is_lazy else [todo]:
                thread_map(measure, group)

    def gathered(name: str, *dims: str) -> xr.Variable:
        values = np.array([found[key][name] for key in sorted(found)])
        values = (
            values.reshape(*outer_sizes.values(), *values.shape[1:]) if outer_sizes else values[0]
        )
        attrs = {"long_name": _LONG_NAMES.get(name, _LONG_NAMES["pmse_ratio"])}
        if name == "flag":
            return xr.Variable(outer_sizes, values.astype(FLAG_DTYPE), flag_attrs())
        return xr.Variable((*outer_sizes, *dims), values, attrs)

    names = np.array([*binnings], object)
    scores = ("pmse", "pmse_ratio", "pmse_standardized", "df", "flag")
    tables = gathered("tables", VARIABLE, VARIABLE2)
    single = {name: gathered(name, VARIABLE) for name in ("ks_distance", "total_variation")}
    one_way = np.diagonal(tables.data, 0, -2, -1)
    single["pmse_ratio"] = xr.Variable(tables.dims[:-1], one_way, tables.attrs)
    return {
        "propensity": xr.Dataset({name: gathered(name) for name in scores}, labels),
        "distances": over_implicates(xr.Dataset(single, {**labels, VARIABLE: names})),
        "pairs": over_implicates(
            xr.Dataset({"pmse_ratio": tables}, {**labels, VARIABLE: names, VARIABLE2: names})
        ),
    }


def over_implicates(data: xr.Dataset) -> xr.Dataset:
    stages = implicate_dims(data)
    return data.mean(stages, keep_attrs=True, skipna=False) if stages else data
