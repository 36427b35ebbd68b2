"""Joining saved estimates or results: more implicates, or other years and regions."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from mixarray.core.arguments import as_list, check_choice
from mixarray.core.categories import (
    CATEGORIES,
    LABEL_CODES,
    LABELS,
    LEVEL_CODES,
    LEVEL_LABELS,
    categories_of,
    value_labels,
)
from mixarray.core.dims import (
    CELL,
    ESTIMAND,
    IMPLICATE_DIMS,
)
from mixarray.core.errors import MixarrayError, listing
from mixarray.core.provenance import describe_call, keeps_origin
from mixarray.inference.pool.covariances import (
    independence_attrs,
)
from mixarray.inference.pool.estimate_labels import place_labels
from mixarray.inference.pool.matched_parts import COUNT_LABELS, Parts, matched_parts


@keeps_origin
def combine(
    parts: Sequence[xr.Dataset] | Mapping[Any, xr.Dataset],
    along: Hashable | None = None,
    *,
    independent: bool = False,
) -> xr.Dataset:
    """Join estimates, pooled results or tests that were made separately.

    All parts must have the same variables and labels, in any order, except along the dim that is
    joined, and estimates must have the same rule. Anything else is refused: nothing is filled with
    NaN or left out.

    Args:
        parts: A list of Datasets, or a dict of them by their labels along a new dim.
        along: The dim to join. By default the parts are more implicates (more nests, for two
            stages) of the same estimates, and these are numbered anew. Otherwise a `by` variable
            whose levels differ between the parts, "estimand", or the name of the new dim.
        independent: The parts come from independent samples, so that `contrast`, `derive` and
            `wald_test` may compare them along that dim.

    Returns:
        One Dataset of the same kind as the parts. Where results differ in their rule, m or n, those
        are coordinates along the joined dim.

    >>> import mixarray as mx, xarray as xr
    >>> first = xr.Dataset({"estimate": ("implicate", [9.0, 10.0])}, attrs={"rule": "missing"})
    >>> second = first.assign(estimate=("implicate", [12.0, 11.0]))
    >>> mx.combine([first, second]).estimate.values.tolist()
    [9.0, 10.0, 12.0, 11.0]
    >>> dict(mx.combine({2019: first, 2022: second}, "year").sizes)
    {'year': 2, 'implicate': 2}
    """
    check_choice("independent", independent or False, (True, False))
    named, name, dim = matched_parts(parts, along, independent)
    attrs = _attrs(list(named.values()), name, independent)
    first = next(iter(named.values()))
    named, counts = _with_counts(named, dim)

    datasets = list(named.values())
    coords = {key: _joined_coordinate(named, key, dim) for key in datasets[0].coords}
    variables = {key: _joined(datasets, key, dim) for key in first.data_vars}
    result = xr.Dataset(variables, coords)
    if dim in IMPLICATE_DIMS:
        result = result.assign_coords({dim: np.arange(1, result.sizes[dim] + 1)})
    else:
        _check_distinct(result, dim, first)
    result.attrs = attrs | counts
    return result


def _with_counts(parts: Parts, dim: Hashable) -> tuple[Parts, dict[str, object]]:
    """Results that differ in rule, m or n keep them as labels, and the others as attributes."""
    shared = {}
    for name, label in COUNT_LABELS.items():
        counts = [part.attrs.get(name) for part in parts.values()]
        labelled = [label in part.coords for part in parts.values()]
        if dim in IMPLICATE_DIMS or (None in counts and not any(labelled)):
            continue
        if len(set(counts)) == 1 and not any(labelled):
            shared[name] = counts[0]
            continue
        for (key, part), count in zip(parts.items(), counts, strict=True):
            if label not in part.coords:
                parts = parts | {key: part.assign_coords({label: (dim, [count] * part.sizes[dim])})}
    return parts, shared


def _joined(parts: list[xr.Dataset], name: Hashable, dim: Hashable) -> xr.Variable:
    variables = [part.variables[name].to_base_variable() for part in parts]
    dims = list(dict.fromkeys(each for variable in variables for each in variable.dims))
    dims = dims if dim in dims else [dim, *dims]
    whole = [
        variable.set_dims({each: part.sizes[each] for each in dims})
        for variable, part in zip(variables, parts, strict=True)
    ]
    if len({variable.dtype.kind in "biuf" for variable in whole}) > 1:
        whole = [variable.astype(object) for variable in whole]
    joined = xr.Variable.concat(whole, dim)
    joined.attrs = dict(variables[0].attrs)
    joined.encoding = {}
    return joined


def _joined_coordinate(parts: Parts, name: Hashable, dim: Hashable) -> xr.Variable:
    datasets = list(parts.values())
    first = datasets[0].variables[name]
    if name in IMPLICATE_DIMS or name == CELL:
        return (
            first if name != dim else xr.Variable(dim, range(sum(d.sizes[dim] for d in datasets)))
        )
    texts: dict[Hashable, str] = {}
    for key, part in parts.items():
        own = part.variables[name]
        if dim not in first.dims and not own.equals(first):
            raise MixarrayError(
                f"{key.capitalize()} differs from the first in {name!r}: it has "
                f"{listing(own.values.ravel())}, not {listing(first.values.ravel())}."
            )
        for code, text in value_labels(own.attrs).items():
            if texts.setdefault(code, text) != text:
                raise MixarrayError(
                    f"The code {code!r} of {name!r} means {text!r} in {key}, and {texts[code]!r} "
                    "before it. Recode one of them."
                )
    joined = _joined(datasets, name, dim) if dim in first.dims else first.copy(deep=False)
    codes = [[as_list(d[name].attrs.get(k)) for k in (LEVEL_CODES, LEVEL_LABELS)] for d in datasets]
    if any(each != codes[0] for each in codes):  # A code must mean one level in all parts.
        joined.attrs = {
            k: v for k, v in joined.attrs.items() if k not in (LEVEL_CODES, LEVEL_LABELS)
        }
    if dim not in first.dims:
        return joined
    joined.attrs |= {LABEL_CODES: list(texts), LABELS: list(texts.values())} if texts else {}
    if name == "term":  # Its lists hold each model's reference levels and labels.
        for key in ("reference_levels", "variables", "variable_labels"):
            if listed := [text for d in datasets for text in as_list(d[name].attrs.get(key))]:
                joined.attrs[key] = listed
    if CATEGORIES in joined.attrs:
        known = [each for d in datasets for each in categories_of(d[name].attrs) or d[name].values]
        joined.attrs[CATEGORIES] = list(dict.fromkeys(known))
    return joined


def _check_distinct(result: xr.Dataset, dim: Hashable, first: xr.Dataset) -> None:
    counts = [
        label for label in COUNT_LABELS.values() if label in result.coords and label not in first
    ]
    if (labels := place_labels(result.drop_vars(counts), dim)).has_duplicates:
        raise MixarrayError(
            f"Several parts have {listing(labels[labels.duplicated()].unique())} along {dim!r}. "
            "Drop that from the others. A margin covers only its own part, so drop it from all."
        )


def _attrs(parts: list[xr.Dataset], along: Hashable, independent: bool) -> dict[str, object]:
    first = parts[0].attrs
    known = [independence_attrs(part, None) for part in parts]
    shared = {
        name: [dim for dim in dims if all(dim in each[name] for each in known)]
        for name, dims in known[0].items()
    }
    attrs = {
        name: value
        for name, value in first.items()
        if name not in ("independent_cells", *shared, "m", "n")
        and all(name in part.attrs and np.array_equal(value, part.attrs[name]) for part in parts)
    }
    if along not in (*IMPLICATE_DIMS, ESTIMAND):
        if shared["by"] and along not in shared["by"]:
            shared["by"].append(along)
        # Parts that are each one level, or levels known to be independent, are so together.
        inside = along in shared["independent_along"] or all(p[along].size == 1 for p in parts)
        for name in ("independent_along", "independent_samples"):
            shared[name] = [dim for dim in shared[name] if dim != along]
            if independent and inside:
                shared[name].append(along)
    attrs |= {name: dims for name, dims in shared.items() if dims}
    lines = [line for part in parts for line in str(part.attrs.get("history", "")).splitlines()]
    call = describe_call("combine", f"{len(parts)} parts", along=along, independent=independent)
    return attrs | {"history": "\n".join([*dict.fromkeys(lines), call])}
