"""A variable of any type as a few levels, chosen from the original."""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from numbers import Integral

import numpy as np
import pandas as pd

from mixarray.core.categories import ORDERED, categories_of, is_text, value_labels
from mixarray.core.errors import MixarrayError
from mixarray.core.names import resolve_name
from mixarray.estimation.sample.levels import TRUTH_VALUES
from mixarray.estimation.sample.value_codes import factorize
from mixarray.io.export.labels import label_text

MOST_LEVELS = 40
OTHER, MISSING = "(other)", "(missing)"

_DEFAULT_BINS, _MOST_BINS = 10, 100
_FEW_LEVELS = 10
_DAY = np.timedelta64(1, "D")
_EPOCH = np.datetime64("1970-01-01")

Bins = int | Mapping[str, int | Sequence[float]]


def as_numbers(values: np.ndarray) -> np.ndarray:
    """Floats, with dates and durations in days."""
    if values.dtype.kind in "mM":
        return (values - _EPOCH if values.dtype.kind == "M" else values) / _DAY
    return values.astype(np.float64, copy=False)


@dataclass(frozen=True)
class ComparisonBins:
    """Intervals between `edges`, or else the single `values`. Then come OTHER and MISSING."""

    names: list[str]
    values: np.ndarray | None
    edges: np.ndarray | None
    ordered: bool
    numeric: bool
    """Whether means and correlations make sense."""

    @property
    def labels(self) -> list[str]:
        return [*self.names, OTHER, MISSING]

    @property
    def size(self) -> int:
        return len(self.names) + 2

    def encode(self, values: np.ndarray) -> np.ndarray:
        if self.edges is not None:
            numbers = as_numbers(values)
            codes = np.zeros(numbers.shape, np.uint8)
            for edge in self.edges:
                codes += numbers > edge
            codes[np.isnan(numbers)] = self.size - 1
            return codes
        assert self.values is not None
        codes, found = factorize(values)
        table = _index(self.values).get_indexer(_index(found))
        table = np.append(np.where(table < 0, self.size - 2, table), self.size - 1)
        return table.astype(np.uint8)[codes]


def _index(values: np.ndarray) -> pd.Index:
    return pd.Index(values, dtype=object) if is_text(values.dtype) else pd.Index(as_numbers(values))


def unless_default(bins: Bins) -> Bins | None:
    """For a result's history, which leaves out the default."""
    return None if isinstance(bins, Integral) and bins == _DEFAULT_BINS else bins


def checked_bins(bins: Bins, names: Sequence[str]) -> Bins:
    """`bins` with its variables spelt as in `names`."""
    if not isinstance(bins, Mapping):
        return bins
    place = "the comparison, but bins names it"
    return {resolve_name(name, names, place=place): each for name, each in bins.items()}


def _bins_for(bins: Bins, name: str) -> tuple[int | np.ndarray, bool]:
    """The number of bins or their edges, and whether they were asked for by name."""
    stem = name.rpartition("[")[0]
    asked = isinstance(bins, Mapping) and (name in bins or stem in bins)
    wanted = bins.get(name, bins.get(stem, _DEFAULT_BINS)) if isinstance(bins, Mapping) else bins
    if isinstance(wanted, Integral) and 2 <= int(wanted) <= _MOST_BINS:
        return int(wanted), asked
    edges = np.asarray(wanted)
    if asked and edges.ndim == 1 and 0 < len(edges) < _MOST_BINS and edges.dtype.kind in "iufM":
        edges = as_numbers(edges)
        if np.isfinite(edges).all() and (np.diff(edges) > 0).all():
            return edges, asked
    raise MixarrayError(
        f"bins cannot be {wanted!r}. Give a number from 2 to {_MOST_BINS}, or a dict from "
        "variables to such a number or to rising edges, as in {'age': [17, 64]}."
    )


def binning_of(
    name: str, values: np.ndarray, attrs: Mapping[Hashable, object], bins: Bins
) -> ComparisonBins:
    """Each distinct value is a level if there are few. Otherwise numbers are cut at quantiles,
    and categories keep their commonest levels."""
    wanted, asked = _bins_for(bins, name)
    if is_text(values.dtype):
        if asked:
            raise MixarrayError(f"{name!r} holds text, so it cannot be cut. Take it out of bins.")
        codes, distinct = factorize(values)
        counts = np.bincount(codes[codes >= 0], minlength=len(distinct))
    else:
        distinct, counts = np.unique(values[~pd.isna(values)], return_counts=True)
    order, labels = categories_of(attrs), value_labels(attrs)
    if attrs.get(TRUTH_VALUES):
        labels = {0: "False", 1: "True"}
    labelled = bool(labels) and pd.Index(distinct).isin(list(labels)).all()
    nominal = is_text(values.dtype) or order is not None or labelled or values.dtype == bool
    numeric = not nominal and values.dtype.kind in "iuf"
    # Amounts that hardly repeat are binned even if they are few, as a release has other ones.
    many = len(distinct) > min(MOST_LEVELS, max(_FEW_LEVELS, 0.75 * counts.sum()))
    if asked or (not nominal and many):
        numbers = as_numbers(distinct)
        edges = _quantiles(numbers, counts, wanted) if isinstance(wanted, int) else wanted
        return ComparisonBins(_interval_names(edges, values.dtype), None, edges, True, numeric)
    kept = np.sort(np.argsort(-counts, kind="stable")[:MOST_LEVELS])
    if order is not None:
        ranks = pd.Index(order, dtype=object).unique().get_indexer(distinct[kept].astype(object))
        kept = kept[np.argsort(ranks, kind="stable")]
    names = [labels.get(value, label_text(value)) for value in distinct[kept]]
    if len({*names, OTHER, MISSING}) < len(names) + 2:
        names = [f"{text} ({position + 1})" for position, text in enumerate(names)]
    ordered = not nominal or (bool(attrs.get(ORDERED)) and len(kept) == len(distinct))
    return ComparisonBins(names, distinct[kept], None, ordered, numeric)


def _quantiles(distinct: np.ndarray, counts: np.ndarray, bins: int) -> np.ndarray:
    """Quantiles below the maximum, rounded up to a tenth of the gap to their neighbours."""
    finite = np.isfinite(distinct)
    # Very large integers can merge as floats.
    distinct, merged = np.unique(distinct[finite], return_inverse=True)
    reached = np.cumsum(np.bincount(merged, counts[finite]))
    if len(distinct) < 2:
        return distinct if len(distinct) else np.zeros(1)
    at = np.searchsorted(reached, reached[-1] * np.arange(1, bins) / bins)
    edges = np.unique(distinct[np.minimum(at, len(distinct) - 2)])
    gaps = np.diff([-np.inf, *edges, distinct[-1]])
    rounded = []
    for edge, gap in zip(edges.tolist(), np.minimum(gaps[:-1], gaps[1:]), strict=True):
        decimals = 1 - math.floor(math.log10(gap))
        near = round(edge, decimals)
        rounded.append(near if near >= edge else round(near + 10.0**-decimals, decimals))
    return np.unique(rounded)


def _interval_names(edges: np.ndarray, dtype: np.dtype) -> list[str]:
    if dtype.kind == "M":
        texts = [label_text(_EPOCH + np.timedelta64(round(e * 86400), "s")) for e in edges]
    else:
        unit = " days" if dtype.kind == "m" else ""
        texts = [label_text(edge) + unit for edge in edges]
    inner = [f"({low}, {high}]" for low, high in pairwise(texts)]
    return [f"<= {texts[0]}", *inner, f"> {texts[-1]}"]


def coarsened(binning: ComparisonBins, counts: np.ndarray, most: int) -> np.ndarray:
    """For each level, one of at most `most` groups of similar size; then OTHER and MISSING."""
    own = counts[:-2]
    if len(own) <= most:
        groups = np.arange(len(own))
    elif binning.ordered:
        groups = np.minimum((np.cumsum(own) - own / 2) * most // max(own.sum(), 1), most - 1)
        groups = np.unique(groups, return_inverse=True)[1]
    else:
        groups = np.minimum(np.argsort(np.argsort(-own, kind="stable")), most - 1)
    last = groups.max(initial=-1)
    return np.append(groups, [last + 1, last + 2]).astype(np.uint8)
