"""The clusters that the records fall into, and the variables that belong to them."""

from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd
import xarray as xr

from mixarray.core.categories import is_missing
from mixarray.core.dims import UNIT
from mixarray.core.errors import MixarrayError, warn

# A variable belongs to the cluster only if chance would have made so many records differ.
_DIFFERENCES_EXPECTED = 4
# Records that differ look like slips if chance would have made this many times as many differ.
_RARITY_OF_ONE_SLIP, _RARITY_OF_SLIPS = 20, 100


def cluster_codes(name: str, ids: xr.Variable) -> np.ndarray:
    """Each unit's cluster, from 0 as they first appear. A unit without an id is one by itself."""
    values = ids.transpose(..., UNIT).values.reshape(-1, ids.sizes[UNIT])
    every = np.where(is_missing(values), -1, pd.factorize(values.ravel())[0].reshape(values.shape))
    codes = every.max(0)
    if np.any((every != codes) & (every >= 0)):
        raise MixarrayError(
            f"cluster needs one id for each unit, and {name!r} changes between years or data sets. "
            "Give such data a row for each record, and name the unit's id in cluster too."
        )
    gaps = codes < 0
    codes[gaps] = codes.max() + 1 + np.arange(gaps.sum())
    return pd.factorize(codes)[0]


def first_records(codes: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The first of the rows in each cluster that they fall into."""
    return rows[~pd.Series(codes[rows]).duplicated().to_numpy()]


def is_constant_within(values: np.ndarray, codes: np.ndarray) -> bool:
    """Whether the values, which have no gaps, are the same throughout each cluster."""
    some = np.empty(codes.max(initial=0) + 1, values.dtype)
    some[codes] = values
    return bool(np.all(some[codes] == values))


def owners_of(
    values: np.ndarray, counted: np.ndarray, unit_axis: int, clusters: Mapping[str, np.ndarray]
) -> tuple[tuple[str, ...], np.ndarray | None]:
    """The ids within which a variable is constant, and a mask of one `counted` value a cluster.

    The clusters come from the coarsest to the finest, and the mask is for the first owner.
    """
    shape = np.moveaxis(values, unit_axis, -1).shape
    table, counted = (
        np.moveaxis(each, unit_axis, -1).reshape(-1, shape[-1]) for each in (values, counted)
    )
    seen, owners = ~is_missing(table), []
    for name, codes in clusters.items():
        expected = 0.0
        for row, own in zip(table, seen, strict=True):
            if not is_constant_within(row[own], codes[own]):
                break
            expected += _chance_differences(pd.factorize(row[own])[0], codes[own])
        else:
            if expected >= _DIFFERENCES_EXPECTED:
                owners.append(name)
    if not owners:
        return (), None
    once = np.zeros(table.shape, bool)
    for place in range(len(table)):
        once[place, first_records(clusters[owners[0]], np.flatnonzero(counted[place]))] = True
    return tuple(owners), np.moveaxis(once.reshape(shape), -1, unit_axis)


def slips_of(
    values: np.ndarray, unit_axis: int, clusters: Mapping[str, np.ndarray]
) -> dict[str, int]:
    """For each id in whose clusters a variable is all but constant, the records that differ."""
    table = np.moveaxis(values, unit_axis, -1).reshape(-1, values.shape[unit_axis])
    found = {}
    for name, codes in clusters.items():
        counts = []
        for row in table:
            seen = ~is_missing(row)
            counts.append(_count_slips(pd.factorize(row[seen])[0], codes[seen]))
            if counts[-1] is None:
                break
        else:
            if most := max(filter(None, counts), default=0):
                found[name] = most
    return found


def warn_of_slips(name: str, slips: Iterable[tuple[str, int]]) -> None:
    for cluster, count in slips:
        warn(
            f"{name!r} is the same throughout each cluster of {cluster!r}, except in {count:,} "
            f"record{'s' if count > 1 else ''}. So it is drawn for each record, and will vary "
            "within clusters. If it belongs to the cluster, correct those values or make them "
            "missing."
        )


def _chance_differences(levels: np.ndarray, codes: np.ndarray) -> float:
    """How many records would differ from their cluster's first, were the values shuffled."""
    shares = np.bincount(levels) / max(len(levels), 1)
    return float((len(levels) - len(pd.unique(codes))) * (1 - np.dot(shares, shares)))


def _count_slips(levels: np.ndarray, codes: np.ndarray) -> int | None:
    """The records that lack their cluster's commonest value, or None if too many for slips."""
    some = np.empty(codes.max(initial=0) + 1, levels.dtype)
    some[codes] = levels
    mixed = pd.unique(codes[some[codes] != levels])
    if not len(mixed):
        return 0
    expected = _chance_differences(levels, codes)
    most = max(expected / _RARITY_OF_SLIPS, expected >= _RARITY_OF_ONE_SLIP)
    if len(mixed) > most:
        return None
    inside = np.isin(codes, mixed)
    sizes = pd.Series(levels[inside]).groupby(codes[inside]).value_counts()
    count = int(inside.sum() - sizes.groupby(level=0).max().sum())
    return count if count <= most else None
