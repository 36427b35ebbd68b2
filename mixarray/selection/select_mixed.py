"""`select_mixed`: the fixed and random effects of a mixed model, chosen together."""

import itertools
import re
from collections.abc import Sequence
from typing import Literal, get_args

import numpy as np
import pandas as pd
import xarray as xr

from mixarray.core.arguments import check_choice
from mixarray.core.categories import categories_of, is_text
from mixarray.core.errors import MixarrayError, listing
from mixarray.core.flags import Flag
from mixarray.core.names import warn_of_added_names
from mixarray.core.provenance import describe_call, keeps_origin
from mixarray.core.rules import RuleName
from mixarray.core.seeds import Seed, resolve_seed
from mixarray.estimation.regression.formula.model_binding import bind_model
from mixarray.estimation.regression.formula.model_matrix import ModelMatrix
from mixarray.estimation.sample.levels import Levels
from mixarray.estimation.sample.sample import Sample
from mixarray.io.read.intake import Data, as_dataset
from mixarray.selection.candidate_terms import CandidateTerms, Names, PriorInclusion, empty_label
from mixarray.selection.chain_schedule import ChainSchedule, chain_stream, run_chains
from mixarray.selection.complete_rows import GROUP, collect_rows, numbered
from mixarray.selection.mixed_chain import MixedChain, MixedModel, ScaledData
from mixarray.selection.mixed_checks import separating_column, warn_of_far_origins, why_unfit
from mixarray.selection.model_columns import parsed, sides, terms_of
from mixarray.selection.posterior_summaries import sampler_tree
from mixarray.selection.selection_data import SelectionCells, SelectionData

MixedFamily = Literal[
    "gaussian", "binomial", "probit", "ordinal_logit", "ordinal_probit", "continuation_ratio"
]

_OTHER_NAMES: dict[str, MixedFamily] = {
    "logistic": "binomial",
    "logit": "binomial",
    "ordinal": "ordinal_logit",
}
_LOGISTIC = ("binomial", "ordinal_logit", "continuation_ratio")
_MOST_CATEGORIES = 50
_OUTCOME = "the level of the response"
_RANDOM_PART = re.compile(r"[~+]\s*\([^()]*\|[^()]*\)")


@keeps_origin
def select_mixed(
    data: Data,
    formula: str,
    *,
    random: str | Sequence[str],
    group: str,
    family: MixedFamily | Literal["logistic", "logit", "ordinal"] = "gaussian",
    prior_inclusion: PriorInclusion = 0.5,
    random_prior_inclusion: PriorInclusion = 0.5,
    force: Names = None,
    random_force: Names = None,
    expansion: bool = True,
    importance_weights: bool = False,
    by: str | Sequence[str] | None = None,
    where: str | None = None,
    rule: RuleName | None = None,
    chains: int = 4,
    draws: int = 10_000,
    burn_in: int = 1000,
    level: float = 0.95,
    seed: Seed = None,
) -> xr.DataTree:
    """Select fixed and random effects together, by the Gibbs sampler of Kinney (2007, chapter 4).

    The model is y = Xβ + Z·AΓξ + ε with ξ ~ N(0, D) in each group, so that the random effects have
    the covariance Ω = AΓDΓ'A. A fixed term is out when its β is 0, and a random term when its α, on
    the diagonal of A, is 0. For a binary or ordinal response, y is latent. β has the Zellner–Siow
    prior, and each α√d a half-Cauchy prior. Imputed data are searched one implicate at a time, and
    the draws are pooled.

    Args:
        data: Imputed implicates, or one complete data set.
        formula: The response and the candidate fixed terms. The intercept is always in.
        random: The candidate random terms, such as "1 + days". "0 + days" has no random intercept.
        group: The variable whose levels share random effects.
        family: "gaussian", "binomial" (logistic), "probit", "ordinal_logit", "ordinal_probit" or
            "continuation_ratio". The last has logit P(y = c | y ≥ c) = τ_c − Xβ − Za, so that in
            every family a positive coefficient favours the later outcomes.
        prior_inclusion: Each fixed term's prior probability, or a dict of them by term.
        random_prior_inclusion: The same for the random terms.
        force: Fixed terms that are in every model.
        random_force: Random terms that are in every model.
        expansion: False turns parameter expansion off. D is then fixed, and α√d is half-normal.
        importance_weights: Correct the t distribution that stands in for the logistic.
        by, where, rule: As in `tabulate`. Each subgroup has a selection of its own.
        chains, draws, burn_in, level, seed: As for `select_variables`.

    Returns:
        A DataTree. `posterior` has the draws over (chain, draw). `summary` has `probability` over
        `model`, best first; `inclusion` and `coefficient` over `term`; `random_inclusion` and
        `random_variance` over `random_term`; and their intervals and diagnostics.

    >>> import mixarray as mx, numpy as np, pandas as pd
    >>> rng = np.random.default_rng(0)
    >>> data = pd.DataFrame(rng.normal(size=(400, 2)), columns=["a", "b"])
    >>> data["school"] = np.arange(400) % 20
    >>> data["y"] = data.a + rng.normal(size=20)[data.school] + rng.normal(size=400)
    >>> fit = mx.select_mixed(data, "y ~ a + b", random="1 + a", group="school", seed=1)
    >>> fit["summary"]["model"].values[0]
    'a + (1 | school)'
    """
    schedule = ChainSchedule(chains, draws, burn_in, level, resolve_seed(seed, recordable=True))
    family = _OTHER_NAMES.get(family, family) if isinstance(family, str) else family
    check_choice("family", family, MixedFamily)
    check_choice("expansion", expansion, (True, False))
    check_choice("importance_weights", importance_weights, (True, False))
    if importance_weights and family not in _LOGISTIC:
        raise MixarrayError(
            f"The family {family!r} is sampled exactly, so it has no importance weights. They are "
            f"for {listing(_LOGISTIC)}."
        )
    if isinstance(formula, str) and _RANDOM_PART.search(formula):
        raise MixarrayError(
            f"{formula!r} has a random part. Give it apart from the formula: (1 + days | subject) "
            "is random='1 + days', group='subject' (--random, --group)."
        )
    if not isinstance(group, str):
        raise MixarrayError(
            f"group= takes one variable, not {group!r}. Nested and crossed groups are not fitted."
        )
    data = as_dataset(data)
    warn_of_added_names("group", [group], data.variables, "Crossed groups are not fitted.")
    sample, matrix, levels = _bind_formulas(data, formula, _random_text(random), family, by, where)
    fixed, varying = map(terms_of, matrix.models)
    if not varying.names:
        raise MixarrayError("random= has no terms. With no random effects, use select_variables.")
    groups = numbered(group, data)[0]
    release = SelectionData(sample.with_variables({GROUP: groups}), [*matrix.names, GROUP], rule)
    if release.copies > 1:
        raise MixarrayError(
            f"select_mixed is not defined for synthetic data ({release.description}), only for "
            "complete and imputed data. For fixed effects alone, use select_variables."
        )
    rows, outcomes = collect_rows(release, matrix, groups)[:, :, 0], np.zeros(0)
    if family != "gaussian":
        outcomes = _number_outcomes(rows, levels, sides(formula)[0], family, fixed)
    log_odds = fixed.prior_log_odds(prior_inclusion, force)
    if fixed.intercept:
        log_odds[0] = np.inf
    random_log_odds = varying.prior_log_odds(random_prior_inclusion, random_force, "random_")
    model = MixedModel(
        fixed,
        varying,
        log_odds,
        random_log_odds,
        categories=len(outcomes),
        logistic=family in _LOGISTIC,
        expand=bool(expansion),
        weigh=bool(importance_weights),
        sequential=family == "continuation_ratio",
    )
    warn_of_far_origins(varying, (each[:, matrix.models[1].positions] for each in rows[:, 0]))
    running = [
        _chains_of(model, matrix, own, release.cells, cell, schedule)
        for cell, own in enumerate(rows)
    ]
    run_chains([chain for own in running for chain in own], schedule.iterations)
    release.cells.warn_if_flagged()
    call = describe_call(
        "select_mixed",
        formula,
        random=random,
        group=group,
        family=family,
        by=by,
        where=where,
        prior_inclusion=prior_inclusion,
        random_prior_inclusion=random_prior_inclusion,
        force=force,
        random_force=random_force,
        importance_weights=importance_weights,
    )
    method = f"Gibbs sampler {'with' if expansion else 'without'} parameter expansion"
    if importance_weights:
        method += " and importance weights"
    attrs = release.attrs(method, call) | {"family": family}
    if len(outcomes):
        attrs["outcomes"] = [str(each) for each in outcomes]
    return sampler_tree(
        [[chain.draws() for chain in own] or None for own in running],
        release.cells,
        schedule,
        lambda marks: _label(marks, fixed, varying, group),
        _coords(model, outcomes),
        attrs,
    )


def _random_text(random: str | Sequence[str]) -> str:
    if isinstance(random, list | tuple) and all(isinstance(each, str) for each in random):
        random = " + ".join("1" if each == "Intercept" else each for each in random) or "0"
    if not isinstance(random, str) or "|" in random or "~" in random.strip()[1:]:
        raise MixarrayError(
            f"random= takes the candidate random terms, such as '1 + days', not {random!r}. "
            "Name the grouping variable with group=."
        )
    return random.strip().removeprefix("~")


def _bind_formulas(
    data: xr.Dataset,
    formula: str,
    random: str,
    family: str,
    by: str | Sequence[str] | None,
    where: str | None,
) -> tuple[Sample, ModelMatrix, Levels | None]:
    """One matrix for the fixed and random terms. A categorical response is coded by its levels."""
    response, (left, right) = parsed(formula, data).response, sides(formula)
    parsed(f"{left} ~ {random}", data)
    formulas, levels = [formula, f"{left} ~ {random}"], None
    if family != "gaussian" and response.is_variable:
        codes, levels = numbered(response.text, data)
        data = data.assign({_OUTCOME: codes})
        # A "." must not take in the response under its own name.
        formulas = [f"`{_OUTCOME}` ~ {terms} - {left}" for terms in (right, random)]
    return *bind_model(data, formulas, by=by, where=where), levels


def _number_outcomes(
    rows: np.ndarray, levels: Levels | None, response: str, family: str, fixed: CandidateTerms
) -> np.ndarray:
    """Renumber the response over the outcomes that occur, and return these in order."""
    seen = np.unique(np.concatenate([each[:, -2] for each in rows.ravel()]))
    for each in rows.ravel():
        each[:, -2] = np.searchsorted(seen, each[:, -2])
    numerals = np.array([f"{value:g}" for value in seen], object)
    outcomes = numerals if levels is None else levels.labels[seen.astype(int)]
    ordinal = family not in ("binomial", "probit")
    if not 2 <= len(seen) <= (_MOST_CATEGORIES if ordinal else 2):
        raise MixarrayError(
            f"The family {family!r} needs {f'2 to {_MOST_CATEGORIES}' if ordinal else 2} outcomes, "
            f"but {response!r} has {len(seen):,} among the complete rows ({listing(outcomes, 5)}). "
            f"Recode it, or use another of {listing(get_args(MixedFamily))}."
        )
    if len(seen) > 2 and not fixed.intercept:
        raise MixarrayError("An ordinal model needs its intercept, which is the first threshold.")
    unordered = levels and is_text(levels.values.dtype) and not categories_of(levels.attrs)
    if len(seen) > 2 and unordered:
        numbers = pd.to_numeric(pd.Series(outcomes), errors="coerce")
        if numbers.hasnans or not numbers.is_monotonic_increasing:
            raise MixarrayError(
                f"{response!r} is text with no stated order ({listing(outcomes)}). Make it an "
                "ordered pandas Categorical, or code it with numbers."
            )
    return outcomes


def _chains_of(
    model: MixedModel,
    matrix: ModelMatrix,
    implicates: np.ndarray,
    cells: SelectionCells,
    cell: int,
    schedule: ChainSchedule,
) -> list[MixedChain]:
    """A cell's chains, implicate after implicate; none if it cannot be fitted."""
    cells.n[cell] = np.mean([len(rows) for rows in implicates])
    chains: list[MixedChain] = []
    for implicate, rows in enumerate(implicates):
        x, z = (rows[:, each.positions] for each in matrix.models)
        y, group = rows[:, -2], rows[:, -1]
        if problem := why_unfit(model, x, z, y, group):
            cells.give_up(cell, *problem)
            return []
        if name := separating_column(model, x, y):
            reason = f"{name!r} separates the outcomes, so only the prior limits its coefficient."
            cells.note(cell, Flag.SEPARATION, reason)
        scaled = ScaledData(model, x, z, y, group)
        for number in range(schedule.chains):
            rng = chain_stream(schedule.seed, cell, implicate, number)
            chains.append(MixedChain(scaled, schedule.iterations, rng))
    return chains


def _label(marks: np.ndarray, fixed: CandidateTerms, random: CandidateTerms, group: str) -> str:
    """The model as lme4 would write it."""
    label = fixed.sum_of(marks[fixed.starts[:-1]]) or empty_label(fixed.intercept)
    varying = marks[len(fixed.columns) + random.starts[:-1]]
    if not varying.any():
        return label
    parts = [empty_label(random.intercept and varying[0]), random.sum_of(varying)]
    return f"{label} + ({' + '.join(filter(None, parts))} | {group})"


def _coords(model: MixedModel, outcomes: np.ndarray) -> dict[str, np.ndarray]:
    coords = {
        "term": np.array(model.fixed.columns, object),
        "random_term": np.array(model.random.columns, object),
        "random_term2": np.array(model.random.columns, object),
    }
    if len(outcomes) > 2:
        cuts = [f"{low}|{high}" for low, high in itertools.pairwise(outcomes)]
        coords["cut"] = np.array(cuts, object)
    return coords
