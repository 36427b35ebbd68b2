"""The complete rows of every implicate and cell, in memory, for models that are not linear."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from mixarray.estimation.regression.formula.model_matrix import ModelMatrix
from mixarray.estimation.sample.design_inputs import grouping_variable
from mixarray.estimation.sample.levels import CrossingRequest, Levels, find_crossings
from mixarray.estimation.sample.sample import Observations, SamplePlan
from mixarray.execution.blocks import BLOCK_VALUES, Block
from mixarray.selection.selection_data import SelectionData

GROUP = "the level of the group"


def numbered(text: str, data: xr.Dataset) -> tuple[xr.Variable, Levels]:
    """Each value's place among the levels, or NaN if it is missing, and those levels."""
    crossing = find_crossings({text: CrossingRequest({text: grouping_variable(text, data)})})[text]
    codes = next(iter(crossing.variables.values())).astype(float)
    return xr.Variable(codes.dims, codes.where(codes >= 0).data), crossing.levels[0]


@dataclass(frozen=True)
class _RowCollector:
    """Collects a list of matrices for each implicate. A row starts with its subgroup's code."""

    plan: SamplePlan
    matrix: ModelMatrix
    state_bytes: int = 0
    block_values: int = BLOCK_VALUES // 16

    def step(self, block: Block) -> list[list[np.ndarray]]:
        observations = Observations(self.plan, block)
        subgroup = np.where(observations.codes < 0, np.nan, observations.codes)
        columns: list[np.ndarray | float] = [
            subgroup,
            1.0,
            *self.matrix.columns(observations),
            block.arrays[GROUP],
        ]
        versions = np.stack([np.broadcast_to(each, block.shape) for each in columns], axis=-1)
        versions = versions.reshape(len(block.versions), block.size, len(columns))
        return [[rows[~np.isnan(rows).any(axis=1)]] for rows in versions]

    def merge(self, partials: Sequence[list[list[np.ndarray]]]) -> list[list[np.ndarray]]:
        return [
            [rows for part in version for rows in part] for version in zip(*partials, strict=True)
        ]


def collect_rows(release: SelectionData, matrix: ModelMatrix, group: xr.Variable) -> np.ndarray:
    """Arrays over (cell, completion, copy), with the columns of the matrix and then the group."""
    blocks = release.sample.with_variables({GROUP: group}).blocks([*matrix.names, GROUP])
    found = np.empty((blocks.version_count, release.subgroups), object)
    for versions, pieces in blocks.gather(_RowCollector(release.sample.plan, matrix), "Reading"):
        for version, own in zip(versions, pieces, strict=True):
            rows = np.concatenate(own)
            rows = rows[np.argsort(rows[:, 0], kind="stable")]
            cuts = np.searchsorted(rows[:, 0], np.arange(1, release.subgroups))
            for subgroup, part in enumerate(np.split(rows[:, 1:], cuts)):
                found[version, subgroup] = part
    return release.by_cell(found)
