"""Any estimator under any design: the one place where the two meet."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import xarray as xr

from mixarray.core.dims import ESTIMAND, ESTIMAND2, REPLICATE
from mixarray.core.errors import MixarrayError
from mixarray.estimation.sample.cells import FLAT, CellTable, as_table
from mixarray.estimation.sample.sample import Observations, Sample
from mixarray.estimation.variance.calibration_residuals import with_residuals
from mixarray.estimation.variance.estimator import (
    Estimator,
    Fitted,
    Influence,
    InfluenceValues,
    Traits,
)
from mixarray.estimation.variance.influence import as_dense, without_gradient
from mixarray.estimation.variance.influence_totals import cell_totals
from mixarray.estimation.variance.linearization import linearize
from mixarray.estimation.variance.variance_formulas import from_replicates, from_simple_random


def under_design(
    estimator: Estimator,
    samples: Sequence[Sample],
    covariance: bool = False,
    design_effect: bool = False,
) -> list[CellTable]:
    """A table of estimates with the design's variances for each of `Sample.with_margins`.

    The tables are lazy if the data are. Without a variance in the plan they have only
    `estimate`, `n` and `flag`.
    """
    plan = samples[0].plan
    if plan.has_variance and plan.design and plan.design.variance_from == "first":
        design = replace(plan.design, variance_from="all")
        ones = [replace(s, plan=replace(s.plan, design=design)).first_implicate() for s in samples]
        firsts = under_design(estimator, ones, covariance, design_effect)
        alls = under_design(estimator, [each.without_variance() for each in samples])
        pairs = zip(firsts, alls, strict=True)
        return [first | every | {"flag": every["flag"] | first["flag"]} for first, every in pairs]
    samples = [each.for_variables(estimator.names) for each in samples]
    covariance, design_effect = (
        covariance and plan.has_variance,
        design_effect and plan.has_variance,
    )
    is_offered = estimator.delegates or not plan.needs_influence
    tables = estimator.fast_path(samples, covariance, design_effect) if is_offered else None
    return tables or [_general(estimator, each, covariance, design_effect) for each in samples]


def _general(
    estimator: Estimator, sample: Sample, covariance: bool, design_effect: bool
) -> CellTable:
    fitted = estimator.fit(sample)
    table = dict(fitted.table)
    if sample.plan.has_variance and ("covariance" if covariance else "variance") not in table:
        if sample.plan.replicates:
            found = _by_replicates(estimator, sample, fitted, covariance)
        else:
            found = _by_linearization(estimator.traits, sample, fitted, covariance)
        table |= _where_defined(found, fitted)
    if design_effect:
        table["srs_variance"] = srs_variance(sample, fitted, table["variance"])
    if not sample.is_lazy(estimator.names):
        return table
    return {name: each if each.chunks else each.chunk() for name, each in table.items()}


def influence_of(fitted: Fitted) -> Influence:
    if fitted.influence is None:
        raise MixarrayError(
            "This estimator has no influence values, so its variance needs replicate weights. "
            "Pass a design with replicates=."
        )
    return fitted.influence()


def changes_of(estimator: Estimator, sample: Sample, fitted: Fitted) -> xr.Variable:
    """θ_r − θ over (version dims, cell, estimand, replicate)."""
    if fitted.changes is not None:
        changes = fitted.changes()
    else:
        refitted = estimator.fit(sample.by_replicate()).table["estimate"]
        changes = refitted - fitted.table["estimate"].where(fitted.defined)
    return changes.transpose(..., FLAT, ESTIMAND, REPLICATE)


def _by_replicates(
    estimator: Estimator, sample: Sample, fitted: Fitted, covariance: bool
) -> CellTable:
    assert sample.plan.replicates is not None
    changes = changes_of(estimator, sample, fitted)
    own = {dim: changes.sizes[dim] for dim in changes.dims[-3:-1]}
    versions = {**fitted.table["estimate"].sizes, **changes.sizes}
    sizes = {d: n for d, n in versions.items() if d not in (*own, REPLICATE)} | own
    changes = changes.set_dims({**sizes, REPLICATE: changes.shape[-1]})
    changes = changes.chunk({ESTIMAND: -1, REPLICATE: -1}) if changes.chunks else changes
    estimate, n = (fitted.table[name].set_dims(sizes).data for name in ("estimate", "n"))
    found = from_replicates(
        sample.plan.replicates, changes.data, estimate, n, estimator.traits, covariance
    )
    return as_table(found, [str(dim) for dim in sizes][:-2])


def _by_linearization(
    traits: Sequence[Traits], sample: Sample, fitted: Fitted, covariance: bool
) -> CellTable:
    influence = influence_of(fitted)
    if influence.gradient is None or influence.shared:
        found = _over_stages(sample, without_gradient(influence), traits, covariance)
    else:
        scores = _over_stages(sample, influence, [traits[0]] * influence.count, covariance=True)
        found = _sandwich(scores, influence.gradient)
        if not covariance:
            del found["covariance"]
    # Influence values that are all NaN would otherwise pass for a variance of 0.
    known = found.pop("takes_part") | (fitted.table["n"] == 0)
    return found | {"variance": found["variance"].where(known)}


def _over_stages(
    sample: Sample, influence: Influence, traits: Sequence[Traits], covariance: bool
) -> CellTable:
    """The first stage gives the degrees of freedom and the flags, and all add variance."""
    assert sample.plan.stages is not None
    influence = with_residuals(sample, influence)
    found = linearize(sample, influence, traits, covariance)
    for stage in sample.plan.stages.later:
        within = replace(sample, plan=replace(sample.plan, stages=stage))
        added = linearize(within, influence, traits, covariance)
        found |= {
            name: found[name] + added[name] for name in added.keys() & {"variance", "covariance"}
        }
    return found


def _sandwich(of_scores: CellTable, gradient: xr.Variable) -> CellTable:
    """G·V·G' (Binder 1983). The first score stands for all in the df and the flags."""
    inner = of_scores.pop("covariance")
    lead = dict(zip(inner.dims[:-2], inner.shape[:-2], strict=True))
    outside = gradient.set_dims(lead | dict(list(gradient.sizes.items())[-2:])).data
    half = outside @ inner.data
    first = {ESTIMAND: np.zeros(gradient.shape[-2], int)}
    return {name: variable.isel(first) for name, variable in of_scores.items()} | {
        "covariance": xr.Variable(inner.dims, half @ outside.swapaxes(-1, -2)),
        "variance": xr.Variable(inner.dims[:-1], np.maximum((half * outside).sum(-1), 0)),
    }


def _where_defined(found: CellTable, fitted: Fitted) -> CellTable:
    """No variance for an estimate that has none, and the estimator's flags with the design's."""
    defined = fitted.defined
    flag = found["flag"] if fitted.has_variance is None else found["flag"] * defined
    found = found | {
        "flag": flag | fitted.table["flag"],
        "variance": found["variance"].where(defined),
    }
    if "covariance" in found:
        second = xr.Variable((*defined.dims[:-1], ESTIMAND2), defined.data)
        found["covariance"] = found["covariance"].where(defined & second)
    return found


def srs_variance(sample: Sample, fitted: Fitted, variance: xr.Variable) -> xr.Variable:
    """The variance that a simple random sample of the cell's size would give."""
    if fitted.srs_variance is not None:
        return fitted.srs_variance(variance)
    influence = without_gradient(influence_of(fitted))
    count = influence.count
    powers = replace(influence, count=3 * count, values=partial(_powers, influence.values, count))
    totals, n = cell_totals(sample, powers)
    weight, linear, square = (totals[..., k * count : (k + 1) * count] for k in range(3))
    squares = square - linear**2 / weight.where(weight > 0)
    found = from_simple_random(sample.plan.design, squares.data, weight.data, n[..., :count].data)
    return xr.Variable(squares.dims, found)


def _powers(
    values: Callable[..., InfluenceValues],
    count: int,
    observations: Observations,
    *parameters: np.ndarray,
) -> np.ndarray:
    found = as_dense(values(observations, *parameters), observations.block.shape, count)
    return np.concatenate([found * 0 + 1, found, found**2])
