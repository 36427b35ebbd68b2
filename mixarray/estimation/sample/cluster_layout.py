"""Chooses how the clusters of a large sample reach a reduction: numbered, or whole in its blocks.

Numbered clusters may lie anywhere, but cost a row of sums for each pair of cell and cluster.
Clusters that are whole in their blocks cost none, and are never numbered across chunks.
"""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import pairwise
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from mixarray.core.categories import exact_variable, is_missing
from mixarray.core.dims import UNIT, is_lazy
from mixarray.estimation.sample.levels import Coding, Crossing, CrossingRequest, find_crossings
from mixarray.execution import graphs
from mixarray.execution.blocks import internal_name
from mixarray.execution.row_groups import WholeGroups, run_starts
from mixarray.execution.shuffle import hash_rows
from mixarray.execution.threads import spans, thread_map
from mixarray.kernels.compile import read_only
from mixarray.kernels.estimation.numbering import scatter, sorted_places

# Clusters are numbered in a sample of fewer units, or where they make fewer pairs with the cells.
_LEAST_UNITS = 2**16
_LEAST_PAIRS = 2**14
# A shuffle costs more than a sort, so it waits for more pairs.
_LEAST_PAIRS_SHUFFLED = 2**20
# With fewer clusters in a chunk, chunks of whole clusters would be very uneven.
_LEAST_IN_CHUNK = 16
# Proving that unsorted clusters are adjacent takes 8 bytes for each.
_MOST_HASHES = 2**24
_SKETCH = 256
_FIRST_ROWS = 2**14
_SPAN = 2**19
_IDS = internal_name("cluster")
# What the role of a request for the levels of a category starts with.
SHARES = "shares of "
Found = TypeVar("Found")


@dataclass(frozen=True)
class WholeClusters:
    """Clusters that no block cuts. In a block, each is a run of rows that are alike in `names`."""

    names: tuple[str, ...]
    units_in_stratum: np.ndarray
    strata_adjacent: bool


class ClusterLayout(NamedTuple):
    clusters: WholeClusters
    groups: WholeGroups
    variables: Mapping[str, xr.Variable]


def find_with_clusters(
    requests: Mapping[str, CrossingRequest], data: xr.Dataset
) -> tuple[dict[str, Crossing], ClusterLayout | None]:
    """`find_crossings`, in which a layout of whole clusters may take the place of "clusters"."""
    request = requests["clusters"]
    variables = list(request.variables.values())
    if {each.dims for each in variables} != {(UNIT,)} or data.sizes[UNIT] < _LEAST_UNITS:
        return find_crossings(requests), None
    found = find_crossings({role: each for role, each in requests.items() if role != "clusters"})
    strata, cells, chunks = found["strata"], found["cells"].coding.count, _chunks(data)
    # The levels of a share's category are cells too.
    cells *= max(
        (each.coding.count for role, each in found.items() if role.startswith(SHARES)), default=1
    )
    keys = {**strata.variables, _IDS: variables[-1]}
    in_memory = not any(map(is_lazy, keys.values()))
    least_count = max(_LEAST_IN_CHUNK * max(len(chunks), 1), _LEAST_PAIRS / max(cells, 1))
    if not (in_memory and _starts_scattered(keys)):
        census = _ClusterCensus(keys, strata.coding, chunks)
        if not census.is_complete or census.count < least_count:
            return found | find_crossings({"clusters": request}), None
        adjacent = census.is_adjacent()
        if adjacent or not (in_memory or census.count * cells < _LEAST_PAIRS_SHUFFLED):
            groups = WholeGroups(UNIT, tuple(keys), adjacent, census.chunk_starts())
            whole = WholeClusters(
                groups.names, census.units_in_stratum, adjacent and census.strata_adjacent
            )
            return found, ClusterLayout(whole, groups, keys)
    numbered = find_crossings({"clusters": request})["clusters"]
    count = numbered.coding.count
    is_cheap = count < least_count or (chunks and count * cells < _LEAST_PAIRS_SHUFFLED)
    layout = _sorted_layout(numbered, strata) if in_memory and not is_cheap else None
    return (found, layout) if layout else (found | {"clusters": numbered}, None)


def in_cluster_order(
    variables: Mapping[str, xr.Variable], groups: WholeGroups
) -> tuple[Mapping[str, xr.Variable], WholeGroups]:
    """Copies with each cluster's rows adjacent, if they are not and all are in memory."""
    if groups.places is None or any(map(is_lazy, variables.values())):
        return variables, groups
    places, rows, moved = groups.places, [], {}
    for name, variable in variables.items():
        if UNIT in variable.dims:
            dims = (*(dim for dim in variable.dims if dim != UNIT), UNIT)
            values = variable.transpose(*dims).values
            out = np.empty(values.shape, values.dtype)
            rows += [(out[at], values[at]) for at in np.ndindex(values.shape[:-1])]
            moved[name] = exact_variable(dims, out, variable.attrs)

    def move(row: tuple[np.ndarray, np.ndarray]) -> None:
        out, values = row
        if values.dtype.kind in "iuf" and values.itemsize in (4, 8):
            bits = f"u{values.itemsize}"
            scatter(out.view(bits), read_only(values).view(bits), places)
        else:
            out[places] = values

    thread_map(move, rows)
    return {**variables, **moved}, replace(groups, adjacent=True, places=None)


def _starts_scattered(keys: Mapping[str, xr.Variable]) -> bool:
    """Whether a cluster has two runs among the first rows, which spares a pass over them all."""
    return bool(pd.Index(_hashes(*(v.values[:_FIRST_ROWS] for v in keys.values()))).has_duplicates)


def _sorted_layout(clusters: Crossing, strata: Crossing) -> ClusterLayout | None:
    """From clusters that are numbered in memory. None if some row has none."""
    assert clusters.keys is not None
    (variable,) = clusters.variables.values()
    codes, stratum = read_only(variable.values), clusters.keys // clusters.sizes[-1]
    if codes.min() < 0:
        return None
    places, sizes = np.empty(len(codes), np.int64), np.bincount(codes)
    sorted_places(places, codes, np.cumsum(sizes) - sizes)
    stratum = stratum if strata.keys is None else np.searchsorted(strata.keys, stratum)
    units = np.bincount(stratum, sizes, strata.coding.count).astype(np.int64)
    groups = WholeGroups(UNIT, tuple(clusters.variables), adjacent=False, places=places)
    return ClusterLayout(WholeClusters(groups.names, units, True), groups, clusters.variables)


def _chunks(data: xr.Dataset) -> list[slice]:
    """Cuts wherever any variable's chunks have one; none for data in memory."""
    chunked = [v.chunksizes[UNIT] for v in data.variables.values() if is_lazy(v) and UNIT in v.dims]
    ends = sorted({int(end) for sizes in set(chunked) for end in np.cumsum(sizes)} - {0})
    return [slice(*each) for each in pairwise([0, *ends])]


class _Runs(NamedTuple):
    """The runs of rows in one stretch of the data that are alike in stratum and cluster id."""

    runs: int
    second_start: int | None
    ends: tuple[tuple[int, Any], tuple[int, Any]]
    """The stratum and the id of the first run, and of the last."""
    ids_rise: bool
    pairs_rise: bool
    """Whether the runs are sorted by stratum and then by id."""
    strata_adjacent: bool
    least_hashes: np.ndarray
    strata: np.ndarray
    units: np.ndarray


class _ClusterCensus:
    """What one pass over the strata and the cluster ids tells, in memory that does not grow."""

    def __init__(
        self, keys: Mapping[str, xr.Variable], strata: Coding, chunks: Sequence[slice]
    ) -> None:
        self.arrays, self.strata = [each.data for each in keys.values()], strata.count
        self.cuts = chunks or spans(len(self.arrays[0]), _SPAN)
        found = self._over_cuts(partial(_runs, strata))
        self.parts: list[_Runs] = [each for each in found if each is not None]
        self.is_complete = len(self.parts) == len(found)
        """Whether every row has a stratum and a cluster."""
        ends = [part.ends for part in self.parts]
        self.seams = [(before[1], after[0]) for before, after in pairwise(ends)]
        self.continues = [False, *(last == first for last, first in self.seams)]

    def _over_cuts(self, function: Callable[..., Found]) -> list[Found]:
        if all(isinstance(array, np.ndarray) for array in self.arrays):
            return thread_map(lambda at: function(*(a[at] for a in self.arrays)), self.cuts)
        sizes = tuple(cut.stop - cut.start for cut in self.cuts)
        arrays = graphs.line_up(self.arrays, 1, {0: sizes})
        return graphs.for_each_chunk(function, arrays)

    @cached_property
    def count(self) -> float:
        """About how many clusters there are, from the least hashes (Bar-Yossef et al. 2002)."""
        hashes = np.unique(np.concatenate([part.least_hashes for part in self.parts]))
        if len(hashes) < _SKETCH:
            return len(hashes)
        return _SKETCH * 2.0**64 / float(hashes[_SKETCH - 1])

    @property
    def units_in_stratum(self) -> np.ndarray:
        units = np.zeros(self.strata, np.int64)
        for part in self.parts:
            units[part.strata] += part.units
        return units

    @property
    def strata_adjacent(self) -> bool:
        return all(part.strata_adjacent for part in self.parts)

    def is_adjacent(self) -> bool:
        """Whether it is certain that no cluster has two runs."""
        seams = [(last, first) for last, first in self.seams if last != first]
        with suppress(TypeError):
            if all(p.ids_rise for p in self.parts) and all(a[1] < b[1] for a, b in seams):
                return True
            if all(p.pairs_rise for p in self.parts) and all(a < b for a, b in seams):
                return True
        runs = sum(part.runs for part in self.parts) - sum(self.continues)
        if runs > min(1.5 * self.count, _MOST_HASHES):
            return False
        found = zip(self._over_cuts(_hashes), self.continues, strict=True)
        hashes = np.concatenate([each[int(continues) :] for each, continues in found])
        hashes.sort()
        return not (hashes[1:] == hashes[:-1]).any()

    def chunk_starts(self) -> tuple[int, ...]:
        """The first row in each cut at which a cluster starts, if one does."""
        places = zip(self.cuts, self.parts, self.continues, strict=True)
        firsts = [(cut, part.second_start if goes_on else 0) for cut, part, goes_on in places]
        return tuple(cut.start + first for cut, first in firsts if first is not None)


def _hashes(*keys: np.ndarray) -> np.ndarray:
    starts = run_starts(keys)
    return hash_rows([key[starts] for key in keys])


def _runs(strata: Coding, *keys: np.ndarray) -> _Runs | None:
    """None if a stratum or an id is missing."""
    starts = run_starts(keys)
    heads = [key[starts] for key in keys] if len(starts) < len(keys[0]) else keys
    ids = heads[-1]
    stratum = np.broadcast_to(strata.codes(dict(zip(strata.names, heads, strict=False))), ids.shape)
    if stratum.min() < 0 or is_missing(ids).any():
        return None
    try:
        rises = ids[1:] > ids[:-1]
    except TypeError:
        rises = np.zeros(len(ids) - 1, bool)
    steps, hashes = np.diff(stratum), hash_rows(heads)
    units = np.bincount(stratum, np.diff(starts, append=len(keys[0]))).astype(np.int64)
    return _Runs(
        len(starts),
        int(starts[1]) if len(starts) > 1 else None,
        ((stratum[0], ids[0]), (stratum[-1], ids[-1])),
        bool(rises.all()),
        bool(((steps > 0) | ((steps == 0) & rises)).all()),
        bool(np.count_nonzero(steps) < np.count_nonzero(units)),
        _least_distinct(hashes),
        np.flatnonzero(units),
        units[units > 0],
    )


def _least_distinct(hashes: np.ndarray) -> np.ndarray:
    """Sorting only those below a limit, which is raised until enough are."""
    for bits in range(max(len(hashes) // (2 * _SKETCH), 1).bit_length() - 1, 0, -2):
        if len(found := np.unique(hashes[hashes < np.uint64(2 ** (64 - bits))])) >= _SKETCH:
            return found[:_SKETCH].copy()
    return np.unique(hashes)[:_SKETCH].copy()
