"""`select_variables`: stochastic search for a linear or logistic model."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from mixarray.core.provenance import describe_call, keeps_origin
from mixarray.core.rules import RuleName
from mixarray.core.seeds import Seed, resolve_seed
from mixarray.io.read.intake import Data
from mixarray.selection.candidate_terms import INTERCEPT, Names, PriorInclusion, empty_label
from mixarray.selection.chain_schedule import ChainSchedule, chain_stream, run_chains
from mixarray.selection.linear_data import LinearData, SelectionFamily
from mixarray.selection.logistic_copies import LogisticCopies
from mixarray.selection.posterior_summaries import sampler_tree
from mixarray.selection.search_chains import LinearChain, LogisticChain
from mixarray.selection.synthesis_model import SynthesisModel


@keeps_origin
def select_variables(
    data: Data,
    formula: str,
    *,
    family: SelectionFamily = "gaussian",
    synthesis_model: SynthesisModel = None,
    prior_inclusion: PriorInclusion = 0.5,
    force: Names = None,
    by: str | Sequence[str] | None = None,
    where: str | None = None,
    rule: RuleName | None = None,
    chains: int = 4,
    draws: int = 5000,
    burn_in: int = 1000,
    level: float = 0.95,
    seed: Seed = None,
) -> xr.DataTree:
    """Search the linear or logistic models of a formula (Kinney, Reiter and Berger, section 4).

    The included slopes have the Zellner–Siow prior N(0, σ²(X'X)⁻¹/g) with g ~ Gamma(1/2, n/2), and
    the intercept and log σ² have flat priors. On partially synthetic data, every iteration first
    redraws the replaced values from the synthesis model, as cross-products, so its cost does not
    grow with n. On imputed data each implicate is searched and the draws are pooled, which is an
    approximation (Kinney 2007, section 5.1).

    A logistic model has the same prior with σ = 1. Its rows are held in memory, and are redrawn
    every ten iterations.

    Args:
        data, formula, family, synthesis_model: As for `bayes_factors`.
        prior_inclusion, force, by, where, rule: As for `bayes_factors`.
        chains: The number of chains for each data set. They run on threads.
        draws, burn_in: Each chain keeps `draws` iterations, after `burn_in` that it discards.
        level: The probability of the intervals.
        seed: Repeats a run, on any number of threads. The result's `attrs["seed"]` records it.

    Returns:
        A DataTree. `posterior` has the draws over (chain, draw). `summary` has `probability` over
        `model`, best first, and over `term` it has `inclusion` and the model-averaged
        `coefficient`, with its interval and diagnostics.

    >>> import mixarray as mx, numpy as np, pandas as pd
    >>> data = pd.DataFrame(np.random.default_rng(0).normal(size=(500, 4)), columns=list("abcy"))
    >>> data["y"] += data.a - data.c
    >>> mx.select_variables(data, "y ~ a + b + c", seed=1)["summary"]["model"].values[0]
    'a + c'
    """
    schedule = ChainSchedule(chains, draws, burn_in, level, resolve_seed(seed, recordable=True))
    linear = LinearData(data, formula, family, synthesis_model, by, where, rule)
    terms, intercept = linear.terms, linear.intercept
    log_odds = terms.prior_log_odds(prior_inclusion, force)
    running = [_chains_of(linear, cell, log_odds, schedule) for cell in range(linear.cells.count)]
    run_chains([chain for own in running for chain in own], schedule.iterations)
    linear.cells.warn_if_flagged()
    call = describe_call(
        "select_variables",
        formula,
        family=family if linear.logistic else None,
        synthesis_model=synthesis_model,
        prior_inclusion=prior_inclusion,
        force=force,
        by=by,
        where=where,
    )
    constant = [INTERCEPT] if intercept else []
    return sampler_tree(
        [[chain.draws(cell) for chain in own] or None for cell, own in enumerate(running)],
        linear.cells,
        schedule,
        lambda marks: terms.sum_of(marks[terms.starts[:-1] + intercept]) or empty_label(intercept),
        {"term": np.array([*constant, *terms.columns], object)},
        linear.release.attrs(f"stochastic search{linear.given}", call) | linear.attrs,
    )


def _chains_of(
    linear: LinearData, cell: int, log_odds: np.ndarray, schedule: ChainSchedule
) -> list[LinearChain | LogisticChain]:
    """A cell's chains, completion after completion; none if it cannot be fitted."""
    chains: list[LinearChain | LogisticChain] = []
    for number, copies in enumerate(linear.copies[cell]):
        for chain in range(schedule.chains):
            rng = chain_stream(schedule.seed, cell, number, chain)
            if isinstance(copies, LogisticCopies):
                chains.append(LogisticChain(linear, copies, log_odds, schedule.iterations, rng))
            else:
                chains.append(LinearChain(linear, copies, log_odds, schedule.iterations, rng))
    return chains
