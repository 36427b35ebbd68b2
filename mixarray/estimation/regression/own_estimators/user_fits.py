"""What a user's estimator returned, by name; and many such results lined up as arrays."""

import re
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mixarray.core.errors import MixarrayError, listing, warn
from mixarray.core.flags import FLAG_DTYPE, Flag
from mixarray.estimation.regression.own_estimators.statsmodels_fits import reported_parameters

_FORMS = (
    "a fit with `params` and `cov_params()`, as statsmodels gives, or a tuple (estimate, "
    "covariance) or (estimate, covariance, df) of numbers, dicts, Series or arrays"
)
# A treatment contrast as patsy and formulaic name it: the factor, then its variable, then a level.
_CONTRAST = re.compile(r"(C\((\w+)\)|\w+)\[T\.(.*)\]")


@dataclass(frozen=True)
class UserFit:
    labels: tuple[Hashable, ...]
    named: bool
    """False if the labels are only positions."""
    estimate: np.ndarray
    spread: np.ndarray | None
    """A covariance matrix, or a vector of variances."""
    df: float = np.inf
    n: float = np.nan
    flag: int = 0
    references: frozenset[tuple[str, str]] = frozenset()
    """Each categorical factor, with the labels of the levels that occur but have no contrast."""
    model_based: bool = False
    caution: str = ""


def read_fit(result: object, rows: pd.DataFrame | None = None) -> UserFit:
    """`rows` are the data that it was made from, which a fit from a formula holds itself."""
    fit = _read(result)
    own = getattr(getattr(getattr(result, "model", None), "data", None), "frame", None)
    rows = own if isinstance(own, pd.DataFrame) else rows
    return fit if rows is None else replace(fit, references=_reference_levels(fit.labels, rows))


def _reference_levels(
    labels: tuple[Hashable, ...], rows: pd.DataFrame
) -> frozenset[tuple[str, str]]:
    matches = filter(None, (_CONTRAST.fullmatch(str(label)) for label in labels))
    variables = {match[1]: match[2] or match[1] for match in matches}
    return frozenset(
        (factor, label)
        for factor, name in variables.items()
        for level in (rows[name].dropna().unique() if name in rows else ())
        if (label := f"{factor}[T.{level}]") not in labels
    )


def _read(result: object) -> UserFit:
    try:
        if isinstance(result, tuple) and hasattr(result, "pvalue"):
            raise TypeError("it is a test, whose p-value is no variance")
        if hasattr(result, "params") and not isinstance(result, pd.Series):
            return _from_model(result)
        if isinstance(result, tuple) and len(result) in (2, 3):
            return _from_parts(*result)
        if isinstance(result, list | tuple | pd.DataFrame | None):
            raise TypeError(f"it is a {type(result).__name__}")
        return _from_parts(result, None)
    except (TypeError, ValueError) as error:
        raise MixarrayError(
            f"Cannot read the estimator's result: {error}. It must be {_FORMS}."
        ) from error


def _from_model(fit: Any) -> UserFit:
    if not hasattr(fit, "cov_params"):
        raise TypeError(f"{type(fit).__name__} has no cov_params()")
    estimate, covariance, caution = reported_parameters(fit)
    outcome = getattr(fit, "mle_retvals", None) or {}
    flag = 0 if getattr(fit, "converged", outcome.get("converged", True)) else Flag.NOT_CONVERGED
    if _is_singular(getattr(fit, "model", None)):
        flag |= Flag.COLLINEAR
    # A clustered covariance has the degrees of freedom of its clusters.
    df = getattr(fit, "df_resid_inference", None) or getattr(fit, "df_resid", None)
    return replace(
        _from_parts(estimate, covariance, df),
        n=getattr(fit, "nobs", np.nan),
        flag=int(flag),
        model_based=getattr(fit, "cov_type", None) == "nonrobust",
        caution=caution,
    )


def _is_singular(model: object) -> bool:
    """statsmodels answers a singular design with one of its many solutions."""
    columns = getattr(model, "exog", None)
    if not isinstance(columns, np.ndarray) or columns.ndim != 2 or not columns.size:
        return False
    rank = getattr(model, "rank", None) or np.linalg.matrix_rank(columns)
    return bool(rank < columns.shape[1])


def _from_parts(estimate: Any, spread: Any, df: float | None = None) -> UserFit:
    estimate, spread = _as_pandas(estimate), _as_pandas(spread)
    values = np.array(estimate, float, ndmin=1)
    if values.ndim > 1 or not values.size:
        raise ValueError(f"the estimate has the shape {values.shape}")
    named = isinstance(estimate, pd.Series)
    labels = _labels(estimate.index) if named else tuple(range(len(values)))
    if named and isinstance(spread, pd.Series | pd.DataFrame):
        spread = spread.to_numpy(float)[np.ix_(*(_places(labels, axis) for axis in spread.axes))]
    if spread is not None:
        spread = np.array(spread, float, ndmin=1)
        if spread.shape not in (values.shape, values.shape * 2):
            raise ValueError(f"{len(values)} estimates have a covariance of shape {spread.shape}")
        spread = spread.reshape(1, 1) if spread.size == 1 else spread
    return UserFit(labels, named, values, spread, np.inf if df is None else float(df))


def _as_pandas(value: object) -> Any:
    if isinstance(value, Mapping):
        nested = any(isinstance(each, Mapping | pd.Series) for each in value.values())
        return pd.DataFrame(value) if nested else pd.Series(value, dtype=float)
    return value.to_pandas() if isinstance(value, xr.DataArray) else value


def _labels(index: pd.Index) -> tuple[Hashable, ...]:
    labels = [":".join(map(str, each)) if isinstance(each, tuple) else each for each in index]
    if len(set(labels)) < len(labels):
        raise ValueError(f"the names {listing(labels)} repeat")
    return tuple(labels)


def _places(labels: tuple[Hashable, ...], axis: pd.Index) -> list[int]:
    known = {label: at for at, label in enumerate(_labels(axis))}
    if lacking := [label for label in labels if label not in known]:
        raise ValueError(f"the covariance lacks {listing(lacking)}")
    return [known[label] for label in labels]


def lined_up(fits: Sequence[UserFit | None]) -> tuple[list[Hashable], dict[str, np.ndarray]]:
    """All the labels, and arrays over (fit, estimand, ...) with NaN for what a fit lacks."""
    given = [fit for fit in fits if fit is not None]
    if any(not fit.named for fit in given) and len({fit.labels for fit in given}) > 1:
        raise MixarrayError(
            "The fits differ in their estimates, and some have no names to match them by. "
            "Give each estimate as a dict or a Series."
        )
    for caution in {fit.caution for fit in given} - {""}:
        warn(caution)
    places = {k: at for at, k in enumerate(dict.fromkeys(k for fit in given for k in fit.labels))}
    shape = (len(fits), len(places))
    ranks = {0 if fit.spread is None else fit.spread.ndim for fit in given}
    names = ["estimate", "n"] if ranks == {0} else ["estimate", "n", "variance", "df_complete"]
    arrays = {name: np.full(shape, np.nan) for name in names}
    arrays["flag"] = np.zeros(shape, FLAG_DTYPE)
    if ranks == {2}:
        arrays["covariance"] = np.full((*shape, len(places)), np.nan)
    for row, fit in enumerate(fits):
        if fit is None:
            continue
        at = [places[label] for label in fit.labels]
        arrays["estimate"][row, at], arrays["flag"][row, at] = fit.estimate, fit.flag
        arrays["n"][row] = fit.n
        for factor in {factor for factor, label in fit.references if label in places}:
            # This fit measured the factor from a level that other fits have a contrast for.
            arrays["flag"][row, _measured_from_reference(factor, list(places))] |= Flag.COLLINEAR
        if fit.spread is not None:
            arrays["variance"][row, at] = np.diag(fit.spread) if fit.spread.ndim > 1 else fit.spread
            arrays["df_complete"][row] = fit.df
        if "covariance" in arrays:
            arrays["covariance"][row][np.ix_(at, at)] = fit.spread
    if not any(np.isfinite(fit.df) for fit in given):
        arrays.pop("df_complete", None)
    return list(places), arrays


def covariance_attrs(fits: Sequence[UserFit | None]) -> dict[str, int]:
    """Tells `wald_test` that the covariances come from a model, if all of them do."""
    return {"model_based": 1} if all(fit.model_based for fit in fits if fit is not None) else {}


def _measured_from_reference(factor: str, labels: list[Hashable]) -> list[bool]:
    """The factor's contrasts, and each coefficient that they add to: the intercept, or a slope."""
    products = [frozenset(str(label).split(":")) - {"Intercept"} for label in labels]
    rests = [{part for part in each if not part.startswith(f"{factor}[T.")} for each in products]
    bases = [rest for rest, each in zip(rests, products, strict=True) if rest != each]
    return [rest in bases for rest in rests]
