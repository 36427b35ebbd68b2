"""Estimates, standard errors and tests for data released as several implicates."""

from importlib import import_module
from typing import TYPE_CHECKING

__version__ = "0.2.0"

# Names load on first use, so that `mixarray --help` never imports the numeric stack.
_HOMES = {
    "MixarrayError": "core.errors",
    "MixarrayWarning": "core.errors",
    "Flag": "core.flags",
    "read": "io.read.reader",
    "convert": "io.read.conversion",
    "save": "io.store.saving",
    "load": "io.store.saving",
    "export": "io.export.exports",
    "table": "io.export.tables",
    "Design": "estimation.designs.design",
    "weights": "estimation.sample.final_weights",
    "estimate": "estimation.estimands.estimate",
    "regress": "estimation.regression.regress",
    "effects": "estimation.regression.effects.marginal_effects",
    "predict": "estimation.regression.effects.marginal_effects",
    "apply": "estimation.regression.own_estimators.apply",
    "from_fits": "estimation.regression.own_estimators.apply",
    "pool": "inference.pool.pooling",
    "tabulate": "inference.pool.pooling",
    "information": "inference.hypotheses.information_rates",
    "combine": "inference.pool.combining",
    "wald_test": "inference.hypotheses.wald",
    "lr_test": "inference.hypotheses.likelihood_ratio",
    "pool_likelihoods": "inference.hypotheses.pooled_statistics",
    "pool_chi_square": "inference.hypotheses.pooled_statistics",
    "independence_test": "inference.hypotheses.rao_scott",
    "contrast": "inference.derive.contrasts",
    "compare": "inference.derive.contrasts",
    "derive": "inference.derive.contrasts",
    "monte_carlo_error": "inference.pool.monte_carlo",
    "implicates_needed": "inference.pool.monte_carlo",
    "utility": "evaluation.utility",
    "interval_overlap": "evaluation.overlap",
    "risk": "evaluation.risk",
    "bayes_factors": "selection.bayes_factors",
    "select_variables": "selection.select_variables",
    "select_mixed": "selection.select_mixed",
    "impute": "imputation.imputing",
    "impute_links": "imputation.links.linking",
    "synthesize": "imputation.synthesizing",
    "resynthesize": "business.resynthesizing",
}
_PACKAGES: tuple[str, ...] = ("business", "imputation", "plot")


if TYPE_CHECKING:
    # What editors and type checkers see. A test keeps it in step with _HOMES.
    from mixarray import business as business
    from mixarray import imputation as imputation
    from mixarray import plot as plot
    from mixarray.business.resynthesizing import resynthesize as resynthesize
    from mixarray.core.errors import MixarrayError as MixarrayError
    from mixarray.core.errors import MixarrayWarning as MixarrayWarning
    from mixarray.core.flags import Flag as Flag
    from mixarray.estimation.designs.design import Design as Design
    from mixarray.estimation.estimands.estimate import estimate as estimate
    from mixarray.estimation.regression.effects.marginal_effects import effects as effects
    from mixarray.estimation.regression.effects.marginal_effects import predict as predict
    from mixarray.estimation.regression.own_estimators.apply import apply as apply
    from mixarray.estimation.regression.own_estimators.apply import from_fits as from_fits
    from mixarray.estimation.regression.regress import regress as regress
    from mixarray.estimation.sample.final_weights import weights as weights
    from mixarray.evaluation.overlap import interval_overlap as interval_overlap
    from mixarray.evaluation.risk import risk as risk
    from mixarray.evaluation.utility import utility as utility
    from mixarray.imputation.imputing import impute as impute
    from mixarray.imputation.links.linking import impute_links as impute_links
    from mixarray.imputation.synthesizing import synthesize as synthesize
    from mixarray.inference.derive.contrasts import compare as compare
    from mixarray.inference.derive.contrasts import contrast as contrast
    from mixarray.inference.derive.contrasts import derive as derive
    from mixarray.inference.hypotheses.information_rates import information as information
    from mixarray.inference.hypotheses.likelihood_ratio import lr_test as lr_test
    from mixarray.inference.hypotheses.pooled_statistics import pool_chi_square as pool_chi_square
    from mixarray.inference.hypotheses.pooled_statistics import pool_likelihoods as pool_likelihoods
    from mixarray.inference.hypotheses.rao_scott import independence_test as independence_test
    from mixarray.inference.hypotheses.wald import wald_test as wald_test
    from mixarray.inference.pool.combining import combine as combine
    from mixarray.inference.pool.monte_carlo import implicates_needed as implicates_needed
    from mixarray.inference.pool.monte_carlo import monte_carlo_error as monte_carlo_error
    from mixarray.inference.pool.pooling import pool as pool
    from mixarray.inference.pool.pooling import tabulate as tabulate
    from mixarray.io.export.exports import export as export
    from mixarray.io.export.tables import table as table
    from mixarray.io.read.conversion import convert as convert
    from mixarray.io.read.reader import read as read
    from mixarray.io.store.saving import load as load
    from mixarray.io.store.saving import save as save
    from mixarray.selection.bayes_factors import bayes_factors as bayes_factors
    from mixarray.selection.select_mixed import select_mixed as select_mixed
    from mixarray.selection.select_variables import select_variables as select_variables
else:
    __all__ = [*_HOMES, *_PACKAGES]

    def __getattr__(name: str) -> object:
        if name in _PACKAGES:
            return import_module(f"{__name__}.{name}")
        if name in _HOMES:
            globals()[name] = getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
            return globals()[name]
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return sorted(__all__)
