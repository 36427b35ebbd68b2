"""`mixarray select`."""

import inspect
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass
from typing import Annotated, Any

from mixarray.cli.app import command
from mixarray.cli.clusters import ClusterOptions
from mixarray.cli.designs import columns_for
from mixarray.cli.options import By, Where, option
from mixarray.cli.output import OutputOptions
from mixarray.cli.reading import ReadOptions, Sources
from mixarray.core.arguments import check_choice
from mixarray.core.errors import MixarrayError

_CALLS = {"factors": "bayes_factors", "search": "select_variables", "mixed": "select_mixed"}
_FLAGS = {"models": "--model", "expansion": "--no-expansion"}
_MODEL, _FIXED, _MIXED, _CHAINS = "Model", "Fixed effects alone", "Mixed models", "Sampling"


@dataclass
class SelectOptions:
    """The options, under the names of the calls' arguments. None means not given."""

    prior_inclusion: Annotated[
        list[str] | None, option(_MODEL, "[TERM=]P", "A prior probability; 0.5 by default.")
    ] = None
    force: Annotated[list[str] | None, option(_MODEL, "TERM", "A term in every model.")] = None
    family: Annotated[
        str | None,
        option(
            _MODEL,
            "NAME",
            "gaussian or binomial. A mixed model also has probit, ordinal_logit, ordinal_probit "
            "and continuation_ratio.",
        ),
    ] = None
    synthesis_model: Annotated[
        list[str] | None, option(_FIXED, "FORMULA", "How a variable was synthesized.")
    ] = None
    approximation: Annotated[
        str | None, option(_FIXED, "1|2|monte_carlo", "Of the Bayes factors.")
    ] = None
    models: Annotated[
        list[str] | None, option(_FIXED, "TERMS", "Compare only these. Repeat.", "--model")
    ] = None
    top: Annotated[int | None, option(_FIXED, "N", "Keep the N best Bayes factors.")] = None
    random: Annotated[
        str | None, option(_MIXED, "TERMS", 'Candidate random terms, such as "1 + days".')
    ] = None
    group: Annotated[str | None, option(_MIXED, "EXPR", "What shares random effects.")] = None
    random_prior_inclusion: Annotated[
        list[str] | None, option(_MIXED, "[TERM=]P", "The prior of random terms.")
    ] = None
    random_force: Annotated[
        list[str] | None, option(_MIXED, "TERM", "A random term in every model.")
    ] = None
    expansion: Annotated[
        bool | None, option(_MIXED, None, "Parameter expansion.", "--expansion/--no-expansion")
    ] = None
    importance_weights: Annotated[
        bool | None, option(_MIXED, None, "Make the logistic exact.", "--importance-weights")
    ] = None
    chains: Annotated[int | None, option(_CHAINS, "N", "The number of chains.")] = None
    draws: Annotated[
        int | None, option(_CHAINS, "N", "The draws kept from each, or those of Bayes factors.")
    ] = None
    burn_in: Annotated[int | None, option(_CHAINS, "N", "The draws discarded first.")] = None
    level: Annotated[float | None, option(_CHAINS, "P", "Of the intervals.")] = None
    seed: Annotated[int | None, option(_CHAINS, "N", "Makes the run repeatable.")] = None

    def keywords(self, method: str, call: Callable[..., object]) -> dict[str, Any]:
        given = {name: value for name, value in asdict(self).items() if value not in (None, [])}
        for name in given:
            if name not in inspect.signature(call).parameters:
                flag = _FLAGS.get(name, f"--{name.replace('_', '-')}")
                raise MixarrayError(f"{flag} has no meaning for --method {method}. Leave it out.")
        if method == "mixed" and not {"random", "group"} <= set(given):
            raise MixarrayError("A mixed model needs both --random and --group.")
        if self.approximation in ("1", "2"):
            given["approximation"] = int(self.approximation)
        priors = {name: _prior(v) for name, v in given.items() if name.endswith("prior_inclusion")}
        return given | priors


def _prior(entries: list[str]) -> float | dict[str, float]:
    try:
        chances = {term.strip(): float(p) for term, _, p in (e.rpartition("=") for e in entries)}
    except ValueError:
        chances = {}
    if not chances or ("" in chances and len(entries) > 1):
        raise MixarrayError(
            "A prior inclusion is one probability for all terms, or TERM=P for each of some terms, "
            f"not {' and '.join(map(repr, entries))}."
        )
    return chances.get("", chances)


def _columns(
    formula: str, options: SelectOptions, expressions: list[str | None]
) -> tuple[list[str] | None, Sequence[str]]:
    """The columns to read, and those to read if they are there."""
    from mixarray.estimation.regression.formula.formulas import columns_named

    left = formula.rpartition("~")[0]
    others = [text for text in [*(options.synthesis_model or ()), options.random] if text]
    formulas = [
        text if "~" in text.strip()[1:] else f"{left} ~ {text.strip(' ~')}"
        for text in others
        if text != "saturated" and "|" not in text
    ]
    if (named := columns_named([formula, *formulas])) is None:
        return None, ()
    required, optional = columns_for([*expressions, options.group], None)
    return [*named[0], *required], [*named[1], *optional]


@command
def select_command(
    sources: Sources,
    formula: Annotated[
        str, option("Model", None, 'The candidates, such as "y ~ x1 + x2 + x3".', "--formula", "-f")
    ],
    options: SelectOptions,
    reading: ReadOptions,
    cluster: ClusterOptions,
    output: OutputOptions,
    method: Annotated[
        str | None,
        option(
            "Model",
            "factors|search|mixed",
            "Bayes factors (the default), stochastic search, or mixed (given --random).",
        ),
    ] = None,
    by: By = None,
    where: Where = None,
) -> None:
    """Bayesian model selection: ranked models and inclusion probabilities."""
    import mixarray as mx

    output.check()
    method = method or ("mixed" if options.random or options.group else "factors")
    check_choice("--method", method, _CALLS)
    call = getattr(mx, _CALLS[method])
    keywords = options.keywords(method, call)
    with cluster.running(reading):
        data = reading.read(sources, *_columns(formula, options, [*(by or ()), where]))
        result = call(data, formula, by=by, where=where, **keywords)
    output.emit(result)
