"""`regress`: a regression in every cell of every implicate."""

import re
from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr

from mixarray.core.arguments import as_names
from mixarray.core.call_text import NamedTexts
from mixarray.core.categories import value_labels
from mixarray.core.dims import ESTIMAND, ESTIMAND2
from mixarray.core.errors import MixarrayError
from mixarray.core.names import resolve_name
from mixarray.core.provenance import describe_call, keeps_origin
from mixarray.estimation.designs.design import Design
from mixarray.estimation.regression.families import FamilyName, LinkName, resolve_family
from mixarray.estimation.regression.fitting.absorbed_estimator import AbsorbedEstimator
from mixarray.estimation.regression.fitting.level_likelihoods import CUT_POINTS
from mixarray.estimation.regression.fitting.regression_estimator import RegressionEstimator
from mixarray.estimation.regression.fitting.regression_model import RegressionModel
from mixarray.estimation.regression.formula.model_binding import bind_model
from mixarray.estimation.regression.formula.model_matrix import CategoricalFactor, ModelMatrix
from mixarray.estimation.sample.assembly import assemble
from mixarray.estimation.sample.cells import CellLayout
from mixarray.estimation.sample.sample import Sample
from mixarray.estimation.variance.covariance import under_design
from mixarray.estimation.variance.estimator import Estimator
from mixarray.io.read.intake import Data, as_dataset

R_SQUARED = "r_squared"


@keeps_origin
def regress(
    data: Data,
    formula: str,
    *,
    family: FamilyName = "gaussian",
    by: NamedTexts | None = None,
    where: str | None = None,
    design: Design | None = None,
    link: LinkName | None = None,
    offset: str | None = None,
    r_squared: bool = False,
    cells: CellLayout = "dense",
    margins: bool = False,
    absorb: str | Sequence[str] | None = None,
) -> xr.Dataset:
    """Coefficients and their covariances in each implicate and cell, for `pool` and `wald_test`.

    Without a design, the covariance is φ·(X'WX)⁻¹ on n − p degrees of freedom, where φ is
    Pearson's χ² over n − p, or 1 if the family has no dispersion. With one, it is the design's
    covariance of the score totals between two (X'WX)⁻¹, or the spread of refits under the replicate
    weights, as in R's `svyglm`. Rows that lack any variable of the formula are left out.

    Args:
        formula: As formulaic reads it, such as "log(pay) ~ age + I(age**2) + C(region)". It is
            Python code, so never pass one from a source that you do not trust.
        family: "gaussian", "binomial", "poisson", "quasipoisson", "gamma", "ordinal" or
            "multinomial". "logit" and "probit" are short for binomial.
        by, where, design, cells, margins: As for `estimate`.
        link: "logit" (the default), "probit" or "log", for the binomial family.
        offset: An expression with the coefficient 1, such as "log(exposure)". A term
            `offset(log(exposure))` in the formula does the same.
        r_squared: Adds the estimand `r_squared` to a gaussian fit, which is pooled as Fisher's z.
        absorb: Variables with a fixed effect for each level, which are fitted and not reported.
            "firm:year" has one for each combination. For the gaussian family.

    Returns:
        Estimates over the implicate dims, the `by` dims and `estimand`, with their `covariance`.
        Along `estimand`, the coordinate `term` names each coefficient's term.

    >>> import mixarray as mx, xarray as xr
    >>> y = [[1, 3, 4, 8], [1, 2, 5, 8]]
    >>> data = xr.Dataset({"x": ("unit", [0, 1, 2, 3]), "y": (("implicate", "unit"), y)})
    >>> mx.regress(data, "y ~ x").estimate.sel(estimand="x").values.round(6)
    array([2.2, 2.4])
    """
    data, found = as_dataset(data), resolve_family(family, link)
    if r_squared and not found.is_least_squares:
        raise MixarrayError(f"R² is for the gaussian family, not {found.name!r}. Leave it out.")
    absorbed = _absorbed(absorb, data)
    if absorbed and (r_squared or not found.is_least_squares):
        raise MixarrayError(
            "absorb is for the gaussian family, without R². Write the factors as C(firm) in the "
            "formula instead."
        )
    sample, matrix = bind_model(
        data, [formula], found, by=by, where=where, design=design, cells=cells, offset=offset
    )
    estimator = (
        AbsorbedEstimator(matrix, absorbed)
        if absorbed
        else RegressionEstimator(RegressionModel(matrix, found, bool(r_squared)))
    )
    model, extra = estimator.regression.model, [R_SQUARED] if r_squared else []
    if not model.labels:
        raise MixarrayError(f"The formula {formula!r} has no coefficients. Add a term.")
    if len({*model.labels, *extra}) < len(model.labels) + len(extra):
        raise MixarrayError(f"Two estimands of {formula!r} have the same name. Rename a variable.")
    labels = {
        ESTIMAND: [*model.labels, *extra],
        "kind": ["cut_point" if t == CUT_POINTS else "coefficient" for t in model.terms] + extra,
        "term": [*model.terms, *extra],
    }
    options = {"family": family, "link": link, "by": by, "where": where, "design": design}
    more = {"offset": offset, "r_squared": r_squared, "cells": None if cells == "dense" else cells}
    call = describe_call("regress", formula, **options, **more, margins=margins, absorb=absorb)
    estimates = model_estimates(estimator, sample, margins, labels, call)
    estimates["term"].attrs = term_attrs(matrix, data)
    if found.name != "ordinal":
        return estimates
    slopes_first = np.roll(range(len(model.labels)), -model.terms.count(CUT_POINTS))
    return estimates.isel(dict.fromkeys([ESTIMAND, ESTIMAND2], slopes_first), missing_dims="ignore")


def model_estimates(
    estimator: Estimator,
    sample: Sample,
    margins: bool,
    labels: Mapping[str, Sequence[object]],
    call: str,
) -> xr.Dataset:
    samples = sample.with_margins(margins)
    tables = under_design(estimator, samples, covariance=True)
    estimates = assemble(samples, tables, labels, call, centred=True)
    if sample.plan.has_variance and sample.plan.design is None:
        estimates.attrs["model_based"] = 1
    return estimates


def term_attrs(matrix: ModelMatrix, data: xr.Dataset) -> dict[str, list[str]]:
    """The attributes of the coordinate `term`.

    `reference_levels` names each level as its coefficient would be named. `variable_labels` has
    the text for each entry of `variables`, which is a name or name=code.
    """
    references: list[str] = []
    labels: dict[str, str] = {}
    for text, factor in matrix.factors.items():
        if isinstance(factor, CategoricalFactor) and text != matrix.response:
            levels = [f"{text}[T.{name[len(text) + 1 :]}" for name in factor.labels[: factor.full]]
            left_out = {*levels} - {*factor.labels[factor.full :]}
            references += left_out if len(left_out) == 1 < len(levels) else ()
        name = found[1] if (found := re.match(r"C\((\w+)[,)]", text)) else text
        attrs = data.variables[name].attrs if name in data.variables else {}
        if isinstance(attrs.get("long_name"), str):
            labels[name] = attrs["long_name"]
        if isinstance(factor, CategoricalFactor):
            for code, label in value_labels(attrs).items():
                labels[f"{name}={str(code).removesuffix('.0')}"] = str(label)
    lists = {
        "reference_levels": references,
        "variables": list(labels),
        "variable_labels": list(labels.values()),
    }
    return {name: texts for name, texts in lists.items() if texts}


def _absorbed(absorb: object, data: xr.Dataset) -> tuple[tuple[str, ...], ...]:
    known = [str(name) for name in (*data.variables, *data.dims)]
    parts = ([text] if text in known else text.split(":") for text in as_names("absorb", absorb))
    return tuple(
        tuple(resolve_name(name.strip(), known, "variable", "the data") for name in names)
        for names in parts
    )
