"""Influence values block by block, and the ways to join and rearrange them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import xarray as xr
from dask.graph_manipulation import bind

from mixarray.core.dims import ESTIMAND, is_lazy
from mixarray.estimation.sample.sample import Observations, Sample, SamplePlan
from mixarray.estimation.variance.estimator import (
    Influence,
    InfluenceValues,
    SharedInfluence,
    SparseValues,
)
from mixarray.execution.blocks import internal_name

_MOST_BYTES_KEPT = 2**27


@dataclass(frozen=True)
class InfluenceReader:
    """The part of an Influence that travels to workers."""

    values: Callable[..., InfluenceValues]
    parameters: tuple[str, ...]
    count: int

    def read(self, observations: Observations) -> SparseValues:
        """Values and their columns over (value, version, observation)."""
        block = observations.block
        with np.errstate(all="ignore"):
            found = self.values(observations, *map(block.by_version, self.parameters))
        shape = (-1, len(block.versions), block.size)
        return SparseValues(*(each.reshape(shape) for each in as_sparse(found, block.shape)))


def attach(sample: Sample, influence: Influence, role: str) -> tuple[Sample, InfluenceReader]:
    """The sample with all that the influence values read, and their reader."""
    names = [internal_name(f"{role} {k}") for k in range(len(influence.parameters))]
    parameters = dict(zip(names, influence.parameters, strict=True))
    if lazy := [each for each in influence.parameters if is_lazy(each)]:
        sample = _read_again(sample, influence.names, lazy[0])
    variables = {**influence.variables, **sample.variables, **parameters}
    reader = InfluenceReader(influence.values, tuple(names), influence.count)
    return replace(sample, variables=variables), reader


def _read_again(sample: Sample, names: Sequence[str], after: xr.Variable) -> Sample:
    """With chunks that are made anew, as Dask would otherwise keep them all between two passes."""
    observed = set(sample.observation_dims)
    lazy = {k: v for k, v in sample.inputs(names).items() if is_lazy(v) and observed & {*v.dims}}
    if sum(each.nbytes for each in lazy.values()) <= _MOST_BYTES_KEPT:
        return sample
    arrays = bind([each.data for each in lazy.values()], after.data)
    return sample.with_arrays(names, dict(zip(lazy, arrays, strict=True)))


def as_sparse(found: InfluenceValues, shape: tuple[int, ...]) -> SparseValues:
    if isinstance(found, SparseValues):
        return found
    if not (isinstance(found, np.ndarray) and found.shape[1:] == shape):
        found = np.stack([np.broadcast_to(each, shape) for each in found], dtype=float)
    columns = np.arange(len(found), dtype=np.int32).reshape(-1, *(1 for _ in shape))
    return SparseValues(found, np.broadcast_to(columns, found.shape))


def as_dense(found: InfluenceValues, shape: tuple[int, ...], count: int) -> np.ndarray:
    """Over (estimand, *shape), where `shape` is the block's."""
    values, columns = as_sparse(found, shape)
    if not isinstance(found, SparseValues):
        return values
    dense = np.full((count, *shape), np.nan)
    np.put_along_axis(dense, columns, values, 0)
    return dense


def concatenate(parts: Sequence[SparseValues], counts: Sequence[int]) -> SparseValues:
    """The values of several sets of `counts` estimands, as those of one."""
    if len(parts) == 1:
        return parts[0]
    offsets = np.cumsum([0, *counts[:-1]], dtype=np.int32)
    columns = [part.columns + offset for part, offset in zip(parts, offsets, strict=True)]
    return SparseValues(np.concatenate([part.values for part in parts]), np.concatenate(columns))


def joined(influences: Sequence[Influence]) -> Influence:
    """The influence values of all their estimands, in order."""
    influences = [without_gradient(each) for each in influences]
    counts, shared = [each.count for each in influences], []
    for k, each in enumerate(influences):
        padding = {ESTIMAND: (sum(counts[:k]), sum(counts[k + 1 :]))}
        for part in each.shared:
            slopes = part.slopes.pad(padding, constant_values=0.0)
            shared.append(SharedInfluence(part.influence, slopes))
    return Influence(
        list(dict.fromkeys(name for each in influences for name in each.names)),
        sum(counts),
        partial(_joined_values, [(e.values, len(e.parameters)) for e in influences], counts),
        [parameter for each in influences for parameter in each.parameters],
        shared=shared,
        variables={name: v for each in influences for name, v in each.variables.items()},
    )


def _joined_values(
    functions: Sequence[tuple[Callable[..., InfluenceValues], int]],
    counts: Sequence[int],
    observations: Observations,
    *parameters: np.ndarray,
) -> SparseValues:
    parts = []
    for values, taken in functions:
        parts.append(as_sparse(values(observations, *parameters[:taken]), observations.block.shape))
        parameters = parameters[taken:]
    return concatenate(parts, counts)


def without_gradient(influence: Influence) -> Influence:
    """With the gradient applied to each observation's scores."""
    if influence.gradient is None:
        return influence
    return replace(
        influence,
        count=influence.gradient.shape[-2],
        values=partial(_scores_times_gradient, influence.values),
        parameters=[influence.gradient, *influence.parameters],
        gradient=None,
    )


def _scores_times_gradient(
    scores: Callable[..., InfluenceValues],
    observations: Observations,
    gradient: np.ndarray,
    *parameters: np.ndarray,
) -> np.ndarray:
    block = observations.block
    values, columns = as_sparse(scores(observations, *parameters), block.shape)
    versions = np.arange(len(gradient)).reshape(
        block.version_shape + (1,) * len(block.observations)
    )
    total = np.zeros((*block.shape, gradient.shape[2]))
    for value, column in zip(values, columns, strict=True):
        total += gradient[versions, observations.codes, :, column] * value[..., None]
    return np.moveaxis(total, -1, 0)


def spread(influence: Influence, sample: Sample, places: np.ndarray) -> Influence:
    """For wider cells than the sample's, in which each of its cells has estimands of its own.

    `places` gives each cell's position within its wider one. The shared part is left out.
    """
    influence = without_gradient(influence)
    first = (places * influence.count).astype(np.int32)
    return replace(
        influence,
        count=int(first.max()) + influence.count,
        values=partial(_spread_values, influence.values, sample.plan, first),
        shared=(),
        variables={**influence.variables, **sample.variables},
    )


def _spread_values(
    values: Callable[..., InfluenceValues],
    plan: SamplePlan,
    first: np.ndarray,
    wider: Observations,
    *parameters: np.ndarray,
) -> SparseValues:
    observations = Observations(plan, wider.block)
    found, codes = (
        as_sparse(values(observations, *parameters), wider.block.shape),
        observations.codes,
    )
    inside = np.where(codes < 0, np.nan, found.values) if codes.min() < 0 else found.values
    return SparseValues(inside, found.columns + first[codes])
