"""The families and links of a regression. A new one is a row here, with its `terms`."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from mixarray.core.arguments import check_choice
from mixarray.core.errors import MixarrayError, listing
from mixarray.kernels.estimation import glm_likelihoods

FamilyName = Literal[
    "gaussian",
    "binomial",
    "poisson",
    "quasipoisson",
    "gamma",
    "ordinal",
    "multinomial",
    "logit",
    "probit",
]
LinkName = Literal["identity", "logit", "probit", "log"]
LikelihoodTerms = Callable[[np.ndarray, np.ndarray, np.ndarray, np.ndarray], None]
# A risk this near to 1 is on the edge of the model, where the standard errors do not hold.
_HIGHEST_LOG_RISK = -1e-6


@dataclass(frozen=True)
class Family:
    """A model with one linear predictor η for each observation, or one for each level but one."""

    name: str
    link: str
    terms: LikelihoodTerms | None
    """From flat y, η and w, writes w times the information, score and log-likelihood in η. It is
    None for the models of `level_likelihoods`."""
    start: Callable[[np.ndarray], np.ndarray] = np.array
    """A first η for each y."""
    bounds: tuple[float, float] = (-np.inf, np.inf)
    responses: str = "any number"
    """What a response may be, in words."""
    canonical: bool = True
    """Whether the expected information is the observed, so that scoring is Newton's method."""
    takes_levels: bool = False
    """Whether the response may be categorical."""
    has_dispersion: bool = False
    """Whether the model's covariance is scaled by Pearson's χ² over its degrees of freedom."""
    is_bounded: bool = False
    """Whether some η are impossible, so that the search must begin at `start` itself."""
    observed_terms: LikelihoodTerms | None = None
    """The `terms` with the observed information, with which replicates need fewer steps."""

    def __reduce__(self) -> tuple[Callable[[str, str], "Family"], tuple[str, str]]:
        """Workers look it up by name, and so use their own compiled kernels."""
        return resolve_family, (self.name, self.link)

    @property
    def is_least_squares(self) -> bool:
        return (self.name, self.link) == ("gaussian", "identity")

    @property
    def has_levels(self) -> bool:
        """Whether each level of the response has a probability of its own."""
        return self.terms is None

    def evaluate(
        self, values: np.ndarray, out: np.ndarray | None = None, in_refit: bool = False
    ) -> np.ndarray:
        """The three `terms` from y, η and w, all along the first axis."""
        terms = self.observed_terms if in_refit and self.observed_terms else self.terms
        assert terms is not None
        out = np.empty_like(values) if out is None else out
        y, eta, weights = values.reshape(3, -1)
        terms(y, eta, weights, out.reshape(3, -1))
        return out

    def check_response(self, values: np.ndarray, text: str) -> None:
        if (outside := values[(values < self.bounds[0]) | (values > self.bounds[1])]).size:
            raise MixarrayError(
                f"The response {text!r} has the value {outside[0]:g}, but in the {self.name} "
                f"family it must be {self.responses}."
            )


def _gaussian(y: np.ndarray, eta: np.ndarray, weights: np.ndarray, out: np.ndarray) -> None:
    residual = y - eta
    out[0], out[1] = weights, weights * residual
    out[2] = out[1] * residual / -2


def _observed_gamma(y: np.ndarray, eta: np.ndarray, weights: np.ndarray, out: np.ndarray) -> None:
    """The observed information w·y/μ is the expected information plus the score."""
    glm_likelihoods.gamma(y, eta, weights, out)
    out[0] += out[1]


def _log_binomial(y: np.ndarray, eta: np.ndarray, weights: np.ndarray, out: np.ndarray) -> None:
    """The log-likelihood is NaN where a risk reaches 1, and the step is then halved."""
    inside = np.minimum(eta, _HIGHEST_LOG_RISK)
    risk, rest = np.exp(inside), -np.expm1(inside)
    out[0], out[1] = weights * risk / rest, weights * (y - risk) / rest
    out[2] = weights * (y * inside + (1 - y) * np.log(rest))
    out[2, (eta > inside) & (weights != 0)] = np.nan


GAUSSIAN = Family("gaussian", "identity", _gaussian, np.array, has_dispersion=True)
_LOGIT = Family(
    "binomial",
    "logit",
    glm_likelihoods.logit,
    lambda y: 1.1 * (2 * y - 1),
    (0, 1),
    "0 or 1. Write the event as a condition, such as I(y == 2)",
    takes_levels=True,
)
_POISSON = Family(
    "poisson",
    "log",
    glm_likelihoods.poisson,
    lambda y: np.log(y + 0.1),
    (0, np.inf),
    "a count, at least 0",
)
_OTHER_LINK = replace(_LOGIT, canonical=False)
# A family's first link is its default.
_FAMILIES = (
    GAUSSIAN,
    _LOGIT,
    replace(
        _OTHER_LINK, link="probit", terms=glm_likelihoods.probit, start=lambda y: 1.34 * y - 0.67
    ),
    replace(
        _OTHER_LINK, link="log", terms=_log_binomial, start=lambda y: 0 * y - 1, is_bounded=True
    ),
    _POISSON,
    replace(_POISSON, name="quasipoisson", has_dispersion=True),
    Family(
        "gamma",
        "log",
        glm_likelihoods.gamma,
        np.log,
        (math.ulp(0), np.inf),
        "above 0. The family quasipoisson allows zeros",
        canonical=False,
        has_dispersion=True,
        observed_terms=_observed_gamma,
    ),
    Family("ordinal", "logit", None, takes_levels=True),
    Family("multinomial", "logit", None, takes_levels=True),
)


def resolve_family(family: str, link: str | None = None) -> Family:
    """The names "logit" and "probit" stand for the binomial family with that link."""
    name = family.lower() if isinstance(family, str) else family
    check_choice("family", name, FamilyName)
    rows = [
        row for row in _FAMILIES if name == row.name or (row.name, row.link) == ("binomial", name)
    ]
    for row in rows:
        if link in (None, row.link):
            return row
    raise MixarrayError(
        f"The family {name!r} has no link {link!r}. Use {listing(row.link for row in rows)}."
    )
