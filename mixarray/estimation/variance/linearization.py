"""The variance of any influence values' weighted totals, over strata and clusters."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from mixarray.core.dims import ESTIMAND, ESTIMAND2
from mixarray.core.flags import FLAG_DTYPE
from mixarray.estimation.sample.cells import FLAT, CellTable
from mixarray.estimation.sample.sample import Observations, Sample, SamplePlan, Stages
from mixarray.estimation.variance.estimator import Influence, Traits
from mixarray.estimation.variance.influence import InfluenceReader, attach, concatenate, joined
from mixarray.estimation.variance.influence_totals import GroupSums, add_up, flat_rows, merge_sums
from mixarray.estimation.variance.strata import (
    StratumCounts,
    key_array,
    keyed,
    keys_of_strata,
    sampling_units,
)
from mixarray.estimation.variance.variance_formulas import CellStrata, from_strata, outer
from mixarray.execution.blocks import BLOCK_VALUES, Block, over_dims
from mixarray.execution.graphs import Outputs
from mixarray.kernels.estimation.influence_sums import add_scaled


def linearize(
    sample: Sample, influence: Influence, traits: Sequence[Traits], covariance: bool
) -> CellTable:
    """`variance`, `df_complete`, `flag`, whether any cluster `takes_part`, and `covariance`.

    They are those of the values themselves, to which no gradient has been applied.
    """
    sample, own = attach(sample, influence, "parameter")
    names, shared = list(influence.names), None
    if influence.shared:
        outside = joined([part.influence for part in influence.shared])
        sample, reader = attach(sample, outside, "shared parameter")
        names += outside.names
        versions = sample.versions(names)
        shape = (*versions.values(), sample.cells.count, own.count, -1)
        dims = (*versions, FLAT, ESTIMAND, ESTIMAND2)
        found = [over_dims(part.slopes.compute(), dims) for part in influence.shared]
        slopes = np.concatenate([np.broadcast_to(a, shape[:-1] + a.shape[-1:]) for a in found], -1)
        shared = _Shared(sample.whole().plan, reader, slopes.reshape(-1, *slopes.shape[-3:]))
    scores = influence.gradient is not None
    reduction = _Linearization(sample.plan, own, shared, traits, covariance, scores, sample.size)
    return sample.reduce(names, reduction, reduction.cell_bytes)


class _Shared(NamedTuple):
    plan: SamplePlan
    reader: InfluenceReader
    slopes: np.ndarray
    """Over (version, cell, estimand, shared estimand)."""


class _InfluenceSums(NamedTuple):
    """By cluster where clusters can span blocks, and by stratum otherwise."""

    own: GroupSums
    """In each cell. By stratum, the shared estimands' columns follow the cell's own."""
    shared: GroupSums | None
    counts: StratumCounts
    versions: np.ndarray


@dataclass(frozen=True)
class _Linearization:
    plan: SamplePlan
    own: InfluenceReader
    shared: _Shared | None
    traits: Sequence[Traits]
    covariance: bool
    are_scores: bool
    observations: int

    @property
    def _stages(self) -> Stages:
        assert self.plan.stages is not None
        return self.plan.stages

    @property
    def _groups(self) -> int:
        return self._stages.groups

    @property
    def _shared_count(self) -> int:
        return self.shared.reader.count if self.shared else 0

    @property
    def _product_shape(self) -> tuple[int, int]:
        return self.own.count, (self.own.count if self.covariance else 1) + self._shared_count

    @property
    def cell_bytes(self) -> int:
        return 8 * self.own.count * (2 + self._product_shape[1])

    @property
    def state_bytes(self) -> int:
        cells = self.plan.cells.count
        likely = min(
            cells * self._groups, 4 * max(cells, self._groups), max(self.observations, cells)
        )
        return likely * (
            self.cell_bytes if self._stages.stratum_of_cluster is None else 12 * self.own.count
        )

    @property
    def block_values(self) -> int:
        return BLOCK_VALUES // min(2 * (self.own.count + self._shared_count), 64)

    @property
    def outputs(self) -> Outputs:
        count = self.own.count
        dtypes = {"variance": float, "df_complete": float, "flag": FLAG_DTYPE, "takes_part": bool}
        matrix: Outputs = {"covariance": ((count, count), float)} if self.covariance else {}
        return {**{name: ((count,), dtype) for name, dtype in dtypes.items()}, **matrix}

    def step(self, block: Block) -> _InfluenceSums:
        observations = Observations(self.plan, block)
        units = sampling_units(observations, self._stages)
        counts = StratumCounts.of(observations, self._stages, units)
        found, weights = self.own.read(observations), flat_rows(block, observations.weights)
        clustered = units.stratum_of_cluster is not None
        groups = units.groups()
        size = self._groups if units.stratum_of_cluster is None else len(units.stratum_of_cluster)
        width, shared = self.own.count, None
        if self.shared:
            everyone, count = Observations(self.shared.plan, block), self._shared_count
            outside = self.shared.reader.read(everyone)
            codes = flat_rows(block, np.where(everyone.codes < 0, -1, groups))
            shape = (0, 0) if clustered else (count, count)
            shared = add_up(range(size), codes, outside, weights, count, shape)
            if not clustered:
                found, width = concatenate([found, outside], [width, count]), width + count
        keys, codes = keyed(observations, groups, size)
        shape = (0, 0) if clustered else self._product_shape
        own = add_up(keys, flat_rows(block, codes), found, weights, width, shape)
        sums = _InfluenceSums(own, shared, counts, block.versions)
        return self._by_stratum(sums, units.stratum_of_cluster) if self._stages.are_whole else sums

    def _by_stratum(
        self, sums: _InfluenceSums, stratum_of_cluster: np.ndarray | None, products: bool = True
    ) -> _InfluenceSums:
        """From totals of whole clusters to the sums of these and of their `products`."""
        if stratum_of_cluster is None:
            return sums
        found, shared, strata = sums.own.as_values(), sums.shared, self._stages.strata.count
        count, one = self._shared_count, np.ones(())
        if shared is not None:
            beside = shared.as_values(key_array(sums.own.keys) % len(stratum_of_cluster))
            found = concatenate([found, beside], [self.own.count, count])
            shape = (count, count)
            shared = add_up(
                range(strata), stratum_of_cluster, shared.as_values(), one, count, shape
            )
        keys, places = keys_of_strata(sums.own.keys, stratum_of_cluster, strata)
        shape = self._product_shape if products else (0, 0)
        own = add_up(keys, places, found, one, self.own.count + count, shape)
        return sums._replace(own=own, shared=shared)

    def merge(self, partials: Sequence[_InfluenceSums]) -> _InfluenceSums:
        own, shared, counts, versions = zip(*partials, strict=True)
        outside = merge_sums(shared) if self.shared else None
        return _InfluenceSums(merge_sums(own), outside, StratumCounts.merged(counts), versions[0])

    def split(self, sums: _InfluenceSums, cells: slice) -> _InfluenceSums:
        own = sums.own.between(cells.start * self._groups, cells.stop * self._groups)
        return sums._replace(own=own)

    def finish(self, sums: _InfluenceSums, cells: slice) -> Mapping[str, np.ndarray]:
        whole = cells == slice(0, self.plan.cells.count)
        given = sums if whole else self.split(sums, cells)
        by_cell = self.are_scores and self.covariance and not self.shared
        sums = self._by_stratum(given, self._stages.stratum_of_cluster, products=not by_cell)
        own, count, factors = sums.own, self.own.count, sums.counts.factors
        strata = self._stages.strata.count
        cell, stratum = np.divmod(key_array(own.keys) - cells.start * strata, strata)
        totals = own.totals[..., :count]
        present = np.broadcast_to(own.present[..., : 1 if self.are_scores else count], totals.shape)
        pairs = CellStrata(cell, stratum, cells.stop - cells.start, present)
        scale, means = factors.scale[:, stratum, None], totals * factors.centring[:, stratum, None]
        with np.errstate(all="ignore"):
            if by_cell:
                spread = self._score_spread(given.own, sums, pairs, cells)
            elif self.covariance:
                centred = own.products[..., :count] - outer(totals, means)
                spread = pairs.by_cell(centred * scale[..., None])
            else:
                spread = pairs.by_cell((own.products[..., 0] - totals * means) * scale)
            if self.shared:
                spread += self._shared_spread(sums, pairs, cells)
            clusters = pairs.by_cell(present)
            everywhere = partial(self._stratum_totals, sums, pairs, cells)
            design = self.plan.design
            out = from_strata(design, sums.counts, pairs, clusters, spread, self.traits, everywhere)
        return out | {"takes_part": clusters > 0}

    def _score_spread(
        self, given: GroupSums, sums: _InfluenceSums, pairs: CellStrata, cells: slice
    ) -> np.ndarray:
        """Scores may be hundreds, so their products are scaled and added by cell, not stratum."""
        factors, count = sums.counts.factors, self.own.count

        def products(totals: GroupSums, cell: np.ndarray, scale: np.ndarray) -> np.ndarray:
            found, keys = totals.as_values(), range(pairs.cell_count)
            return add_up(keys, cell, found, np.sqrt(scale), count, (count, count)).products

        if (strata := self._stages.stratum_of_cluster) is None:
            squares = np.zeros((len(given.products), pairs.cell_count, count, count))
            scale = np.broadcast_to(factors.scale[:, pairs.stratum], given.products.shape[:2])
            add_scaled(squares, given.products, scale, pairs.cell)
        else:
            cell, cluster = np.divmod(key_array(given.keys), max(len(strata), 1))
            squares = products(given, cell - cells.start, factors.scale[:, strata[cluster]])
        scale = (factors.scale * factors.centring)[:, pairs.stratum]
        return squares - products(sums.own, pairs.cell, scale)

    def _shared_spread(self, sums: _InfluenceSums, pairs: CellStrata, cells: slice) -> np.ndarray:
        """For slopes A, own values z and shared s: V(z, s)·A' + A·V(s, z) + A·V(s)·A'."""
        assert self.shared is not None and sums.shared is not None
        factors, slopes = sums.counts.factors, self.shared.slopes[sums.versions, cells]
        means, scale = (
            sums.shared.totals * factors.centring[..., None],
            factors.scale[..., None, None],
        )
        of_shared = ((sums.shared.products - outer(sums.shared.totals, means)) * scale).sum(1)
        totals = sums.own.totals[..., : self.own.count]
        products = sums.own.products[..., -self._shared_count :]
        centred = products - outer(totals, means[:, pairs.stratum])
        half = pairs.by_cell(centred * scale[:, pairs.stratum]) + slopes @ of_shared[:, None] / 2
        if not self.covariance:
            return 2 * (half * slopes).sum(-1)
        half = half @ slopes.swapaxes(-1, -2)
        return half + half.swapaxes(-1, -2)

    def _stratum_totals(
        self, sums: _InfluenceSums, pairs: CellStrata, cells: slice
    ) -> tuple[CellStrata, np.ndarray]:
        """A shared influence reaches every stratum."""
        own = sums.own.totals[..., : self.own.count]
        if self.shared is None or sums.shared is None:
            return pairs, own
        slopes = self.shared.slopes[sums.versions, cells]
        totals = np.einsum("vckj,vhj->vchk", slopes, sums.shared.totals)
        totals[:, pairs.cell, pairs.stratum] += own
        reached = np.broadcast_to(np.expand_dims(slopes.any(-1), 2), totals.shape).copy()
        reached[:, pairs.cell, pairs.stratum] |= pairs.clusters > 0
        cell, stratum = np.indices(totals.shape[1:3]).reshape(2, -1)
        shape = (len(totals), len(cell), -1)
        every = CellStrata(cell, stratum, pairs.cell_count, reached.reshape(shape))
        return every, totals.reshape(shape)
