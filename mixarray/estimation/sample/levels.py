"""Numbers the values of variables, and their combinations: cells, strata and clusters.

Variables in memory are numbered at once. Chunked ones cost one pass, which all requests share.
"""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from mixarray.core.categories import categories_of, is_text, value_labels
from mixarray.core.codes import cross_codes
from mixarray.core.dims import is_lazy
from mixarray.core.errors import MixarrayError, listing
from mixarray.estimation.sample.value_codes import crossed, factorize, number_keys
from mixarray.execution import graphs
from mixarray.execution.blocks import internal_name, over_dims
from mixarray.execution.graphs import Array
from mixarray.execution.threads import one_thread
from mixarray.kernels.estimation import numbering as kernels

# The attribute of a condition, whose values are 0, 1 and NaN and whose labels are False and True.
TRUTH_VALUES = "truth_values"

# The distinct rows of some columns, a column at a time.
_Rows = Sequence[np.ndarray]


@dataclass(frozen=True)
class Levels:
    """The values that a grouping variable takes, in the order of the result."""

    name: str
    values: np.ndarray
    attrs: Mapping[Hashable, object]

    def __len__(self) -> int:
        return len(self.values)

    @property
    def labels(self) -> np.ndarray:
        """The values, or their value labels if they have any."""
        if self.attrs.get(TRUTH_VALUES):
            return self.values.astype(bool)
        names = value_labels(self.attrs)
        if not names or is_text(self.values.dtype):
            return self.values
        codes = [int(v) if float(v).is_integer() else v for v in self.values.tolist()]
        texts = pd.Series([names.get(code, str(code)) for code in codes], dtype=object)
        numbered = [f"{text} ({code})" for text, code in zip(texts, codes, strict=True)]
        return np.where(texts.duplicated(keep=False), np.array(numbered, object), texts)

    def encode(self, values: np.ndarray) -> np.ndarray:
        """Each value's position among the levels, or −1 if it is missing."""
        codes, found = factorize(values)
        table = _index(self.values).get_indexer(_index(found)).astype(np.int32)
        if (table < 0).any():
            raise MixarrayError(
                f"{self.name!r} has the values {listing(found[table < 0])}, which are not among "
                "its categories. Add them to its `categories` attribute, or delete the attribute."
            )
        kernels.renumber(codes.reshape(-1), table)
        return codes


def _index(values: np.ndarray) -> pd.Index:
    return pd.Index(values, dtype=object if is_text(values.dtype) else None)


@dataclass(frozen=True)
class Coding:
    """How a block's arrays give codes from 0 to `count` − 1, or −1. It holds none of the data."""

    count: int
    names: tuple[str, ...] = ()
    sizes: tuple[int, ...] = ()
    keys: np.ndarray | None = None
    """The crossed codes that occur, if the others are left out."""
    regroup: np.ndarray | None = None
    """A last lookup, which merges codes."""

    def codes(self, arrays: Mapping[str, np.ndarray]) -> np.ndarray:
        codes = crossed([arrays[name] for name in self.names], self.sizes)
        if self.keys is not None:
            codes, found = number_keys(codes)
            places = np.searchsorted(self.keys, found)
            places[np.append(self.keys, -1)[places] != found] = -1
            codes = np.append(places, -1).astype(np.int32)[codes]
        if self.regroup is not None:
            codes = np.append(self.regroup, np.int32(-1)).take(codes)
        return codes


@dataclass(frozen=True)
class CrossingRequest:
    """Variables to cross; if `observed`, only as they occur. Outside `mask` the code is −1."""

    variables: Mapping[str, xr.Variable]
    observed: bool = False
    mask: xr.Variable | None = None


@dataclass(frozen=True)
class Crossing:
    levels: tuple[Levels, ...]
    coding: Coding
    variables: Mapping[str, xr.Variable] = field(default_factory=dict)
    """What `coding` reads."""
    keys: np.ndarray | None = None
    """The position of each code in the full crossing; None if that is the code."""

    @property
    def sizes(self) -> tuple[int, ...]:
        return tuple(len(levels) for levels in self.levels)

    def positions(self) -> tuple[np.ndarray, ...]:
        """For each variable, the level of each code."""
        keys = np.arange(self.coding.count) if self.keys is None else self.keys
        return np.unravel_index(keys, self.sizes)


def find_crossings(requests: Mapping[str, CrossingRequest]) -> dict[str, Crossing]:
    wanted: dict[Hashable, da.Array] = {}
    for role, request in requests.items():
        for name, variable in request.variables.items():
            if is_lazy(variable) and categories_of(variable.attrs) is None:
                wanted[role, name] = _lazy_distinct([variable], None)
        if request.observed and _any_lazy(request):
            wanted[role] = _lazy_distinct(list(request.variables.values()), request.mask)
    boxes = graphs.compute_once(*wanted.values()) if wanted else []
    found = {key: box.item().rows for key, box in zip(wanted, boxes, strict=True)}
    return {role: _crossing(role, request, found) for role, request in requests.items()}


def _any_lazy(request: CrossingRequest) -> bool:
    return any(v is not None and is_lazy(v) for v in (*request.variables.values(), request.mask))


def _crossing(role: str, request: CrossingRequest, found: Mapping[Hashable, _Rows]) -> Crossing:
    if not request.variables:
        return Crossing((), Coding(1))
    pairs = [_numbered(name, v, found.get((role, name))) for name, v in request.variables.items()]
    levels, codes = zip(*pairs, strict=True)
    sizes = tuple(len(each) for each in levels)
    count, keys = math.prod(sizes), None
    if count >= 2**63:
        raise MixarrayError(
            f"{listing(request.variables)} have {count:.1e} combinations, which is too many to "
            "number. Join some of them into one variable first."
        )
    if _any_lazy(request):
        if request.observed:
            rows = [each.encode(row) for each, row in zip(levels, found[role], strict=True)]
            keys = np.unique(cross_codes(rows, sizes)).astype(np.int64)
            count = len(keys)
        if request.mask is not None:
            codes = (codes[0].where(request.mask, np.int32(-1)), *codes[1:])
        variables = {internal_name(f"{role} {k}"): code for k, code in enumerate(codes)}
        return Crossing(levels, Coding(count, tuple(variables), sizes, keys), variables, keys)
    masks = [] if request.mask is None else [request.mask]
    dims, arrays = _same_rank([*codes, *masks])
    joined = crossed(arrays[: len(codes)], sizes)
    if request.observed:
        joined, keys = number_keys(np.where(arrays[-1], joined, -1) if masks else joined)
        count = len(keys)
    variables = {internal_name(role): xr.Variable(dims, joined)}
    return Crossing(levels, Coding(count, tuple(variables), (count,)), variables, keys)


def _numbered(name: str, variable: xr.Variable, found: _Rows | None) -> tuple[Levels, xr.Variable]:
    declared = categories_of(variable.attrs)
    if declared is not None:
        values = np.array(declared, object if is_text(variable.dtype) else None)
    elif found is not None:
        values = factorize(found[0])[1]
    else:
        codes, values = factorize(variable.values)
        return Levels(name, values, variable.attrs), xr.Variable(variable.dims, codes)
    levels = Levels(name, values, variable.attrs)
    if not is_lazy(variable):
        return levels, xr.Variable(variable.dims, levels.encode(variable.values))
    axes = tuple(range(variable.ndim))
    meta = np.empty((0,) * variable.ndim, np.int32)
    codes = da.blockwise(_encode, axes, graphs.shared(levels), None, variable.data, axes, meta=meta)
    return levels, xr.Variable(variable.dims, codes)


@one_thread()
def _encode(levels: graphs.Opaque[Levels], values: np.ndarray) -> np.ndarray:
    return levels.value.encode(np.asarray(values))


def _same_rank(variables: Sequence[xr.Variable]) -> tuple[tuple[Hashable, ...], list[Array]]:
    """The variables' arrays over common dims, of length 1 along those that they lack."""
    by_size = sorted(variables, key=lambda variable: -variable.size)
    dims = tuple(dict.fromkeys(dim for variable in by_size for dim in variable.dims))
    return dims, [over_dims(variable, dims) for variable in variables]


class _Distinct:
    """The distinct rows of some columns, leaving out those with a missing value."""

    def __init__(self, columns: Sequence[np.ndarray], mask: np.ndarray | None = None) -> None:
        codes, levels = zip(*map(factorize, columns), strict=True)
        sizes = [len(each) for each in levels]
        if len(columns) == 1 and mask is None:
            self.rows = levels
            return
        keys = cross_codes(codes, sizes)
        keys = number_keys(keys if mask is None else np.where(mask, keys, -1))[1]
        places = np.unravel_index(keys, [max(size, 1) for size in sizes])
        self.rows = tuple(each[at] for each, at in zip(levels, places, strict=True))


def _lazy_distinct(variables: Sequence[xr.Variable], mask: xr.Variable | None) -> da.Array:
    dims, arrays = _same_rank([*variables] if mask is None else [*variables, mask])
    axes = tuple(range(len(dims)))
    pairs = [item for array in graphs.line_up(arrays, len(dims)) for item in (array, axes)]
    meta = np.empty((0,) * len(dims), object)
    boxes = da.blockwise(
        _distinct_in_chunk,
        axes,
        *pairs,
        masked=mask is not None,
        adjust_chunks=dict.fromkeys(axes, 1),
        meta=meta,
    )
    return da.reduction(
        boxes, _distinct_of_boxes, _distinct_of_boxes, keepdims=True, dtype=object, meta=meta
    )


@one_thread()
def _distinct_in_chunk(*arrays: np.ndarray, masked: bool) -> np.ndarray:
    arrays = tuple(map(np.asarray, arrays))
    found = _Distinct(arrays[:-1], arrays[-1]) if masked else _Distinct(arrays)
    return np.full((1,) * arrays[0].ndim, found, object)


@one_thread()
def _distinct_of_boxes(boxes: np.ndarray, **_: object) -> np.ndarray:
    if boxes.size <= 1:
        return boxes
    columns = zip(*(box.rows for box in boxes.flat), strict=True)
    return np.full((1,) * boxes.ndim, _Distinct([np.concatenate(c) for c in columns]), object)
