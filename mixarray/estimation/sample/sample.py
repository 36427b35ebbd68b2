"""Data bound to its cells, domain and design: what every estimator starts from."""

import math
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Protocol

import dask
import numpy as np
import xarray as xr

from mixarray.core.categories import plain_variable
from mixarray.core.dims import (
    IMPLICATE_DIMS,
    OBSERVATION_DIMS,
    PRESENT,
    REPLICATE,
    UNIT,
    YEAR,
    is_lazy,
)
from mixarray.core.errors import MixarrayError
from mixarray.core.expressions import Expression, parse
from mixarray.core.operations import is_true
from mixarray.estimation.designs.design import Design
from mixarray.estimation.designs.replicates import GeneratedReplicates, Replicates
from mixarray.estimation.sample.calibration_columns import CalibrationColumns
from mixarray.estimation.sample.cells import Cells, CellTable, as_table
from mixarray.estimation.sample.cluster_layout import WholeClusters, in_cluster_order
from mixarray.estimation.sample.levels import Coding, Crossing
from mixarray.execution.blocks import Block, Blocks, Reduction, Rows, State, VersionStep
from mixarray.execution.graphs import Array
from mixarray.execution.row_groups import WholeGroups
from mixarray.kernels.compile import read_only
from mixarray.kernels.estimation.mean_sums import all_usable

_REPLICATES_IN_CHUNK = 16


@dataclass(frozen=True)
class Stages:
    """The strata and clusters of a design that is linearized."""

    strata: Coding
    stratum_labels: tuple[object, ...] = ()
    clusters: Coding | WholeClusters | None = None
    """None if each observation or each unit is one."""
    stratum_of_cluster: np.ndarray | None = None
    """Only where the clusters are numbered, which is in the order of their strata."""
    by_unit: bool = False
    """Whether the years of a unit form a cluster."""
    fpc: Expression | None = None
    unsampled: np.ndarray | None = None
    """In place of an fpc, by stratum: 1 − f times the sampled shares of the stages before."""
    later: tuple["Stages", ...] = ()
    """The stages whose variances are added to this one's."""

    @property
    def are_whole(self) -> bool:
        """Whether there are clusters, and every block has all the observations of its own."""
        return self.by_unit or isinstance(self.clusters, WholeClusters)

    @property
    def groups(self) -> int:
        """How many rows of sums a cell can have: one for each numbered cluster, or stratum."""
        return (self.clusters if isinstance(self.clusters, Coding) else self.strata).count


@dataclass(frozen=True)
class SamplePlan:
    """How to find each observation's cell and weight. It travels to workers, without the data."""

    cells: Coding
    where: Expression | None
    weight: Expression | None
    attrs: Mapping[str, Mapping[Hashable, object]]
    design: Design | None
    stages: Stages | None
    replicates: Replicates | None
    one_year_a_cell: bool = False
    reweighted: Replicates | None = None
    """The replicates whose weights stand in for `weight`, each in a version of its own."""
    is_small: bool = False
    """Whether NumPy takes the sums, so that nothing is compiled. It holds for all blocks alike."""
    calibration: CalibrationColumns | None = None
    """What `weight` was calibrated on, if linearization has to allow for that."""

    @property
    def needs_influence(self) -> bool:
        """Whether only the general path knows the variance: of calibration, or of later stages."""
        return self.calibration is not None or bool(self.stages and self.stages.later)

    @property
    def has_variance(self) -> bool:
        return self.stages is not None or self.replicates is not None

    def is_shared(self, block: Block) -> bool:
        """Whether all the block's versions have the same cells and weights."""
        names = [
            name for each in (self.cells, self.where, self.weight) if each for name in each.names
        ]
        return not any(block.varies_by_version(block.arrays.get(n, 0)) for n in (*names, PRESENT))


class Column(Protocol):
    """A number for each observation, NaN where it has none. It is hashable and holds no data."""

    @property
    def names(self) -> tuple[str, ...]:
        """The variables that it reads."""

    def values(self, observations: "Observations") -> np.ndarray:
        """An array that broadcasts against the block."""


@dataclass(frozen=True)
class Value:
    """The column of a variable or an expression."""

    expression: Expression

    @property
    def names(self) -> tuple[str, ...]:
        return self.expression.names

    def values(self, observations: "Observations") -> np.ndarray:
        return self.expression.evaluate(observations.block.arrays, observations.plan.attrs)


class Observations:
    """A block's observations: `codes` is each one's cell or −1, and `weights` are all usable."""

    def __init__(self, plan: SamplePlan, block: Block) -> None:
        self.plan = plan
        self.block = block
        self.sampled: np.ndarray | None = block.arrays.get(PRESENT)
        """False for the observations that are not in the sample; None if all are."""
        codes = block.full_rank(plan.cells.codes(block.arrays))
        if plan.where is not None:
            codes = np.where(is_true(self.evaluate(plan.where)), codes, np.int32(-1))
        if self.sampled is not None:
            codes = np.where(self.sampled, codes, np.int32(-1))
        self.codes = codes
        self._unweighted: np.ndarray | None = None
        self.weights = block.full_rank(1.0)
        if plan.weight is not None:
            self.weights = read_only(self.evaluate(plan.weight), np.float64)
            if not all_usable(self.weights.reshape(-1)):
                self._set_aside_missing_weights(plan.weight.text)
        if plan.reweighted is not None:
            self.weights = plan.reweighted.weights(block)

    def evaluate(self, expression: Expression) -> np.ndarray:
        return self.block.full_rank(expression.evaluate(self.block.arrays, self.plan.attrs))

    def values(self, column: Column) -> np.ndarray:
        values = self.block.full_rank(column.values(self))
        self.check_weighted(values)
        return values

    def in_own_cell(self, by_cell: np.ndarray) -> np.ndarray:
        """Each observation's entry of an array over (version, cell); any entry, if in no cell."""
        block = self.block
        if not block.varies_by_version(self.codes):
            codes = self.codes.reshape(self.codes.shape[len(block.version_shape) :])
            return by_cell.take(codes, 1).reshape(block.version_shape + codes.shape)
        rows = np.broadcast_to(self.codes, block.shape).reshape(len(by_cell), -1)
        return np.take_along_axis(by_cell, rows, 1).reshape(block.shape)

    def check_weighted(self, values: np.ndarray) -> None:
        """Refuse a missing weight on an observation that would count, were it not missing."""
        if self._unweighted is not None and (self._unweighted & (values == values)).any():
            assert self.plan.weight is not None
            raise MixarrayError(
                f"The weight {self.plan.weight.text!r} is missing for observations that have "
                "values. Give them a weight of 0, or leave them out with where=."
            )

    @cached_property
    def code_rows(self) -> Rows:
        return self.block.rows(self.codes, np.int32)

    @cached_property
    def weight_rows(self) -> Rows:
        return self.block.rows(self.weights, np.float64)

    def _set_aside_missing_weights(self, text: str) -> None:
        sampled = ~np.isnan(self.weights)
        if self.sampled is not None:
            sampled = sampled & self.sampled
        weights = np.where(sampled, self.weights, 0.0)
        if (wrong := (weights < 0) | np.isinf(weights)).any():
            kind = "negative" if weights[wrong][0] < 0 else "infinite"
            raise MixarrayError(
                f"The weight {text!r} has {kind} values, such as {weights[wrong][0]:g}. Weights "
                "must be finite and at least 0. If that value stands for missing, set it to 0."
            )
        self._unweighted = ~sampled & (self.codes >= 0)
        self.codes = np.where(sampled, self.codes, np.int32(-1))
        self.sampled, self.weights = sampled, weights


def _sampled_weights(plan: SamplePlan, block: Block) -> np.ndarray:
    observations = Observations(plan, block)
    sampled = True if observations.sampled is None else observations.sampled
    return np.where(sampled, np.broadcast_to(observations.weights, block.shape), np.nan)


@dataclass(frozen=True)
class Sample:
    """Made by `binding.bind`. The methods that end in a Sample give variants of this one."""

    data: xr.Dataset
    plan: SamplePlan
    cells: Cells
    variables: Mapping[str, xr.Variable]
    """What the plan reads for cells and weights."""
    design_variables: Mapping[str, xr.Variable]
    """What it reads for variances."""
    observation_dims: tuple[str, ...]
    weight_check: xr.Variable | None = None
    """A lazy 0 that checks chunked replicate weights when it is computed."""
    row_groups: WholeGroups | None = None
    """How `reduce` gets whole clusters, where the stages have `WholeClusters`."""
    by_texts: Mapping[str, str] = field(default_factory=dict)
    """The expression behind the name of each `by` variable."""

    def inputs(self, names: Iterable[str]) -> dict[str, xr.Variable]:
        """The named variables of the data, and all that the plan reads."""
        stored = self.data.variables
        found = {n: stored[n] if n in stored else self.data[n].variable for n in names}
        own = {name: plain_variable(variable) for name, variable in found.items()}
        for name, variable in own.items():
            if REPLICATE in variable.dims:
                raise MixarrayError(
                    f"{name!r} has a {REPLICATE!r} dim, which is kept for replicate weights. "
                    "Rename the dim to carry it through as a batch."
                )
        return {**self.variables, **self.design_variables, **own}

    def versions(self, names: Iterable[str]) -> dict[str, int]:
        """The batch and implicate dims along which an estimate from these variables varies."""
        inputs = self.inputs(names)
        sizes = {str(d): n for v in inputs.values() for d, n in v.sizes.items()}
        batch = [str(d) for d in self.data.sizes if d not in (*IMPLICATE_DIMS, REPLICATE)]
        order = [*batch, *IMPLICATE_DIMS, *([REPLICATE] if self.plan.reweighted else [])]
        return {d: sizes[d] for d in order if d in sizes and d not in self.observation_dims}

    def blocks(self, names: Sequence[str], groups: WholeGroups | None = None) -> Blocks:
        """The observations are in the data's order, unless `groups` are to be kept whole."""
        observations = {dim: self.data.sizes[dim] for dim in self.observation_dims}
        whole = [YEAR] if self.plan.stages and self.plan.stages.by_unit else []
        inputs: Mapping[str, xr.Variable] = self.inputs(names)
        if groups is not None:
            inputs, groups = in_cluster_order(inputs, groups)
        return Blocks(inputs, self.versions(names), observations, whole, groups)

    def reduce(
        self,
        names: Sequence[str],
        reduction: Reduction[State],
        cell_bytes: int,
        by_version: Callable[[Block], VersionStep[State] | None] | None = None,
    ) -> CellTable:
        """Run a reduction, which keeps `cell_bytes` for a version's cell. Lazy if the data are."""
        stages = self.plan.stages
        blocks = self.blocks(names, self.row_groups if stages and stages.are_whole else None)
        parts = self.cells.parts(cell_bytes * blocks.version_count)
        arrays = blocks.reduce(reduction, parts, "Estimating", by_version)
        return as_table(arrays, blocks.version_dims)

    def weights(self) -> xr.Variable:
        """Over the version and observation dims; NaN outside the sample. Lazy if the data are."""
        found = self.blocks([]).map(partial(_sampled_weights, self.plan), np.float64)
        return found.transpose(..., *self.observation_dims)

    def is_lazy(self, names: Iterable[str]) -> bool:
        return any(map(is_lazy, self.inputs(names).values()))

    @property
    def size(self) -> int:
        """The number of observations in one version."""
        return math.prod(self.data.sizes[dim] for dim in self.observation_dims)

    def for_variables(self, names: Sequence[str]) -> "Sample":
        """Over units alone if nothing involved varies by year, so that no unit counts twice."""
        if not names or YEAR not in self.observation_dims or UNIT not in self.observation_dims:
            return self
        inputs = {name: v for name, v in self.inputs(names).items() if name != PRESENT}
        if any(YEAR in variable.dims for variable in inputs.values()):
            return self
        variables, stages = dict(self.variables), self.plan.stages
        if PRESENT in variables and YEAR in variables[PRESENT].dims:
            variables[PRESENT] = variables[PRESENT].any(YEAR)
        plan = replace(self.plan, stages=stages and replace(stages, by_unit=False))
        dims = tuple(dim for dim in self.observation_dims if dim != YEAR)
        return replace(self, plan=plan, variables=variables, observation_dims=dims)

    def varies_by_year(self, expression: str) -> bool:
        """Whether a unit can have several values of it."""
        names = parse(self.by_texts.get(expression, expression), self.data.variables).names
        return any(YEAR in self.data[name].dims for name in names)

    def clustered_by_unit(self) -> "Sample":
        """With the years of a unit as a cluster, unless the design has clusters of its own."""
        stages = self.plan.stages
        if stages is None or stages.clusters:
            return self
        return replace(self, plan=replace(self.plan, stages=replace(stages, by_unit=True)))

    def in_cells(self, cells: Cells) -> "Sample":
        kept = [name for k, name in enumerate(cells.names) if k not in cells.summed]
        plan = replace(self.plan, cells=cells.crossing.coding, one_year_a_cell=YEAR in kept)
        return replace(self, cells=cells, plan=plan)

    def with_margins(self, margins: bool = True) -> list["Sample"]:
        """This sample and then, if wanted, the same in each margin of its cells."""
        return [self.in_cells(cells) for cells in self.cells.with_margins()] if margins else [self]

    def whole(self, crossing: Crossing | None = None) -> "Sample":
        """Every sampled observation, whatever `by` and `where` say, in one cell or a crossing's."""
        crossing = crossing or Crossing((), Coding(1))
        plan, variables = replace(self.plan, where=None), {**self.variables, **crossing.variables}
        return replace(self, plan=plan, variables=variables).in_cells(Cells(crossing))

    def without_variance(self) -> "Sample":
        plan = replace(self.plan, stages=None, replicates=None, calibration=None)
        return replace(self, plan=plan, design_variables={})

    def first_implicate(self) -> "Sample":
        return self.at(dict.fromkeys(IMPLICATE_DIMS, 0))

    def at(self, index: Mapping[str, int | slice]) -> "Sample":
        """Some of its versions, by position."""

        def pick(variables: Mapping[str, xr.Variable]) -> dict[str, xr.Variable]:
            return {name: v.isel(index, missing_dims="ignore") for name, v in variables.items()}

        return replace(
            self,
            data=self.data.isel(index, missing_dims="ignore"),
            variables=pick(self.variables),
            design_variables=pick(self.design_variables),
        )

    def stacked(self) -> "Sample":
        """All implicates as one data set."""
        dims = [dim for dim in (*IMPLICATE_DIMS, *OBSERVATION_DIMS) if dim in self.data.dims]
        return replace(self.without_variance(), observation_dims=tuple(dims))

    def by_replicate(self) -> "Sample":
        """With `replicate` as the last version dim, each version under its replicate's weights."""
        assert self.plan.replicates is not None
        replicates, plain = self.plan.replicates, self.without_variance()
        added = replicates.along_dim(self.design_variables)
        if isinstance(replicates, GeneratedReplicates) and is_lazy(self.data):
            # A chunk's weights would otherwise be generated for all the replicates at once.
            added = {
                name: each.chunk({REPLICATE: _REPLICATES_IN_CHUNK})
                if REPLICATE in each.dims
                else each
                for name, each in added.items()
            }
        variables = {**self.variables, **added}
        return replace(plain, plan=replace(plain.plan, reweighted=replicates), variables=variables)

    def with_variables(self, variables: Mapping[str, xr.Variable]) -> "Sample":
        """With more variables that columns can name."""
        return replace(self, data=self.data.assign(variables))

    def loaded(self, names: Sequence[str], most_bytes: float) -> "Sample":
        """With what it reads in memory, if that is small enough, for work of many passes."""
        lazy = {name: each for name, each in self.inputs(names).items() if is_lazy(each)}
        if not lazy or sum(each.nbytes for each in lazy.values()) > most_bytes:
            return self
        (arrays,) = dask.compute({name: each.data for name, each in lazy.items()})
        return self.with_arrays(names, arrays)

    def with_arrays(self, names: Sequence[str], arrays: Mapping[str, Array]) -> "Sample":
        """With other arrays, of the same values, behind some of `inputs(names)`."""
        inputs = self.inputs(names)
        new = {name: inputs[name].copy(False, array) for name, array in arrays.items()}
        return replace(
            self.with_variables({name: new[name] for name in names if name in new}),
            variables={k: new.get(k, v) for k, v in self.variables.items()},
            design_variables={k: new.get(k, v) for k, v in self.design_variables.items()},
        )
