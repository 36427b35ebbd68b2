"""Checks a call's `by`, `where` and `design` against the data, and makes the Sample."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import xarray as xr

from mixarray.core.arguments import check_choice
from mixarray.core.call_text import NamedTexts, named_texts
from mixarray.core.dims import (
    CELL,
    ESTIMAND,
    ESTIMAND2,
    IMPLICATE_DIMS,
    OBSERVATION_DIMS,
    PRESENT,
    REPLICATE,
    YEAR,
    is_lazy,
)
from mixarray.core.errors import MixarrayError
from mixarray.core.expressions import Expression, parse
from mixarray.core.names import find_name, warn_of_added_names
from mixarray.estimation.designs.design import Design
from mixarray.estimation.sample.cells import CellLayout, Cells
from mixarray.estimation.sample.cluster_layout import SHARES, find_with_clusters
from mixarray.estimation.sample.design_binding import DesignBinder
from mixarray.estimation.sample.design_inputs import (
    grouping_variable,
    inputs_of,
    numeric_expression,
)
from mixarray.estimation.sample.levels import (
    Crossing,
    CrossingRequest,
    find_crossings,
)
from mixarray.estimation.sample.sample import Sample, SamplePlan
from mixarray.kernels.compile import is_small

# A grouping variable becomes a coordinate, so it cannot share a name with these.
_RESULT_NAMES = {
    *(ESTIMAND, ESTIMAND2, "term", "kind", "estimate", "variance", "covariance", "df_complete"),
    *("n", "flag", "std_error", "df", "lower", "upper", "statistic", "p_value", "total_variance"),
    *("sampling_variance", "between_variance", "within_nest_variance", "riv", "fmi"),
}
# Estimates, their sums while they are made, and pooled results take about this much per cell.
_VERSION_BYTES, _POOLED_BYTES = 48, 128


def bind(
    data: xr.Dataset,
    by: NamedTexts | None = None,
    where: str | None = None,
    design: Design | None = None,
    cells: CellLayout = "dense",
    *,
    estimands: int = 1,
    also_number: Mapping[str, xr.Variable] | None = None,
    needs_replicates: bool = False,
) -> tuple[Sample, dict[str, Crossing]]:
    """The Sample, and the levels and codes of `also_number`, which share its one pass.

    Under a population rule the Sample has no variance. `estimands` is for the check on memory.
    With `needs_replicates`, they are made for a design that would otherwise be linearized.
    """
    check_choice("cells", cells, CellLayout)
    binder = DesignBinder(data, design, needs_replicates)
    data, weight = binder.data, binder.weight
    condition = None if where is None else numeric_expression(where, data, "where")
    variables = inputs_of(data, condition, weight)
    if PRESENT in data.variables:
        variables[PRESENT] = data.variables[PRESENT].to_base_variable().astype(bool, copy=False)

    texts = grouping_texts(by, data)
    groups = _grouping_variables(data, texts, cells == "observed")
    observed = cells == "observed" and bool(groups)
    mask = _domain_mask(data, condition, variables.get(PRESENT)) if observed else None
    requests = {"cells": CrossingRequest(groups, observed, mask)}
    requests |= {
        SHARES + name: CrossingRequest({name: v}) for name, v in (also_number or {}).items()
    }
    requests |= binder.requests
    found, whole = (
        find_with_clusters(requests, data)
        if "clusters" in requests
        else (find_crossings(requests), None)
    )

    table = Cells(found["cells"])
    attrs = {str(name): variable.attrs for name, variable in data.variables.items()}
    plan = SamplePlan(table.crossing.coding, condition, weight, attrs, binder.design, None, None)
    values = estimands * math.prod(size for dim, size in data.sizes.items() if dim != REPLICATE)
    plan = replace(plan, is_small=is_small(values) and not is_lazy(data))
    dims = tuple(dim for dim in OBSERVATION_DIMS if dim in data.dims)
    variables |= table.crossing.variables
    sample = Sample(data, plan, table, variables, {}, dims).in_cells(table)
    sample = replace(sample, by_texts=texts)
    versions = np.prod([data.sizes.get(dim, 1) for dim in ("nest", "implicate")])
    table.check_size(
        _VERSION_BYTES
        if is_lazy(data)
        else estimands * int(versions * _VERSION_BYTES + _POOLED_BYTES)
    )
    sample = binder.bound(sample, found, whole)
    return sample, {name: found[SHARES + name] for name in also_number or {}}


def grouping_texts(by: NamedTexts | None, data: xr.Dataset) -> dict[str, str]:
    """The expression of each `by` variable, under the name of its dim."""
    texts: dict[str, str] = {}
    for given, text in named_texts("by", by, data.variables):
        if (name := given or text) in texts:
            raise MixarrayError(f"`by` names {name!r} twice. Name it once.")
        if name != text and name in (*data.dims, *IMPLICATE_DIMS, REPLICATE, YEAR):
            raise MixarrayError(f"{name!r} is the name of a dim. Give {text!r} another in `by`.")
        if given and not parse(text, data.variables).names:
            raise MixarrayError(
                f"In `by`, {given!r} names the constant {text}. Write == to compare."
            )
        texts[name] = text
    return texts


def _grouping_variables(
    data: xr.Dataset, texts: Mapping[str, str], observed: bool
) -> dict[str, xr.Variable]:
    for name, text in texts.items():
        parts = [part.strip() for part in text.split(",")]
        if "," in text and text not in data.variables and set(parts) <= set(data.variables):
            raise MixarrayError(
                f"`by` takes each name separately: by={parts}, or --by {' --by '.join(parts)}."
            )
        if find_name(text, {*data.dims, *data.variables}) in set(data.dims) - {*OBSERVATION_DIMS}:
            raise MixarrayError(f"The dim {text!r} is carried through. Take it out of `by`.")
        if name in _RESULT_NAMES or (observed and name == CELL):
            raise MixarrayError(
                f"Results have a variable called {name!r}, so `by` cannot. Rename it, as in "
                f"by={{'{name}_group': {text!r}}}, or write it in brackets: '({text})'."
            )
    warn_of_added_names("by", [text for text in texts.values() if text in texts], data.variables)
    return {name: grouping_variable(text, data) for name, text in texts.items()}


def _domain_mask(
    data: xr.Dataset, condition: Expression | None, present: xr.Variable | None
) -> xr.Variable | None:
    if condition is None:
        return present
    value = condition.on(data)
    inside = (value != 0) & value.notnull()
    return inside if present is None else inside & present
