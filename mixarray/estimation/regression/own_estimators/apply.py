"""`apply` and `from_fits`: estimates from any estimator."""

import inspect
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TypeGuard

import numpy as np
import pandas as pd
import xarray as xr

from mixarray.core.call_text import NamedTexts
from mixarray.core.dims import ESTIMAND, ESTIMAND2, IMPLICATE_DIMS
from mixarray.core.errors import MixarrayError
from mixarray.core.provenance import describe_call, keeps_origin, passed_on
from mixarray.core.rules import RuleName, find_rule
from mixarray.estimation.designs.design import Design
from mixarray.estimation.estimands.across_cells import across_names, with_covariance_across
from mixarray.estimation.estimands.ntiles import with_ntiles
from mixarray.estimation.regression.own_estimators.estimator_calls import EstimatorCalls
from mixarray.estimation.regression.own_estimators.user_fits import (
    covariance_attrs,
    lined_up,
    read_fit,
)
from mixarray.estimation.sample.assembly import assemble, complete
from mixarray.estimation.sample.binding import bind, grouping_texts
from mixarray.estimation.sample.cells import CellLayout
from mixarray.estimation.variance.covariance import under_design
from mixarray.io.read.intake import Data, as_dataset


@keeps_origin
def apply(
    data: Data,
    func: Callable[[pd.DataFrame], object] | Callable[[pd.DataFrame, np.ndarray], object],
    *,
    by: NamedTexts | None = None,
    where: str | None = None,
    design: Design | None = None,
    covariance: bool | str | Sequence[str] = True,
    cells: CellLayout = "dense",
    margins: bool = False,
) -> xr.Dataset:
    """Estimates from `func`, which is called on each implicate of each cell, as a DataFrame.

    Results are matched by name, so an estimate that one implicate lacks is NaN there. A call that
    raises flags its cell `estimator_failed` and the others go on. Chunked data are loaded one
    implicate at a time.

    Under a design it is called as `func(rows, weights)`, with the full weights and then with each
    replicate's, and the covariance is Σ_r scale_r·(θ_r − centre)(θ_r − centre)'. Where the design
    has no replicates and names no method, Fay's are made, or a bootstrap's for many clusters. These
    calls run on threads, or on Dask's scheduler if one is set.

    Args:
        func: Returns a fit with `params` and `cov_params()`, as statsmodels does; or a tuple
            (estimate, covariance) or (estimate, covariance, complete-data df). The estimate is a
            number, a dict, a Series or an array, and the covariance a matrix or the variances.
            Under a design or a population rule only the estimate is needed.
        by, where, design, cells, margins: As for `estimate`.
        covariance: Under a design, the names of `by` variables add `covariance_across` their
            levels, and False keeps only the variances.

    Returns:
        Estimates over the implicate dims, the `by` dims and `estimand`, for `pool` and `wald_test`.

    >>> import mixarray as mx, xarray as xr
    >>> data = xr.Dataset({"x": (("implicate", "unit"), [[1.0, 2, 6], [1, 3, 8]])})
    >>> mean = lambda rows: ({"mean": rows.x.mean()}, rows.x.var() / len(rows))
    >>> mx.apply(data, mean).estimate.sel(estimand="mean").values
    array([3., 4.])
    >>> total = lambda rows, weights: weights @ rows.x
    >>> mx.apply(data, total, design=mx.Design(method="jk1")).variance.values.ravel().round(6)
    array([21., 39.])
    """
    if not callable(func):
        raise MixarrayError(
            f"func must be a function of a DataFrame, not {type(func).__name__}. "
            "For fits that are already made, use mx.from_fits."
        )
    data = with_ntiles(as_dataset(data), by, where, design)
    across = across_names(covariance, tuple(grouping_texts(by, data)), cells)
    if design is not None:
        _check_takes_weights(func)
    elif across:
        raise MixarrayError("The covariance across cells comes from a design. Pass design=.")
    sample = bind(data, by, where, design, cells, needs_replicates=design is not None)[0]
    samples = (sample.without_variance() if design is None else sample).with_margins(margins)
    calls = EstimatorCalls(func, samples, weighted=design is not None)
    labels, estimator = calls.results()
    name = getattr(func, "__name__", type(func).__name__)
    call = describe_call("apply", name, by=by, where=where, design=design, margins=margins)
    if design is None:
        # The estimator may allow for clusters that span cells, so these are not marked independent.
        found = assemble(samples, list(estimator.tables.values()), {ESTIMAND: labels}, call)
        return found.assign_attrs(covariance_attrs(calls.fits))
    tables = under_design(estimator, samples, bool(covariance))
    found = assemble(samples, tables, {ESTIMAND: labels}, call)
    if across and sample.plan.has_variance:
        found = with_covariance_across(found, estimator, samples, across, np.arange(len(labels)))
    return found.compute()


def _check_takes_weights(func: Callable[..., object]) -> None:
    try:
        inspect.signature(func).bind("rows", "weights")
    except TypeError:
        raise MixarrayError(
            "Under a design, func is called as func(rows, weights). Give it that second argument, "
            "and use the weights in the estimate."
        ) from None
    except ValueError:
        # Some built-in functions have no signature.
        return


def from_fits(fits: Iterable[object], *, rule: RuleName | None = None) -> xr.Dataset:
    """Estimates from a list with a fit for each implicate, or a list of such lists for nests.

    Args:
        fits: Each is anything that the `func` of `apply` may return. Estimates are matched by name.
        rule: The combining rule, which is stored in the result.

    Returns:
        Estimates over the implicate dims and `estimand`, for `pool` and `wald_test`.

    >>> import mixarray as mx
    >>> estimates = mx.from_fits([(9.0, 2.0), (10.0, 2.0), (11.0, 2.0)], rule="missing")
    >>> round(mx.pool(estimates).total_variance.item(), 3)
    3.333
    """
    if rule is not None:
        find_rule(rule)
    if isinstance(fits, Iterator):
        fits = list(fits)
    if not isinstance(fits, list | tuple) or not fits:
        raise MixarrayError(
            "fits must be a list with a fit for each implicate, or a list of such lists for nests."
        )
    shape: tuple[int, ...] = (len(fits),)
    if any(map(_is_nest, fits)):
        sizes = [len(each) if _is_nest(each) else 0 for each in fits]
        if len(set(sizes)) > 1 or not sizes[0]:
            raise MixarrayError(f"Every nest must be a list of as many fits. They have {sizes}.")
        shape, fits = (len(fits), sizes[0]), [fit for nest in fits for fit in nest]
        if all(isinstance(fit, int | float | np.ndarray) for fit in fits) and sizes[0] == 2:
            raise MixarrayError(
                "A list of two could be a nest or an estimate and its variance. Write the pair as "
                "a tuple; or, for a nest of estimates alone, give each as a dict."
            )
    read = [read_fit(fit) for fit in fits]
    labels, arrays = lined_up(read)
    dims = (*IMPLICATE_DIMS[-len(shape) :], ESTIMAND, ESTIMAND2)
    variables = {}
    for name, array in arrays.items():
        values = array.reshape(shape + array.shape[1:])
        variables[name] = complete(name, xr.Variable(dims[: values.ndim], values), {})
    named = (ESTIMAND, ESTIMAND2) if "covariance" in arrays else (ESTIMAND,)
    attrs = passed_on({"rule": rule}, "from_fits()") | covariance_attrs(read)
    return xr.Dataset(variables, dict.fromkeys(named, np.array(labels, object)), attrs)


def _is_nest(item: object) -> TypeGuard[Sequence[object]]:
    if isinstance(item, tuple) and item:
        return isinstance(item[0], tuple) or hasattr(item[0], "cov_params")
    return isinstance(item, list)
