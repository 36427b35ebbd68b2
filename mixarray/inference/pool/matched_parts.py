"""The parts that `combine` joins, checked against one another and put in the same order."""

from collections.abc import Hashable, Mapping, Sequence
from itertools import combinations

import xarray as xr

from mixarray.core.dims import (
    ESTIMAND2,
    IMPLICATE_DIMS,
    UNIT,
    check_dataset,
    implicate_dims,
)
from mixarray.core.errors import MixarrayError, listing, warn
from mixarray.core.flags import FLAG_DTYPE, flag_attrs
from mixarray.core.names import find_name
from mixarray.core.rules import stated_rule
from mixarray.inference.pool.covariances import (
    ACROSS,
    across_dims,
    covariance_over,
    twin,
    variance_of,
)
from mixarray.inference.pool.estimate_labels import place_labels

Parts = dict[str, xr.Dataset]

# What the numbers mean depends on these attributes.
_MUST_AGREE = (
    "rule",
    "size_ratio",
    "level",
    "transform",
    "method",
    "df_method",
    "interval",
    "adjust",
)
# Results may differ in these attributes, which then become the coordinates that are named here.
COUNT_LABELS = {"m": "m", "n": "implicates_per_nest", "rule": "rule"}


def matched_parts(
    parts: object, along: Hashable | None, independent: bool
) -> tuple[Parts, Hashable, Hashable]:
    """The parts by name, the dim or `by` variable that they are joined along, and its dim."""
    named, name = _named(parts, along)
    _check_attrs(named)
    dim = _joined_dim(named, name)
    if dim in IMPLICATE_DIMS:
        _check_more_implicates(named, dim, independent)
    named = _same_variables(named, dim)
    first = next(iter(named.values()))
    return {key: _in_order(key, part, first, dim) for key, part in named.items()}, name, dim


def _named(parts: object, along: Hashable | None) -> tuple[Parts, Hashable]:
    """The parts by the names that messages give them, and what they are joined along."""
    if (
        isinstance(parts, xr.Dataset | str)
        or not isinstance(parts, Sequence | Mapping)
        or not parts
    ):
        raise MixarrayError("combine takes a list of Datasets, or a dict of them by label.")
    labelled = isinstance(parts, Mapping)
    named = {}
    for key, part in parts.items() if isinstance(parts, Mapping) else enumerate(parts, 1):
        check_dataset(part, f"Part {key!r}", "mx.estimate, mx.pool or mx.load")
        if UNIT in part.dims:
            raise MixarrayError(f"Part {key!r} holds microdata. Read the files together instead.")
        if labelled and (along is None or along in part.dims or along in part.variables):
            raise MixarrayError(
                "Labelled parts are joined along a new dim, so name one that they lack, as in "
                "along='year'. To join a dim that they have, give a plain list."
            )
        named[f"part {key!r}"] = part.assign_coords({along: key}) if labelled else part
    if along is None and not (stages := implicate_dims(next(iter(named.values())))):
        raise MixarrayError(
            "These have no implicates to add to: pooled results cannot be pooled further. Combine "
            "the estimates that they came from, or name a dim to join, as in along='year'."
        )
    along = stages[0] if along is None else along
    if isinstance(along, str):
        first = next(iter(named.values()))
        along = find_name(along, [*first.dims, *first.coords]) or along
    for key, part in named.items():
        if along in part.coords and not part[along].ndim:
            named[key] = part.expand_dims(along)
    return named, along


def _joined_dim(parts: Parts, name: Hashable) -> Hashable:
    for key, part in parts.items():
        if name not in part.dims and name not in part.coords:
            raise MixarrayError(
                f"{key.capitalize()} has no dim {name!r}, only {listing(part.dims)}. "
                "For a new dim, label the parts, as in {2019: first, 2022: second} (--label)."
            )
    if len(dims := {part[name].dims for part in parts.values()}) > 1 or len(min(dims)) > 1:
        raise MixarrayError(f"{name!r} must lie along one dim, the same in all parts.")
    return min(dims)[0]


def _check_attrs(parts: Parts) -> None:
    rules = [stated_rule(part.attrs) for part in parts.values()]
    results = all("p_value" in part and not implicate_dims(part) for part in parts.values())
    for name in _MUST_AGREE:
        if name in ("rule", "size_ratio") and results and len(set(rules)) > 1:
            continue
        default = 1.0 if name == "size_ratio" else None
        values = {key: part.attrs.get(name, default) for key, part in parts.items()}
        if len(set(values.values())) > 1:
            found = ", ".join(f"{key} has {listing([value])}" for key, value in values.items())
            raise MixarrayError(
                f"The parts differ in {name}: {found}. Only those that agree can be combined."
            )


def _check_more_implicates(parts: Parts, dim: Hashable, independent: bool) -> None:
    if independent:
        raise MixarrayError("independent= is for other samples, not for more implicates of one.")
    if any("stacked_estimate" in part for part in parts.values()):
        raise MixarrayError(
            "A stacked estimate cannot be extended without the microdata. "
            "Estimate without stacked=True, or use .drop_vars('stacked_estimate')."
        )
    values = {k: part["estimate"].variable for k, part in parts.items() if "estimate" in part}
    for (one, a), (other, b) in combinations(values.items(), 2):
        if a.chunks is not None or b.chunks is not None:
            # Dask gives equal arrays the same name, so they are found without computing.
            both_lazy = a.chunks is not None and b.chunks is not None
            same = both_lazy and a.sizes.get(dim, 1) > 1 and a.data.name == b.data.name
        else:
            same = dim in a.dims and a.equals(b) and bool((abs(a - a.isel({dim: 0})) > 0).any())
        if same:
            raise MixarrayError(
                f"{one.capitalize()} and {other} hold the same implicates, and counting them twice "
                "would understate the variance. Leave one out."
            )
    _warn_of_other_samples(parts)


def _warn_of_other_samples(parts: Parts) -> None:
    """Implicates of one sample have nearly the same n. A gap of 5√n is far beyond chance."""
    counts = [part["n"] for part in parts.values() if "n" in part]
    sizes = [float(n.max()) for n in counts if n.size and n.chunks is None]
    if sizes and max(sizes) - min(sizes) > 5 * max(sizes) ** 0.5:
        warn(
            f"The parts are joined as more implicates of one sample, but their largest cells hold "
            f"from {min(sizes):,.0f} to {max(sizes):,.0f} observations. If they are different "
            "samples, such as the years of a survey, label them and name a new dim, as in "
            "combine({2019: first, 2022: second}, 'year') (--along year --label 2019 --label 2022)."
        )


def _same_variables(parts: Parts, dim: Hashable) -> Parts:
    """The parts without what cannot be joined: covariances along the dim itself."""
    lost = {name for p in parts.values() for name in p.data_vars if twin(dim) in p[name].dims}
    if lost:
        warn(f"Left out {listing(sorted(map(str, lost)))}, which is not known between the parts.")
    flagged = any("flag" in part for part in parts.values())
    kept = {}
    for key, part in parts.items():
        if lost & {ACROSS, "covariance"} and (variance := variance_of(part)) is not None:
            part = part.assign(variance=variance)
        covariance = covariance_over(part) if dim in across_dims(part) else None
        if covariance is not None and ESTIMAND2 in covariance.dims:
            part = part.assign(covariance=covariance)
        if flagged and "flag" not in part:
            part = part.assign(flag=xr.Variable((), FLAG_DTYPE(0), flag_attrs()))
        kept[key] = part.drop_dims(twin(dim), errors="ignore")
    first = next(iter(kept.values()))
    for key, part in kept.items():
        for what, odd in [
            ("dims", {*part.dims} ^ {*first.dims}),
            ("variables", {*part.data_vars} ^ {*first.data_vars}),
            (
                "labels",
                ({*part.coords} ^ {*first.coords}) - {*IMPLICATE_DIMS, *COUNT_LABELS.values()},
            ),
        ]:
            if odd:
                raise MixarrayError(
                    f"{key.capitalize()} differs from the first in its {what}: only one of them "
                    f"has {listing(sorted(odd, key=str))}. Make them in the same way, or drop that."
                )
    return kept


def _in_order(key: str, part: xr.Dataset, first: xr.Dataset, joined: Hashable) -> xr.Dataset:
    """The part with its labels in the order of the first."""
    for dim in (each for each in first.dims if each != joined):
        if dim in IMPLICATE_DIMS and part.sizes[dim] != first.sizes[dim]:
            raise MixarrayError(
                f"{key.capitalize()} has {part.sizes[dim]} along {dim!r}, and the first has "
                f"{first.sizes[dim]}. Pool each part, and combine the results."
            )
        own, wanted = place_labels(part, dim), place_labels(first, dim)
        if own.equals(wanted):
            continue
        odd = [*own.difference(wanted, sort=False), *wanted.difference(own, sort=False)]
        if not odd and own.is_unique and wanted.is_unique:
            part = part.isel({dim: own.get_indexer(wanted)})
        elif dim not in IMPLICATE_DIMS or joined in IMPLICATE_DIMS[1:]:
            raise MixarrayError(
                f"{key.capitalize()} differs from the first in the labels of {dim!r}: "
                + (f"only one of them has {listing(odd)}" if odd else "some are repeated")
                + ". Select the labels that they share, or join along that dim."
            )
    return part
