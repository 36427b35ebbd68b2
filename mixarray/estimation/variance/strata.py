"""Strata and clusters: how many there are, and what each stratum adds to a variance."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import NamedTuple, cast

import numpy as np

from mixarray.core.codes import cross_codes
from mixarray.core.dims import UNIT
from mixarray.core.errors import MixarrayError, listing
from mixarray.estimation.designs.design import LonelyPolicy
from mixarray.estimation.sample.cluster_layout import WholeClusters
from mixarray.estimation.sample.nested_stages import (
    LONELY_REMEDY,
    TAKEN_WHOLE,
    sampled_shares,
    warn_of_certainty,
)
from mixarray.estimation.sample.sample import Observations, Stages
from mixarray.estimation.sample.value_codes import crossed, number_keys
from mixarray.execution.row_groups import run_starts

# Ascending: cell × the groups in a cell + the group. A range if all pairs are kept.
Keys = np.ndarray | range


class SamplingUnits(NamedTuple):
    """Each observation's stratum and cluster in a block."""

    strata: np.ndarray
    numbered: np.ndarray | None = None
    stratum_of_cluster: np.ndarray | None = None
    """None if each observation is a cluster."""
    edges: np.ndarray | None = None
    """Of whole clusters, which are not numbered: the first unit of each, and then the end."""
    shape: tuple[int, ...] = ()
    """That of the block's arrays which have a value for each unit."""

    def groups(self) -> np.ndarray:
        """Each observation's cluster or, where there are none, its stratum."""
        if self.edges is None:
            return self.strata if self.numbered is None else self.numbered
        numbers = np.arange(len(self.edges) - 1, dtype=np.int32)
        return numbers.repeat(np.diff(self.edges)).reshape(self.shape)


def sampling_units(observations: Observations, stages: Stages) -> SamplingUnits:
    block = observations.block
    strata = block.full_rank(stages.strata.codes(block.arrays))
    if isinstance(stages.clusters, WholeClusters):
        keys = [block.arrays[name] for name in stages.clusters.names]
        starts = run_starts([key.reshape(-1) for key in keys])
        of_cluster = np.broadcast_to(strata, keys[0].shape).reshape(-1)[starts]
        edges = np.append(starts, keys[0].size)
        return SamplingUnits(strata, None, of_cluster, edges, keys[0].shape)
    _refuse_missing(strata, observations, "strata")
    if stages.clusters is not None:
        clusters = stages.clusters.codes(block.arrays)
        _refuse_missing(clusters, observations, "cluster")
        return SamplingUnits(strata, clusters, stages.stratum_of_cluster)
    if not stages.by_unit:
        return SamplingUnits(strata)
    units = block.shape[block.dims.index(UNIT)]
    positions = np.arange(units).reshape([-1 if dim == UNIT else 1 for dim in block.dims])
    clusters, found = number_keys(cross_codes([strata, positions], [stages.strata.count, units]))
    return SamplingUnits(strata, clusters, found // units)


def keyed(
    observations: Observations, groups: np.ndarray | None = None, count: int = 1
) -> tuple[Keys, np.ndarray]:
    """The pairs of cell and group that a block keeps sums for, and each observation's pair."""
    codes, cells = observations.codes, observations.plan.cells.count
    if groups is not None and count > 1:
        codes = crossed([codes, groups], [cells, count])
    if cells * count <= observations.block.size + 64:
        return range(cells * count), codes
    codes, keys = number_keys(codes)
    return keys, codes


def key_array(keys: Keys) -> np.ndarray:
    return np.arange(keys.start, keys.stop) if isinstance(keys, range) else keys


def keys_between(keys: Keys, start: int, stop: int) -> slice:
    if isinstance(keys, range):
        return slice(start - keys.start, stop - keys.start)
    return slice(*np.searchsorted(keys, [start, stop]))


def merged_keys(several: Sequence[Keys]) -> tuple[Keys, list[np.ndarray]]:
    """All the keys, and where those of each part are among them."""
    own = [key_array(keys) for keys in several]
    for keys in several:
        if isinstance(keys, range):
            return keys, [each - keys.start for each in own]
    # A stable sort merges runs that are already sorted.
    merged = np.sort(np.concatenate(own), kind="stable")
    merged = merged[np.diff(merged, prepend=-1) != 0]
    return merged, [np.searchsorted(merged, each) for each in own]


def keys_of_strata(
    keys: Keys, stratum_of_cluster: np.ndarray, strata: int
) -> tuple[Keys, np.ndarray]:
    """From pairs of cell and cluster to pairs of cell and stratum, and each one's place there."""
    cell, cluster = np.divmod(key_array(keys), max(len(stratum_of_cluster), 1))
    places, found = number_keys(cell * strata + stratum_of_cluster[cluster])
    return found, places.astype(np.int64)


class StratumFactors(NamedTuple):
    """Over (version, stratum): the variance is Σ_h scale·(Σz² − centring·(Σz)²)."""

    clusters: np.ndarray
    scale: np.ndarray
    centring: np.ndarray
    lonely: np.ndarray
    unsampled: np.ndarray
    """1 − f."""


@dataclass(frozen=True)
class StratumCounts:
    """The whole sample's strata. Arrays have a row for each version, or one that all share."""

    stages: Stages
    lonely_policy: LonelyPolicy
    tally: np.ndarray
    """The clusters in each stratum or, where clusters can span blocks, whether each was seen."""
    fpc_range: np.ndarray | None
    """The greatest of −fpc and of fpc, by stratum."""

    @classmethod
    def of(
        cls, observations: Observations, stages: Stages, units: SamplingUnits
    ) -> "StratumCounts":
        strata, design = stages.strata.count, observations.plan.design
        if units.stratum_of_cluster is None:
            if strata == 1 and observations.sampled is None:
                tally = np.full((1, 1), observations.block.size)
            else:
                tally = _count(observations, units.strata, strata)
        elif units.edges is not None and observations.sampled is None:
            tally = np.bincount(units.stratum_of_cluster, minlength=strata)[None]
        else:
            tally = _count(observations, units.groups(), len(units.stratum_of_cluster)) > 0
            if stages.stratum_of_cluster is None:
                tally = _by_stratum(tally, units.stratum_of_cluster, strata)
        policy = design.lonely if design else "certainty"
        return cls(stages, policy, tally, _fpc_range(observations, stages, units.strata))

    @classmethod
    def merged(cls, parts: Sequence["StratumCounts"]) -> "StratumCounts":
        ranges = [part.fpc_range for part in parts if part.fpc_range is not None]
        tally = reduce(np.add, (part.tally for part in parts))
        fpc_range = reduce(np.maximum, ranges) if ranges else None
        return cls(parts[0].stages, parts[0].lonely_policy, tally, fpc_range)

    def repeated(self, times: int) -> "StratumCounts":
        """For versions that each come so many times in a row."""
        tally, fpc_range = (
            a if a is None or len(a) == 1 else a.repeat(times, 0)
            for a in (self.tally, self.fpc_range)
        )
        is_same = tally is self.tally and fpc_range is self.fpc_range
        return (
            self if is_same else replace(self, tally=cast(np.ndarray, tally), fpc_range=fpc_range)
        )

    @cached_property
    def factors(self) -> StratumFactors:
        stages, clusters = self.stages, self.tally
        if stages.stratum_of_cluster is not None:
            clusters = _by_stratum(clusters, stages.stratum_of_cluster, stages.strata.count)
        clusters, unsampled = np.broadcast_arrays(clusters, 1 - self._sampled_share(clusters))
        whole = (clusters > 0) & (unsampled <= TAKEN_WHOLE)
        if stages.clusters and stages.fpc and whole.any():
            warn_of_certainty(self._place(whole))
        lonely = (clusters == 1) & ~whole
        if self.lonely_policy == "error" and lonely.any():
            raise self._lonely_error(lonely)
        return _factors(clusters, lonely, unsampled)

    def closed(self, strata: np.ndarray, units: np.ndarray) -> StratumFactors:
        """The factors of a block's strata, which have so many units in it.

        The scale is 0 unless a stratum lies wholly in the block, and adds variance in all versions.
        An fpc that is unfit is left for `factors` to refuse.
        """
        assert isinstance(self.stages.clusters, WholeClusters)
        clusters, share = self.tally[:, strata], np.zeros(())
        if self.fpc_range is not None:
            fpc = self.fpc_range[:, strata, 1].clip(0)
            share = np.where(fpc <= 1, fpc, clusters / fpc.clip(1))
        clusters, unsampled = np.broadcast_arrays(clusters, 1 - share)
        is_closed = units == self.stages.clusters.units_in_stratum[strata]
        is_closed &= ((clusters > 1) & (unsampled > TAKEN_WHOLE)).all(0)
        return _factors(clusters * is_closed, clusters < 0, unsampled)

    def _sampled_share(self, clusters: np.ndarray) -> np.ndarray:
        if self.stages.unsampled is not None:
            return 1 - self.stages.unsampled
        if self.fpc_range is None:
            return np.zeros(clusters.shape)
        clusters, least, fpc = np.broadcast_arrays(
            clusters, -self.fpc_range[..., 0], self.fpc_range[..., 1]
        )
        shares, faults = sampled_shares(clusters, least, fpc)
        for strata, problem in faults:
            if strata.any():
                assert self.stages.fpc is not None
                text, place = self.stages.fpc.text, self._place(strata)
                raise MixarrayError(f"The fpc {text!r} {problem.format(place)}.")
        return shares

    def _place(self, strata: np.ndarray, word: str = "stratum") -> str:
        if not (labels := self.stages.stratum_labels):
            return "the sample"
        return f"{word} {listing(labels[k] for k in np.flatnonzero(strata.any(0)))}"

    def _lonely_error(self, lonely: np.ndarray) -> MixarrayError:
        if not self.stages.stratum_labels:
            return MixarrayError(
                "The sample has only one cluster or observation, so it has no sampling variance. "
                "Check cluster=."
            )
        return MixarrayError(
            f"{self._place(lonely, 'Stratum')} has only one cluster, so its variance cannot be "
            f"estimated. {LONELY_REMEDY}"
        )


def _factors(clusters: np.ndarray, lonely: np.ndarray, unsampled: np.ndarray) -> StratumFactors:
    scale = unsampled * np.where(clusters > 1, clusters / np.maximum(clusters - 1, 1), 0.0)
    return StratumFactors(clusters, scale, 1 / np.maximum(clusters, 1), lonely, unsampled)


def _refuse_missing(codes: np.ndarray, observations: Observations, argument: str) -> None:
    sampled = observations.sampled
    if codes.min() < 0 and (sampled is None or ((codes < 0) & sampled).any()):
        raise MixarrayError(
            f"{argument}={getattr(observations.plan.design, argument)!r} is missing for some "
            "observations. Every sampled one needs a value: fill them in, or drop those rows."
        )


def _of_sampled(
    observations: Observations, codes: np.ndarray, count: int, *others: np.ndarray
) -> tuple[int, list[np.ndarray]]:
    """The number of rows; and row × count + code, and `others`, for each sampled observation."""
    block = observations.block
    sampled = True if observations.sampled is None else observations.sampled
    varies = any(map(block.varies_by_version, (codes, sampled, *others)))
    lead = block.version_shape if varies else (1,) * len(block.version_shape)
    rows = np.arange(math.prod(lead)).reshape(lead + (1,) * len(block.observations))
    shape = lead + block.observations
    arrays = [np.broadcast_to(each, shape) for each in (rows * count + codes, *others)]
    if observations.sampled is None:
        return rows.size, [array.ravel() for array in arrays]
    return rows.size, [array[np.broadcast_to(sampled, shape)] for array in arrays]


def _count(observations: Observations, codes: np.ndarray, count: int) -> np.ndarray:
    rows, (keys,) = _of_sampled(observations, codes, count)
    return np.bincount(keys, minlength=rows * count).reshape(rows, count)


def _by_stratum(seen: np.ndarray, stratum_of_cluster: np.ndarray, strata: int) -> np.ndarray:
    rows, clusters = np.nonzero(seen)
    keys = rows * strata + stratum_of_cluster[clusters]
    return np.bincount(keys, minlength=len(seen) * strata).reshape(len(seen), strata)


def _fpc_range(observations: Observations, stages: Stages, strata: np.ndarray) -> np.ndarray | None:
    if stages.fpc is None:
        return None
    count, values = stages.strata.count, observations.evaluate(stages.fpc).astype(float)
    rows, (keys, fpc) = _of_sampled(observations, strata, count, values)
    if not (fpc >= 0).all():
        raise MixarrayError(
            f"The fpc {stages.fpc.text!r} is missing or negative for some observations. Give each "
            "its stratum's population size or sampled share; a share of 0 means no correction."
        )
    extremes = np.full((2, rows * count), -np.inf)
    np.maximum.at(extremes[0], keys, -fpc)
    np.maximum.at(extremes[1], keys, fpc)
    return extremes.T.reshape(rows, count, 2)
