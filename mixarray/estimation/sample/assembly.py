"""From an estimator's flat table of cells to a labelled estimates Dataset."""

from collections.abc import Hashable, Mapping, Sequence

import numpy as np
import xarray as xr

from mixarray.core.categories import exact_variable
from mixarray.core.dims import CELL, ESTIMAND, ESTIMAND2, IMPLICATE_DIMS, is_lazy
from mixarray.core.flags import flag_attrs
from mixarray.core.provenance import passed_on
from mixarray.estimation.sample import cells as cell_layout
from mixarray.estimation.sample.cells import CellTable
from mixarray.estimation.sample.sample import Sample

_LONG_NAMES = {
    "estimate": "estimate in each implicate",
    "variance": "sampling variance in each implicate",
    "covariance": "sampling covariance in each implicate",
    "covariance_across": "sampling covariance across cells in each implicate",
    "df_complete": "complete-data degrees of freedom",
    "n": "unweighted number of observations",
    "stacked_estimate": "estimate from the stacked implicates",
    "srs_variance": "variance under simple random sampling",
}
_STACKED = "stacked_estimate"


def assemble(
    samples: Sequence[Sample],
    results: Sequence[CellTable],
    labels: Mapping[str, Sequence[object]],
    call: str,
    centred: bool = False,
) -> xr.Dataset:
    """Join the results of `Sample.with_margins`. `labels` are coordinates along `estimand`.

    `centred` says that the estimates' linearized values add up to 0 in a cell, as those of a mean
    or a coefficient do and those of a total do not.
    """
    sample, tables = samples[0], [each.cells for each in samples]
    coords: dict[Hashable, xr.Variable] = dict(cell_layout.coordinates(tables).items())
    joined = cell_layout.join(tables, results)
    if sample.weight_check is not None and "variance" in joined:
        joined["variance"] = joined["variance"] + sample.weight_check
    data = sample.data
    used = {dim for result in results[0].values() for dim in result.dims}
    batch = [d for d in data.sizes if d in used and d not in (*IMPLICATE_DIMS, ESTIMAND, ESTIMAND2)]
    lead: dict[Hashable, int] = {
        dim: data.sizes[dim] for dim in (*batch, *IMPLICATE_DIMS) if dim in data.sizes
    }
    variables = {name: complete(name, variable, lead) for name, variable in joined.items()}
    for name, coordinate in data.coords.items():
        taken = name in variables or name in labels or name in coords or name == CELL
        if set(coordinate.dims) <= set(lead) and not taken:
            coords[name] = coordinate.variable
    coords |= {name: _labels(ESTIMAND, values) for name, values in labels.items()}
    if "covariance" in variables:
        coords[ESTIMAND2] = _labels(ESTIMAND2, labels[ESTIMAND])
    attrs = passed_on(data.attrs, call)
    if sample.cells.names:
        attrs["by"] = list(sample.cells.names)
    if centred and (apart := _without_shared_units(sample)):
        attrs["independent_along"] = apart
    result = xr.Dataset(variables, coords, attrs)
    return result.unify_chunks() if is_lazy(result) else result


def _without_shared_units(sample: Sample) -> list[str]:
    """The `by` variables whose levels share no unit, cluster or stratum."""
    stages = sample.plan.stages
    if stages is None or stages.clusters or stages.stratum_labels or sample.plan.calibration:
        return []
    return [name for name in sample.cells.names if not sample.varies_by_year(name)]


def complete(name: str, variable: xr.Variable, lead: Mapping[Hashable, int]) -> xr.Variable:
    """The variable over all the version dims, with its long name."""
    sizes = {d: n for d, n in lead.items() if name != _STACKED or d not in IMPLICATE_DIMS}
    sizes |= variable.sizes
    if tuple(sizes) != variable.dims:
        variable = variable.set_dims(sizes).copy()
    if name == "flag":
        variable.attrs = flag_attrs()
    elif name in _LONG_NAMES:
        variable.attrs = {"long_name": _LONG_NAMES[name]}
    return variable


def _labels(dim: str, values: Sequence[object]) -> xr.Variable:
    return exact_variable(dim, np.array(values, object))
