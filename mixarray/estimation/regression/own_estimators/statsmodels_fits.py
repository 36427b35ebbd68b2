"""The parameters of a statsmodels fit, on the scale on which they are reported.

Some models keep `params` on the scale of their optimizer. Those are transformed here, and their
covariance with them by the delta method. Models are known by their attributes, so that subclasses
and look-alikes work, and statsmodels is never imported.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

_STEP = 1e-5


class ReportedParameters(NamedTuple):
    estimate: pd.Series | np.ndarray
    covariance: pd.DataFrame | pd.Series | np.ndarray
    caution: str = ""
    """Where the standard errors are not those of the fit's own summary, the reason."""


def reported_parameters(fit: Any) -> ReportedParameters:
    model = getattr(fit, "model", None)
    if hasattr(fit, "vcp_mean"):
        return _bayes_mixed(fit)
    estimate, covariance = fit.params, fit.cov_params()
    if isinstance(estimate, pd.DataFrame):
        estimate = _flattened(estimate, covariance)
    names = getattr(getattr(model, "data", None), "param_names", None)
    names = getattr(model, "exog_names", None) if names is None else names
    if isinstance(estimate, np.ndarray) and names is not None and estimate.shape == (len(names),):
        estimate = pd.Series(estimate, names)
    if hasattr(fit, "cov_re_unscaled"):
        return _variance_components(fit, pd.Series(estimate), np.asarray(covariance))
    if model is not None and hasattr(model, "transform_threshold_params"):
        return _cut_points(pd.Series(estimate), np.asarray(covariance), model.k_levels - 1)
    if _differs_from_own_errors(fit, covariance):
        caution = f"The bse of {type(fit).__name__} disagrees with its cov_params(), which is used."
        return ReportedParameters(estimate, covariance, caution)
    return ReportedParameters(estimate, covariance)


def _flattened(table: pd.DataFrame, covariance: Any) -> pd.Series:
    """A column for each equation, in the order of the covariance, which alone names them all."""
    index = getattr(covariance, "index", None)
    by_row = isinstance(index, pd.MultiIndex) and index.unique(0).equals(table.index)
    return pd.Series(table.to_numpy().ravel("C" if by_row else "F"), index)


def _differs_from_own_errors(fit: Any, covariance: Any) -> bool:
    errors = getattr(fit, "bse", None)
    if errors is None or np.shape(covariance) != 2 * np.shape(errors):
        return False
    return bool((abs(np.asarray(errors) ** 2 - np.diag(covariance)) > 1e-3 * errors**2).any())


def _variance_components(fit: Any, params: pd.Series, covariance: np.ndarray) -> ReportedParameters:
    """MixedLM holds the ratios θ of the random effects' (co)variances to the residual variance.

    That variance is profiled out, so θ·σ² varies with θ, with σ² through θ, and with σ² given θ.
    """
    fixed, scale, values = fit.k_fe, float(fit.scale), params.to_numpy(float)
    ratios, lower = values[fixed:], np.tril_indices(fit.k_re)

    def scale_at(theta: np.ndarray) -> float:
        matrix = np.zeros((fit.k_re, fit.k_re))
        matrix[lower] = matrix[lower[::-1]] = theta[: fit.k_re2]
        return float(fit.model.get_scale(values[:fixed], matrix, theta[fit.k_re2 :]))

    steps, start = _STEP * np.maximum(abs(ratios), _STEP**0.5), scale_at(ratios)
    slopes = [(scale_at(ratios + step) - start) / step.sum() for step in np.diag(steps)]
    jacobian = np.eye(len(values))
    jacobian[fixed:, fixed:] = scale * np.eye(len(ratios)) + np.outer(ratios, slopes)
    found = jacobian @ covariance @ jacobian.T
    found[fixed:, fixed:] += np.outer(ratios, ratios) * 2 * scale**2 / (fit.nobs - fixed * fit.reml)
    caution = (
        "The standard errors of MixedLM's variance components are from the observed information. "
        "Its own summary prints others, which are wrong unless the residual variance is near 1."
    )
    printed = scale * np.diag(covariance)[fixed:]
    agrees = np.allclose(np.diag(found)[fixed:], printed, rtol=0.2, atol=0, equal_nan=True)
    estimate = pd.Series(np.r_[values[:fixed], ratios * scale], params.index)
    return ReportedParameters(estimate, found, "" if agrees else caution)


def _cut_points(params: pd.Series, covariance: np.ndarray, count: int) -> ReportedParameters:
    """OrderedModel holds the first cut point, and then the logs of the gaps between them."""
    first, estimate = len(params) - count, params.to_numpy(float, copy=True)
    gaps = np.exp(estimate[first + 1 :])
    estimate[first + 1 :] = estimate[first] + gaps.cumsum()
    jacobian = np.eye(len(params))
    jacobian[first:, first:] = np.tri(count) * np.r_[1, gaps]
    return ReportedParameters(pd.Series(estimate, params.index), jacobian @ covariance @ jacobian.T)


def _bayes_mixed(fit: Any) -> ReportedParameters:
    """The Bayesian mixed GLMs hold fixed effects, log standard deviations, and every effect."""
    deviations = np.exp(fit.vcp_mean)
    names = [*fit.model.fep_names, *(f"{name} SD" for name in fit.model.vcp_names)]
    slopes, spread = np.r_[np.ones(len(fit.fe_mean)), deviations], np.asarray(fit.cov_params())
    spread = spread[(slice(len(names)),) * spread.ndim]
    spread = spread * (np.outer(slopes, slopes) if spread.ndim == 2 else slopes**2)
    return ReportedParameters(pd.Series(np.r_[fit.fe_mean, deviations], names), spread)
