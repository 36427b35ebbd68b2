"""The combining rule that each way of making implicates calls for."""

from collections.abc import Mapping, Sequence
from typing import Literal

import xarray as xr

from mixarray.core.arguments import check_count
from mixarray.core.dims import NEST
from mixarray.core.errors import MixarrayError, listing, warn
from mixarray.core.rules import Rule, find_rule, rule_for, stated_rule
from mixarray.imputation.models import Model, TwoPart


def implicates_per_nest(two_stages: bool, n: int | None) -> int | None:
    if n is not None and not two_stages:
        raise MixarrayError(
            "n is the number of implicates in each nest, and needs second_stage. "
            "The number of implicates of one stage is m."
        )
    if n is not None:
        check_count("n", n, 2)
    return (n or 2) if two_stages else None


def resulting_rule(
    data: xr.Dataset, stage: Literal["impute", "partial", "full"], twice: bool, population: bool
) -> Rule:
    """The rule after the stages that made the data and this one, which may be taken `twice`."""
    if not isinstance(population, bool):
        raise MixarrayError(f"population is True or False, not {population!r}.")
    earlier = stated_rule(data.attrs)
    stages = [stage, stage] if twice else [stage]
    if NEST not in data.dims:
        rule = rule_for(*stages)
    elif earlier is None or earlier.complete:
        raise MixarrayError(
            "The data are implicates already, but have no rule, which is never guessed. "
            "Say how they were made with mx.read(..., rule=...), or in attrs['rule']."
        )
    else:
        rule = rule_for(*earlier.stages, *stages)
    if rule is None:
        doing = "imputation" if stage == "impute" else f"{stage} synthesis"
        raise MixarrayError(
            f"No combining rule covers {doing}{' in two stages' if twice else ''} of implicates "
            f"under the rule {data.attrs['rule']!r}. Imputed data can be imputed again or "
            "partially synthesized, in one stage; otherwise start from a single data set."
        )
    if not population and not (earlier and earlier.population):
        return rule
    if census := rule_for(*rule.stages, population=True):
        return census
    raise MixarrayError(
        f"The rule {rule.name!r} has no form for a census. Use partial synthesis in one stage, or "
        "leave population out to treat the data as a sample."
    )


def full_synthesis_rule(rule: Rule, models: Sequence[Model], is_simple_sample: bool) -> Rule:
    """`simple` in place of `full` if no model draws its parameters (Raab et al. 2016).

    With draws, a simple random sample with no frame has its variance without a subtraction too.
    """
    draws = {drawn for model in models for drawn in _parameter_draws(model)}
    if draws == {False} and not rule.two_stage:
        return find_rule("simple")
    if draws == {True} and is_simple_sample and not rule.two_stage:
        return find_rule("frameless")
    if False in draws:
        warn(
            f"The rule {rule.name!r} holds only if every model draws its parameters, so standard "
            "errors from this release will be too small. Leave out parameter_draws=False, or set "
            "it for every model and synthesize in one stage, which gives the rule 'simple'."
        )
    return rule


def warn_of_improper_imputation(models: Mapping[str, Model]) -> None:
    if fixed := [name for name, model in models.items() if not all(_parameter_draws(model))]:
        warn(
            f"{listing(fixed)} is imputed without parameter draws, so the implicates differ too "
            "little and standard errors will be too small. Leave out parameter_draws=False."
        )


def _parameter_draws(model: Model) -> list[bool]:
    parts = [model.zero, model.size] if isinstance(model, TwoPart) else [model]
    return [bool(getattr(part, "parameter_draws", True)) for part in parts]
