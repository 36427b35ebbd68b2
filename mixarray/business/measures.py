"""Estimates that are totals, or ratios of totals, of what a kernel finds in a unit's history.

A census needs only the sums, which the kernel adds up by cell. A sample needs variances too, so
there the kernel gives each unit-year a row of its own, and `estimate` takes over.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import DTypeLike

from mixarray.business.panel import warning_of_faults, yearly
from mixarray.core.arguments import as_names
from mixarray.core.categories import plain_variable
from mixarray.core.dims import (
    ESTIMAND,
    IMPLICATE_DIMS,
    PRESENT,
    UNIT,
    YEAR,
    implicate_dims,
    is_lazy,
)
from mixarray.core.flags import FLAG_DTYPE, Flag
from mixarray.core.names import find_name
from mixarray.core.provenance import passed_on
from mixarray.core.rules import stated_rule
from mixarray.estimation.designs.design import Design
from mixarray.estimation.estimands.estimate import estimate
from mixarray.estimation.sample.assembly import assemble
from mixarray.estimation.sample.binding import bind
from mixarray.estimation.sample.cells import CellLayout, CellTable, as_table
from mixarray.estimation.sample.sample import Observations, Sample, SamplePlan
from mixarray.execution.blocks import BLOCK_VALUES, Block, Blocks
from mixarray.kernels.compile import read_only

_HISTORY, _EVERY_YEAR, _PART = "_history", "_every_year", "_part"
_UNIT_YEARS_A_CHUNK = 2**19

# A weighted sum of a kernel's sums, by their names.
Sum = Mapping[str, float]


@dataclass(frozen=True)
class PanelMeasure:
    kernel: Callable[..., None]
    option: int
    """The kernel's last argument."""
    sums: tuple[str, ...]
    years: slice
    """The years that the kernel reports."""
    estimands: Mapping[str, tuple[Sum, Sum | None]]
    """Each one's numerator, and its denominator if it is a ratio."""
    warns_of_gaps: bool = False

    def add(self, history: np.ndarray, codes: np.ndarray, sums: np.ndarray) -> None:
        self.kernel(read_only(history, np.float64), read_only(codes, np.int32), sums, self.option)

    def combine(self, sums: np.ndarray, weights: Sum) -> np.ndarray:
        return np.asarray(sum(w * sums[..., self.sums.index(name)] for name, w in weights.items()))


def measured(
    data: xr.Dataset,
    measure: PanelMeasure,
    employment: str,
    by: str | Sequence[str] | None,
    where: str | None,
    design: Design | None,
    cells: CellLayout,
    margins: bool,
    call: str,
) -> xr.Dataset:
    history = yearly(data, employment, "employment")
    by = (YEAR, *(name for name in as_names("by", by) if find_name(name, data.variables) != YEAR))
    texts = [*by, str(where or ""), *(design._columns()[0] if isinstance(design, Design) else ())]
    reported = _carried_forward(data, history, texts).isel({YEAR: measure.years})
    history = warning_of_faults(history, measure.warns_of_gaps)
    history = xr.Variable([_EVERY_YEAR if d == YEAR else d for d in history.dims], history.data)
    rule = stated_rule(data.attrs)
    is_sample = not rule.population if rule else bool(implicate_dims(data))
    if design is None and not is_sample:
        sample, _ = bind(
            reported.assign_attrs(rule="population_missing"),
            by,
            where,
            None,
            cells,
            estimands=len(measure.estimands),
        )
        labels = {ESTIMAND: list(measure.estimands)}
        samples = sample.with_margins(margins)
        result = assemble(samples, [_summed(s, measure, history) for s in samples], labels, call)
    else:
        options = {"by": by, "where": where, "cells": cells, "margins": margins}
        result = _with_variances(reported, measure, history, design or Design(), options)
        result = result if is_lazy(data) else result.compute()
    kinds = ["ratio" if below else "total" for _, below in measure.estimands.values()]
    result.attrs = passed_on(data.attrs, call) | {"by": list(by)}
    return result.assign_coords(kind=(ESTIMAND, np.array(kinds, object)))


def _carried_forward(data: xr.Dataset, history: xr.Variable, texts: Sequence[str]) -> xr.Dataset:
    """In the year after its last, a unit keeps the values that it had of what `texts` name."""
    if PRESENT in data.variables:
        present = data.variables[PRESENT].to_base_variable()
        data = data.assign_coords({PRESENT: present.any(YEAR) if YEAR in present.dims else present})
    shifted = {}
    for name, variable in data.variables.items():
        # Shifting a variable that is not used costs only time, so a loose match will do.
        folded = str(name).casefold()
        used = any(folded in text or fnmatchcase(folded, text) for text in map(str.casefold, texts))
        if used and {UNIT, YEAR} <= set(variable.dims):
            own = plain_variable(variable)
            before = own.isel({YEAR: np.maximum(np.arange(data.sizes[YEAR]) - 1, 0)})
            shifted[name] = own.where(history.notnull(), before)
            shifted[name].attrs = own.attrs
    return data.assign(shifted)


@dataclass(frozen=True)
class _PanelSummation:
    plan: SamplePlan
    measure: PanelMeasure
    block_values: int = BLOCK_VALUES

    @property
    def state_bytes(self) -> int:
        return 8 * self.plan.cells.count * len(self.measure.sums)

    @property
    def outputs(self) -> Mapping[str, tuple[tuple[int, ...], DTypeLike]]:
        shape = (len(self.measure.estimands),)
        return {"estimate": (shape, float), "n": (shape, np.int64), "flag": (shape, FLAG_DTYPE)}

    def step(self, block: Block) -> np.ndarray:
        codes = np.broadcast_to(Observations(self.plan, block).codes, block.shape)
        year = block.dims.index(YEAR)
        codes, history = np.moveaxis(codes, year, -1), block.arrays[_HISTORY].squeeze(year)
        history = np.broadcast_to(history, codes.shape[:-1] + history.shape[-1:])
        sums = np.zeros((len(block.versions), self.plan.cells.count, len(self.measure.sums)))
        for copy, at in enumerate(np.ndindex(block.version_shape)):
            self.measure.add(history[at], codes[at], sums[copy])
        return sums

    def merge(self, partials: Sequence[np.ndarray]) -> np.ndarray:
        return sum(partials[1:], partials[0])

    def split(self, partial: np.ndarray, cells: slice) -> np.ndarray:
        return partial[:, cells].copy()

    def finish(self, partial: np.ndarray, cells: slice) -> Mapping[str, np.ndarray]:
        sums = partial if partial.shape[1] == cells.stop - cells.start else partial[:, cells]
        combine = self.measure.combine
        with np.errstate(all="ignore"):
            values = [
                combine(sums, above) / (combine(sums, below) if below else 1)
                for above, below in self.measure.estimands.values()
            ]
        estimates = np.stack(values, axis=-1)
        n = np.broadcast_to(sums[..., :1], estimates.shape).astype(np.int64)
        flag = np.where(~np.isfinite(estimates) & (n > 0), Flag.NOT_FINITE, 0).astype(FLAG_DTYPE)
        return {"estimate": estimates, "n": n, "flag": flag}


def _summed(sample: Sample, measure: PanelMeasure, history: xr.Variable) -> CellTable:
    variables = {**sample.inputs([]), _HISTORY: history}
    sizes = {dim: size for variable in variables.values() for dim, size in variable.sizes.items()}
    observations = {dim: sample.data.sizes[dim] for dim in (UNIT, YEAR)}
    lead = {str(d): n for d, n in sizes.items() if d not in (UNIT, YEAR, _EVERY_YEAR)}
    order = [*(d for d in lead if d not in implicate_dims(sample.data)), *IMPLICATE_DIMS]
    blocks = Blocks(variables, {d: lead[d] for d in order if d in lead}, observations, [YEAR])
    parts = sample.cells.parts(8 * len(measure.estimands) * math.prod(lead.values()))
    sums = blocks.reduce(_PanelSummation(sample.plan, measure), parts, "Adding up")
    return as_table(sums, blocks.version_dims)


def _with_variances(
    data: xr.Dataset,
    measure: PanelMeasure,
    history: xr.Variable,
    design: Design,
    options: Mapping[str, Any],
) -> xr.Dataset:
    if isinstance(design, Design) and design.cluster is None and not design._names_replicates:
        design = replace(design, cluster=UNIT)
    terms = [term for pair in measure.estimands.values() for term in pair if term]
    terms = [term for place, term in enumerate(terms) if term not in terms[:place]]
    years = data.sizes[YEAR]

    def parts_of(values: np.ndarray) -> np.ndarray:
        rows = values.reshape(-1, values.shape[-1])
        sums = np.zeros((len(rows) * years, len(measure.sums)))
        measure.add(rows, np.arange(len(sums)).reshape(-1, years), sums)
        sums[sums[:, 0] == 0] = np.nan
        parts = np.stack([measure.combine(sums, term) for term in terms])
        return np.moveaxis(parts.reshape(len(terms), *values.shape[:-1], years), 0, -1)

    copies = history.size // history.sizes[UNIT]
    history = history.chunk({UNIT: max(_UNIT_YEARS_A_CHUNK // copies, 1), _EVERY_YEAR: -1})
    parts = xr.apply_ufunc(
        parts_of,
        history,
        input_core_dims=[[_EVERY_YEAR]],
        output_core_dims=[[YEAR, _PART]],
        dask="parallelized",
        output_dtypes=[float],
        dask_gufunc_kwargs={"output_sizes": {YEAR: years, _PART: len(terms)}},
    )
    data = data.assign({f"_part{k}": parts.isel({_PART: k}) for k in range(len(terms))})
    calls = [
        f"ratio(_part{terms.index(above)}, _part{terms.index(below)})"
        if below
        else f"total(_part{terms.index(above)})"
        for above, below in measure.estimands.values()
    ]
    result = estimate(data, calls, design=design, **options)
    return result.assign_coords({ESTIMAND: np.array(list(measure.estimands), object)})
