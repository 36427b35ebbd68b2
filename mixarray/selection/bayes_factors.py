"""`bayes_factors`: the probability of every linear or logistic model."""

from collections.abc import Sequence
from typing import Literal

import numpy as np
import xarray as xr
from scipy.special import log_softmax, logsumexp, softmax

from mixarray.core.arguments import check_choice, check_count
from mixarray.core.errors import MixarrayError, warn
from mixarray.core.flags import Flag
from mixarray.core.provenance import describe_call, keeps_origin
from mixarray.core.rules import RuleName
from mixarray.core.seeds import Seed, resolve_seed
from mixarray.execution.progress import progress
from mixarray.execution.threads import serial_blas
from mixarray.io.read.intake import Data
from mixarray.selection.candidate_terms import Names, PriorInclusion
from mixarray.selection.chain_schedule import chain_stream
from mixarray.selection.linear_data import LinearData, SelectionFamily
from mixarray.selection.model_scores import ModelScorer
from mixarray.selection.model_space import ModelSpace, all_subsets, listed_subsets
from mixarray.selection.selection_data import SelectionCells
from mixarray.selection.synthesis_model import SynthesisModel
from mixarray.selection.synthetic_copies import SyntheticCopies

Approximation = Literal[1, 2, "monte_carlo"]

_MOST_SCORES = 2**26
_MOST_SLOW_SCORES = 2**18
# The Monte Carlo error comes from the spread among this many parts of the draws.
_PARTS = 20
_MOST_ERROR = 0.02
# Past this error of a log, a few draws carry the sum, and both it and its error are too low.
_MOST_LOG_ERROR = 0.5


@keeps_origin
def bayes_factors(
    data: Data,
    formula: str,
    *,
    family: SelectionFamily = "gaussian",
    synthesis_model: SynthesisModel = None,
    approximation: Approximation = 2,
    models: Sequence[str | Sequence[str]] | None = None,
    prior_inclusion: PriorInclusion = 0.5,
    force: Names = None,
    top: int | None = None,
    by: str | Sequence[str] | None = None,
    where: str | None = None,
    rule: RuleName | None = None,
    draws: int = 100,
    seed: Seed = None,
) -> xr.Dataset:
    """Compare linear or logistic models on partially synthetic, imputed or complete data.

    Let Dᵢ be the implicates, of n rows each, and M* the model that synthesized them. A candidate
    model M with k coefficients has the log marginal likelihood

        log Σᵢ f(Dᵢ | M, θ̄) / f(Dᵢ | M*, γ̄) − (k/2)·log n

    (Kinney, Reiter and Berger, equations 9 and 10), where θ̄ and γ̄ are the two models' parameters,
    fitted to all implicates.
    On one complete data set this is the BIC. On imputed data, the probabilities from each
    implicate's BIC are averaged, which is an approximation (Kinney 2007, section 5.1).

    Args:
        data: The implicates, or one complete data set.
        formula: The response and the candidate terms. A term enters and leaves whole, and the
            intercept is in every model unless the formula drops it.
        family: "gaussian", or "binomial" for logistic models, whose rows are held in memory.
        synthesis_model: M*, as a formula for each synthesized variable. By default it is what
            `synthesize` recorded, or else saturated. `attrs["synthesis_source"]` says which.
        approximation: With 2, the Dᵢ are the implicates. With 1 they are `draws` fresh draws from
            M*, and the parameters are fitted to each. "monte_carlo" is the sum that both stand in
            for (equation 6): over the draws, it integrates the parameters under the prior of
            `select_variables`, and has no penalty. Give it thousands of draws. On synthetic
            data it understates the evidence for an effect, and warns.
        models: The models to compare, such as ["x1", "x1 + x3"], in place of all subsets.
        prior_inclusion: Each term's prior probability, or a dict of them by term.
        force: Terms that are in every model.
        top: Keep only this many models in the result. The probabilities are those among all.
        by, where, rule: As in `tabulate`. Each subgroup has a selection of its own.
        draws, seed: The number of fresh draws, and their seed. `approximation=2` makes none.

    Returns:
        `probability`, `log_bayes_factor` (against the best) and `bic` over `model`, best first,
        and `inclusion` over `term`. "monte_carlo" has no `bic`, and gives the Monte Carlo standard
        error of the others as `probability_error` and so on.

    >>> import mixarray as mx, numpy as np, pandas as pd
    >>> data = pd.DataFrame(np.random.default_rng(0).normal(size=(500, 4)), columns=list("abcy"))
    >>> data["y"] += data.a - data.c
    >>> mx.bayes_factors(data, "y ~ a + b + c")["model"].values[0]
    'a + c'
    """
    check_choice("approximation", approximation, Approximation)
    integrated = approximation == "monte_carlo"
    check_count("draws", draws, _PARTS if integrated else 1)
    check_count("top", 1 if top is None else top, 1)
    seed = resolve_seed(seed, recordable=True)
    linear = LinearData(
        data, formula, family, synthesis_model, by, where, rule, allow_collinear=True
    )
    cells, terms = linear.cells, linear.terms
    log_odds = terms.prior_log_odds(prior_inclusion, force)
    if models is None:
        most = _MOST_SLOW_SCORES if integrated or linear.logistic else _MOST_SCORES
        _check_size(int(np.isfinite(log_odds).sum()), cells.count, most)
    subsets = all_subsets(log_odds) if models is None else listed_subsets(models, terms, log_odds)
    log_prior = subsets.weighted_sums(np.where(np.isfinite(log_odds), log_odds, 0))
    draws = 0 if approximation == 2 else draws
    evidence, scores, errors = _score_cells(linear, subsets, log_prior, integrated, draws, seed)
    cells.warn_if_flagged()
    if integrated and linear.has_synthesis:
        warn(
            "On synthetic data the Monte Carlo Bayes factor understates the evidence for an "
            "effect, however many draws it has, and the more so the stronger the effect. Before "
            "you drop a term, compare with the default, approximation=2."
        )
    log_factor = evidence - evidence.max(axis=1, keepdims=True)
    probability = np.exp(evidence + log_prior) / linear.release.completions
    order = np.lexsort((-np.nansum(log_factor, axis=0), -np.nansum(probability, axis=0)))[:top]
    variables = {
        "probability": cells.variable(probability[:, order], "model"),
        "log_bayes_factor": cells.variable(log_factor[:, order], "model"),
        "bic": cells.variable(-2 * scores[:, order], "model"),
        "inclusion": cells.variable(subsets.totals_by_term(probability).clip(0, 1), "term"),
    }
    if integrated:
        del variables["bic"]
        for name in ("probability", "log_bayes_factor"):
            variables[f"{name}_error"] = cells.variable(errors[name][:, order], "model")
        variables["inclusion_error"] = cells.variable(errors["inclusion"], "term")
    variables |= cells.counts_and_flags()
    coords = {
        "model": subsets.labels(order, terms, linear.intercept),
        "term": np.array(terms.names, object),
    }
    call = describe_call(
        "bayes_factors",
        formula,
        family=family if linear.logistic else None,
        synthesis_model=synthesis_model,
        approximation=approximation,
        models=models,
        prior_inclusion=prior_inclusion,
        force=force,
        by=by,
        where=where,
    )
    attrs: dict[str, str | int] = dict(linear.attrs)
    method = "Zellner–Siow Bayes factors" if integrated else "BIC"
    if attrs:
        attrs |= {"approximation": approximation} | ({"seed": seed} if draws else {})
        kind = f"{draws:,} Monte Carlo draws" if integrated else f"approximation {approximation}"
        method = f"Bayes factors, {kind}"
    method += linear.given
    return cells.dataset(variables, coords, linear.release.attrs(method, call) | attrs)


def _check_size(free: int, cells: int, most: int) -> None:
    if 2**free * max(cells, 4) > most:
        where = f" in each of {cells:,} cells" if cells > 1 else ""
        raise MixarrayError(
            f"{free} terms make {2**free:,} models{where}, "
            "too many to list. Search them with select_variables, force some terms in, or name "
            "the ones to compare with models=."
        )


def _score_cells(
    linear: LinearData,
    subsets: ModelSpace,
    log_prior: np.ndarray,
    integrated: bool,
    draws: int,
    seed: int,
) -> tuple[np.ndarray, np.ndarray, dict[str, np.ndarray]]:
    """Two arrays over (cell, model), and the Monte Carlo errors by name.

    The first is the log of the sum, over the imputations, of a model's posterior probability over
    its prior one. The second is its mean log marginal likelihood.
    """
    cells = linear.cells
    errors: dict[str, np.ndarray] = {}
    evidence, scores = np.full((2, cells.count, len(subsets)), np.nan)
    work = sum(max(draws, 1) if each.regressions else 1 for own in linear.copies for each in own)
    with progress("Comparing models", work * len(subsets)) as advance, serial_blas():
        scorer = ModelScorer(linear, subsets, integrated, advance)
        for cell, imputations in enumerate(linear.copies):
            if not imputations:
                continue
            evidence[cell], scores[cell], all_parts = -np.inf, 0, []
            for number, copies in enumerate(imputations):
                parts = _partial_sums(scorer, copies, draws, chain_stream(seed, cell, number))
                own = np.logaddexp.reduce(parts)
                scores[cell] += own / len(imputations)
                evidence[cell] = np.logaddexp(evidence[cell], own - logsumexp(own + log_prior))
                if integrated:
                    all_parts.append(np.broadcast_to(parts, (_PARTS, len(subsets))))
            if integrated:
                found = _monte_carlo_errors(np.array(all_parts), log_prior, subsets, cells, cell)
                for name, error in found.items():
                    if name not in errors:
                        errors[name] = np.full((cells.count, len(error)), np.nan)
                    errors[name][cell] = error
    return evidence, scores, errors


def _partial_sums(
    scorer: ModelScorer, copies: SyntheticCopies, draws: int, rng: np.random.Generator
) -> np.ndarray:
    """Logs over (part, model), whose sum is each model's marginal likelihood."""
    draws = draws if copies.regressions else 0
    if not (draws and scorer.integrated):
        return scorer.scores(copies, draws, rng)[None]
    sizes = np.bincount(np.arange(draws) % _PARTS).tolist()
    return np.array([scorer.scores(copies, size, rng) + np.log(size / draws) for size in sizes])


def _monte_carlo_errors(
    parts: np.ndarray, log_prior: np.ndarray, subsets: ModelSpace, cells: SelectionCells, cell: int
) -> dict[str, np.ndarray]:
    """The errors of one cell's results, by name. The cell is flagged if they are large.

    `parts` has the logs of partial sums over (completion, part, model). All models share the draws,
    so the delta method is applied to what each part adds to each log probability.
    """
    scores = logsumexp(parts, axis=1, keepdims=True)
    shares, logs = np.exp(parts - scores), log_softmax(scores + log_prior, axis=2)
    moves = shares - (np.exp(logs) * shares).sum(axis=2, keepdims=True)
    moves = (softmax(logs, axis=0) * moves).reshape(-1, len(subsets))
    moves *= np.sqrt(_PARTS / (_PARTS - 1))
    averaged = logsumexp(logs, axis=(0, 1)) - np.log(len(parts))
    probability, best = np.exp(averaged), np.argmax(averaged - log_prior)
    of_probability, of_log, of_inclusion = (
        np.linalg.norm(each, axis=0)
        for each in (
            moves * probability,
            moves - moves[:, [best]],
            subsets.totals_by_term(moves * probability),
        )
    )
    unsure = of_log > _MOST_LOG_ERROR
    of_log[unsure] = np.nan
    if max(of_probability.max(), of_inclusion.max()) > _MOST_ERROR or probability @ unsure > 0.001:
        reason = "The Monte Carlo sum has not settled. Raise draws= (--draws) tenfold."
        cells.note(cell, Flag.NOT_CONVERGED, reason)
    return {"probability": of_probability, "log_bayes_factor": of_log, "inclusion": of_inclusion}
