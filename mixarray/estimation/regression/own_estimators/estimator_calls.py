"""Calls a user's estimator on each cell of each version, under each set of weights."""

import math
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import dask
import numpy as np
import pandas as pd
import xarray as xr
from dask.base import get_scheduler

from mixarray.core.categories import ORDERED, categories_of, plain_variable
from mixarray.core.dims import IMPLICATE_DIMS, OBSERVATION_DIMS, PRESENT, REPLICATE
from mixarray.core.errors import MixarrayError, warn
from mixarray.core.flags import Flag
from mixarray.estimation.designs.presets import BUILT_REPLICATES
from mixarray.estimation.regression.own_estimators.user_fits import UserFit, lined_up, read_fit
from mixarray.estimation.sample.cells import CellTable, as_table
from mixarray.estimation.sample.sample import Observations, Sample, SamplePlan
from mixarray.estimation.variance.estimator import Estimator, Fitted, Traits
from mixarray.execution import graphs
from mixarray.execution.blocks import Block
from mixarray.execution.progress import progress
from mixarray.execution.threads import serial_blas, spans, thread_map

_WEIGHTS_AT_ONCE, _TASKS = 2**24, 64
Outcome = UserFit | Exception


@dataclass(frozen=True)
class FinishedEstimator(Estimator):
    """Estimates that are already made, for each table or margin under its `Cells.summed`."""

    tables: Mapping[frozenset[int], CellTable]
    changes: Mapping[frozenset[int], xr.Variable]

    @property
    def names(self) -> Sequence[str]:
        return ()

    @property
    def traits(self) -> Sequence[Traits]:
        return [Traits()] * self.tables[frozenset()]["estimate"].shape[-1]

    def fit(self, sample: Sample) -> Fitted:
        def own(variable: xr.Variable) -> xr.Variable:
            first = {dim: 0 for dim in IMPLICATE_DIMS if dim not in sample.data.dims}
            return variable.isel(first, missing_dims="ignore")

        key = sample.cells.summed
        table = {name: own(each) for name, each in self.tables[key].items()}
        return Fitted(table, None, lambda: own(self.changes[key]))


class EstimatorCalls:
    """The cells of a table and of its margins follow one another along one axis."""

    def __init__(
        self, func: Callable[..., object], samples: Sequence[Sample], weighted: bool
    ) -> None:
        data, plan = samples[0].data, samples[0].plan
        self.func, self.samples, self.weighted = func, samples, weighted
        used = {dim for variable in data.data_vars.values() for dim in variable.dims}
        used -= {*IMPLICATE_DIMS, *OBSERVATION_DIMS, REPLICATE}
        dims = [*(dim for dim in data.sizes if dim in used), *IMPLICATE_DIMS]
        self.versions = {str(dim): data.sizes[dim] for dim in dims if dim in data.sizes}
        self.starts = np.cumsum([0, *(each.cells.count for each in samples)])
        self.sizes = np.zeros((math.prod(self.versions.values()), self.starts[-1]))
        sets = 1 + len(plan.replicates or ())
        # Over (set of weights, version, cell); None where no call is made.
        self.outcomes = np.full((sets, *self.sizes.shape), None, object)
        only_first = plan.design is not None and plan.design.variance_from == "first"
        indexes = [
            dict(zip(self.versions, at, strict=True)) for at in np.ndindex(*self.versions.values())
        ]
        counts = [
            1 if only_first and any(index.get(dim) for dim in IMPLICATE_DIMS) else sets
            for index in indexes
        ]
        rows = sum(counts) * len(samples) * samples[0].size
        with progress("Applying the estimator", rows) as bar:
            for version, index in enumerate(indexes):
                self._call_version(version, index, counts[version] - 1, bar)

    @property
    def fits(self) -> list[UserFit | None]:
        return [each if isinstance(each, UserFit) else None for each in self.outcomes.flat]

    def _call_version(
        self,
        version: int,
        index: Mapping[str, int],
        replicates: int,
        advance: Callable[[int], None],
    ) -> None:
        samples = [each.at(index) for each in self.samples]
        bare = [each.without_variance() for each in samples]
        frame, declared = _frame(bare[0])
        weights = bare[0].weights().values.reshape(1, -1) if self.weighted else None
        for sample, start in zip(bare, self.starts, strict=False):
            cells = dict(_cell_rows(sample, frame, declared, start))
            for cell, (at, _) in cells.items():
                weighted = at if weights is None else at[weights[0, at] != 0]
                self.sizes[version, cell] = len(weighted)
            full = self.outcomes[:1, version]
            self._call(full, cells, weights, advance)
            cells = {cell: own for cell, own in cells.items() if isinstance(full[0, cell], UserFit)}
            if not (replicates and cells):
                continue
            by_replicate = samples[0].by_replicate()
            for part in spans(replicates, _WEIGHTS_AT_ONCE // sample.size):
                own = by_replicate.at({REPLICATE: part}).weights().values.reshape(-1, sample.size)
                self._call(self.outcomes[1:][part, version], cells, own, advance)

    def _call(
        self,
        outcomes: np.ndarray,
        cells: Mapping[int, tuple[np.ndarray, pd.DataFrame]],
        weights: np.ndarray | None,
        advance: Callable[[int], None],
    ) -> None:
        """Fill `outcomes`, over (set, cell), from the weights over (set, observation)."""
        if weights is None:
            for cell, (_, rows) in cells.items():
                outcomes[0, cell] = _outcome(self.func, rows)
                advance(len(rows))
            return
        cuts = spans(len(weights), -(-len(weights) * len(cells) // _TASKS))
        tasks = [(cell, cut) for cell in cells for cut in cuts]

        def call_here(task: tuple[int, slice]) -> list[Outcome]:
            at, rows = cells[task[0]]
            return _under_weights(self.func, rows, weights[task[1]][:, at], advance)

        found: Sequence[list[Outcome]]
        if get_scheduler() is None:
            with serial_blas():
                found = thread_map(call_here, tasks)
        else:
            shared = {cell: graphs.shared((self.func, rows)) for cell, (_, rows) in cells.items()}
            call = dask.delayed(_on_worker)
            found = dask.compute(
                *(call(shared[k], weights[cut][:, cells[k][0]]) for k, cut in tasks)
            )
            advance(weights.size)
        for (cell, cut), own in zip(tasks, found, strict=True):
            outcomes[cut, cell] = own

    def results(self) -> tuple[list[Hashable], FinishedEstimator]:
        fits = self.fits
        self._report_errors(fits[: self.sizes.size])
        labels, arrays = lined_up(fits)
        # A name that only replicates give is no estimand. Those of the full weights come first.
        count = len({label for fit in fits[: self.sizes.size] if fit for label in fit.labels})
        by_set = {name: a.reshape(self.outcomes.shape + a.shape[1:]) for name, a in arrays.items()}
        by_set = {name: array[:, :, :, :count] for name, array in by_set.items()}
        full = {name: array[0] for name, array in by_set.items()}
        failed = [isinstance(each, Exception) for each in self.outcomes[0].flat]
        full["flag"][np.reshape(failed, self.sizes.shape)] = Flag.ESTIMATOR_FAILED
        full["n"] = np.where(np.isnan(full["n"]), self.sizes[..., None], full["n"])
        # A replicate's fit with a fault of its own estimates something else, or nothing.
        with np.errstate(invalid="ignore"):
            changes = by_set["estimate"][1:] - full["estimate"]
        changes[(by_set["flag"][1:] & ~full["flag"]) != 0] = np.nan
        tables: dict[frozenset[int], CellTable] = {}
        by_margin: dict[frozenset[int], xr.Variable] = {}
        for sample, start in zip(self.samples, self.starts, strict=False):
            own = partial(self._over_versions, slice(start, start + sample.cells.count))
            table = as_table({name: own(each) for name, each in full.items()}, [*self.versions])
            tables[sample.cells.summed] = table
            dims = (*table["estimate"].dims, REPLICATE)
            by_margin[sample.cells.summed] = xr.Variable(dims, own(np.moveaxis(changes, 0, -1)))
        return labels[:count], FinishedEstimator(tables, by_margin)

    def _over_versions(self, cells: slice, array: np.ndarray) -> np.ndarray:
        return array[:, cells].reshape(*self.versions.values(), *array[:, cells].shape[1:])

    def _report_errors(self, full: Sequence[UserFit | None]) -> None:
        errors = [each for each in self.outcomes.flat if isinstance(each, Exception)]
        if not errors and not any(full):
            raise MixarrayError("No observation is in any cell. Check `where` and `by`.")
        if errors:
            reason = f"The first error was {type(errors[0]).__name__}: {errors[0]}"
            if not any(full):
                raise MixarrayError(f"The estimator failed on every call. {reason}") from errors[0]
            warn(f"{len(errors):,} calls of the estimator failed, and are flagged. {reason}")


def _outcome(func: Callable[..., object], rows: pd.DataFrame, *weights: np.ndarray) -> Outcome:
    try:
        if (result := func(rows, *weights)) is None:
            raise TypeError("the estimator returned None")
    except Exception as error:
        return error
    fit = read_fit(result, rows)
    return replace(fit, spread=None, caution="") if weights else fit


def _under_weights(
    func: Callable[..., object],
    rows: pd.DataFrame,
    weights: np.ndarray,
    advance: Callable[[int], None] = lambda amount: None,
) -> list[Outcome]:
    found = []
    for each in weights:
        # The estimator may add columns to its rows, or change its weights.
        found.append(_outcome(func, rows.copy(deep=False), each.copy()))
        advance(len(rows))
    return found


def _on_worker(
    shared: graphs.Opaque[tuple[Callable[..., object], pd.DataFrame]], weights: np.ndarray
) -> list[Outcome]:
    return _under_weights(*shared.value, weights)


def _frame(sample: Sample) -> tuple[pd.DataFrame, list[str]]:
    """One version's observations, and the columns that have declared categories."""
    data = sample.data
    sizes = {dim: data.sizes[dim] for dim in sample.observation_dims}
    names = [*(dim for dim in sizes if dim in data.coords or len(sizes) > 1), *data.data_vars]
    names += [k for k, v in data.coords.items() if set(v.dims) & set(sizes) and k != PRESENT]
    variables = {str(name): plain_variable(data[name].variable) for name in names}
    columns: dict[str, xr.Variable] = {}
    for name, variable in variables.items():
        count = variable.sizes.get(REPLICATE, 0) if name != BUILT_REPLICATES else 0
        columns |= {f"{name}_{k + 1}": variable.isel({REPLICATE: k}) for k in range(count)}
        columns |= {} if REPLICATE in variable.dims else {name: variable}
    (arrays,) = dask.compute({name: each.set_dims(sizes).data for name, each in columns.items()})
    values = {name: np.ravel(array) for name, array in arrays.items()}
    frame = pd.DataFrame(values, range(sample.size), copy=False)
    declared = {k: levels for k, v in columns.items() if (levels := categories_of(v.attrs))}
    for name, levels in declared.items():
        frame[name] = pd.Categorical(values[name], levels, bool(columns[name].attrs.get(ORDERED)))
    return frame, list(declared)


def _cell_rows(
    sample: Sample, frame: pd.DataFrame, declared: Sequence[str], start: int
) -> Iterator[tuple[int, tuple[np.ndarray, pd.DataFrame]]]:
    """The cells that have any observations, with the positions of these and their rows."""
    found = sample.blocks([]).map(partial(_cell_codes, sample.plan), np.int32)
    codes = found.transpose(*sample.observation_dims).values.ravel()
    inside = np.flatnonzero(codes >= 0)
    for _, group in pd.Series(inside).groupby(codes[inside]):
        at = group.to_numpy()
        rows = frame.take(at)
        # A level with no rows would become a column of zeros, and a coefficient of 0 ± 0.
        used = {name: rows[name].cat.remove_unused_categories() for name in declared}
        yield start + int(codes[at[0]]), (at, rows.assign(**used).reset_index(drop=True))


def _cell_codes(plan: SamplePlan, block: Block) -> np.ndarray:
    observations = Observations(plan, block)
    observations.check_weighted(np.zeros(()))
    return np.broadcast_to(observations.codes, block.shape)
