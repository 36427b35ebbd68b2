"""`estimate`: every estimand in every cell of every implicate."""

import functools
import math
from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr

from mixarray.core.call_text import NamedTexts, find_calls, named_texts
from mixarray.core.dims import ESTIMAND, implicate_counts
from mixarray.core.errors import MixarrayError, warn
from mixarray.core.expressions import parse
from mixarray.core.operations import NTILE
from mixarray.core.provenance import describe_call, keeps_origin, recorded_models
from mixarray.core.rules import RULES
from mixarray.core.units import with_units
from mixarray.estimation.designs.design import Design
from mixarray.estimation.estimands.across_cells import (
    across_names,
    check_joint_size,
    with_covariance_across,
)
from mixarray.estimation.estimands.arithmetic import Arithmetic
from mixarray.estimation.estimands.estimand_units import units_by_label
from mixarray.estimation.estimands.ntiles import with_ntiles
from mixarray.estimation.estimands.parsing import Estimand, EstimandText, codes_name, parse_calls
from mixarray.estimation.sample.assembly import assemble
from mixarray.estimation.sample.binding import bind, grouping_texts
from mixarray.estimation.sample.cells import CellLayout, CellTable, in_order
from mixarray.estimation.sample.design_inputs import grouping_variable
from mixarray.estimation.sample.sample import Sample
from mixarray.estimation.variance.covariance import under_design
from mixarray.estimation.variance.estimator import Estimator
from mixarray.estimation.variance.joint import together
from mixarray.io.read.intake import Data, as_dataset


@keeps_origin
def estimate(
    data: Data,
    estimands: NamedTexts,
    *,
    by: NamedTexts | None = None,
    where: str | None = None,
    design: Design | None = None,
    covariance: bool | str | Sequence[str] = False,
    cells: CellLayout = "dense",
    margins: bool = False,
    stacked: bool = False,
    design_effect: bool = False,
) -> xr.Dataset:
    """Estimates and their sampling variances in each implicate and cell, ready for `pool`.

    Without a design, a mean or share has the variance s²/n of its cell. Everything else follows
    `Design`. A quantile is the first value whose cumulative share of weight reaches p, with the
    variance of Woodruff (1952). Under a population rule no variance is computed.

    Args:
        estimands: `mean(x)`, `total(x)`, `count()`, `share(category)`, `ratio(x, y)`, `median(x)`,
            `quantile(x, 0.9)`, `sd(x)`, `correlation(x, y)`, `gini(x)`, `lorenz(x, 0.5)`,
            `top_share(x, 0.01)`, `theil(x)`, `mean_log_deviation(x)`, `atkinson(x, 0.5)`,
            `poverty_rate(x, 0.6)` and `poverty_gap(x, 0.6)`, of variables or expressions. Each
            takes a domain of its own, as in `median(debt, where=debt > 0)`. Arithmetic combines
            them, and a dict names them. A share of a category is one estimand for each level,
            labelled like `share(region == 'west')`.
        by: Grouping variables or expressions, such as `cut(age, [35, 65])` or `ntile(income, 5)`.
            Each becomes a dim, which a dict names.
        where: A condition. Observations outside it still count in the design.
        covariance: True adds `covariance` between estimands. The names of `by` variables also add
            `covariance_across` their levels; if one varies by year, a unit's years form a cluster.
        cells: "dense" crosses all levels. "observed" keeps those that occur, along one `cell` dim.
        margins: Adds the level "All" to each `by` variable.
        stacked: Adds the estimate from all implicates as one data set, which `pool` then reports.
        design_effect: Adds `srs_variance`, from which `pool` reports design effects.

    Returns:
        A Dataset of `estimate`, `variance`, `df_complete`, `n` and `flag` over the implicate dims,
        the cells and `estimand`. It is lazy if the data are.

    >>> import mixarray as mx, xarray as xr
    >>> data = xr.Dataset({"x": (("implicate", "unit"), [[1.0, 2, 6], [1, 3, 8]])})
    >>> mx.estimate(data, "mean(x)").estimate.values.ravel()
    array([3., 4.])
    """
    data, calls = as_dataset(data), parse_calls(estimands)
    if design is None and "models" in data.attrs:
        warn_of_unused_weight(data)
    is_named = not isinstance(covariance, bool)
    across = across_names(covariance, tuple(grouping_texts(by, data)), cells) if is_named else []
    for name, value in {
        "margins": margins,
        "stacked": stacked,
        "design_effect": design_effect,
    }.items():
        if isinstance(value, str):
            raise MixarrayError(f"{name} must be True or False, not {value!r}.")
    expressions = [text for call in calls for text in call.expressions]
    texts = [*named_texts("by", by, data.variables), where, *expressions]
    if is_ranked := NTILE in str(texts):
        data = with_ntiles(data, by, where, design, expressions)
    categories = [category for call in calls if (category := call.category(data))]
    # A mistake in an estimand is refused before any pass over the data.
    plain = {call: call.estimands(data, {}) for call in calls if not call.category(data)}
    numbered = {text: grouping_variable(text, data) for text in categories}
    sample, found = bind(data, by, where, design, cells, estimands=len(calls), also_number=numbered)
    codes = {codes_name(text): next(iter(each.variables.values())) for text, each in found.items()}
    sample = sample.with_variables(codes) if codes else sample
    if any(map(sample.varies_by_year, across)):
        sample = sample.clustered_by_unit()
    levels = {text: crossing.levels[0] for text, crossing in found.items()}
    wanted = _distinct({call: plain.get(call) or call.estimands(data, levels) for call in calls})
    estimators = [each.estimator for each in wanted]
    jointly = bool(covariance) and sample.plan.has_variance
    if jointly and any(isinstance(each, Arithmetic) for each in estimators):
        estimators = [each.as_arithmetic() for each in wanted]
    if is_ranked and sample.plan.has_variance:
        _warn_of_own_ranks(calls, [*sample.by_texts.values(), where or ""], data)

    samples, groups = sample.with_margins(margins), _groups(sample, estimators, jointly)
    results = []
    for group in groups:
        estimator = together([estimators[k] for k in group])
        results.append(under_design(estimator, samples, jointly, design_effect))
        if stacked:
            _add_stacked(results[-1], estimator, samples)
    tables = [in_order(parts, groups) for parts in zip(*results, strict=True)]

    labels = {ESTIMAND: [e.label for e in wanted], "kind": [e.kind for e in wanted]}
    if any(each.term for each in wanted):
        labels["term"] = [each.term or each.label for each in wanted]
    history = describe_call(
        "estimate",
        {c.label: c.text for c in calls} if any(c.name for c in calls) else [c.text for c in calls],
        by=by,
        where=where,
        design=design,
        covariance=covariance,
        cells=None if cells == "dense" else cells,
        margins=margins,
        stacked=stacked,
        design_effect=design_effect,
    )
    centred = all(t.is_local and not t.additive for each in estimators for t in each.traits)
    result = assemble(samples, tables, labels, history, centred)
    if across and jointly:
        order = np.argsort(groups[0])
        result = with_covariance_across(result, estimator, samples, across, order)
    return with_units(result, units_by_label(plain, data))


def warn_of_unused_weight(data: xr.Dataset) -> None:
    """Whoever is given implicates may not know that they are a weighted sample."""
    models = recorded_models(data.attrs)
    weight = next((model["weight"] for model in models.values() if model.get("weight")), None)
    rule = RULES.get(data.attrs.get("rule", ""))
    # A full release that leaves the weight out is a sample of the population.
    if weight and (weight in data or weight in models or not (rule and rule.fully_synthetic)):
        warn(
            f"These implicates were drawn with the survey weight {weight!r}, but the estimates are "
            f"not weighted. Pass design=mx.Design(weight={weight!r}) (--weight {weight}), or "
            "weight='1' if you mean to describe only the sample."
        )


def _distinct(by_call: Mapping[EstimandText, Sequence[Estimand]]) -> list[Estimand]:
    """Each label once. Two texts can give one estimand, as share(x) and share(x == 1) do."""
    found: dict[str, tuple[EstimandText, Estimand]] = {}
    for call, estimands in by_call.items():
        for each in estimands:
            first, _ = found.get(each.label, (call, each))
            if first is not call and (first.name or call.name):
                raise MixarrayError(f"Two estimands have the name {each.label!r}. Rename one.")
            found[each.label] = call, each
    return [each for _, each in found.values()]


def _groups(sample: Sample, estimators: Sequence[Estimator], jointly: bool) -> list[list[int]]:
    """Which estimands go through the data together: those alike in their class and their dims."""

    if len(estimators) == 1 and not isinstance(estimators[0], Arithmetic):
        return [[0]]

    @functools.cache
    def shape(names: tuple[str, ...]) -> tuple[tuple[str, ...], tuple[str, ...]]:
        own = sample.for_variables(names)
        return own.observation_dims, tuple(own.versions(names))

    def check_same_observations(several: Sequence[Estimator]) -> None:
        parts = [
            p for e in several for p in (e.parts.values() if isinstance(e, Arithmetic) else [e])
        ]
        if len({shape(tuple(each.names))[0] for each in parts}) > 1:
            raise MixarrayError(
                "Some estimands are over units and others over unit-years, so they have no "
                "covariance here. Put 'year' in `by`, or estimate them apart."
            )

    groups: dict[object, list[int]] = {}
    for position, each in enumerate(estimators):
        key: object = shape(tuple(each.names))
        if isinstance(each, Arithmetic):
            check_same_observations([each])
            # A formula needs its parts' covariance, which is kept small.
            key = frozenset(each.names), len(each.parts) > 1
        groups.setdefault((type(each), None if jointly else key), []).append(position)
    if not jointly:
        return list(groups.values())
    check_same_observations(estimators)
    check_joint_size(len(estimators))
    return [[position for group in groups.values() for position in group]]


def _warn_of_own_ranks(calls: Sequence[EstimandText], texts: list[str], data: xr.Dataset) -> None:
    """Within groups of a variable's own ranks, most of its error is that of their limits."""
    for call in (call for each in calls for call in each.calls if call.arguments):
        ranks = [c for text in (*texts, call.where or "") for c in find_calls(text, [NTILE])]
        read = {*parse(call.arguments[0], data.variables).names} if ranks else set()
        for rank in ranks:
            if read & {*parse(rank.arguments[0], data.variables).names}:
                warn(
                    f"The standard error of {call.text} takes the limits of {rank.text} as fixed, "
                    "and is too small for the population's own groups. quantile() and lorenz() "
                    "allow for the limits: the median of the second fifth is quantile(x, 0.3)."
                )
                return


def _add_stacked(tables: list[CellTable], estimator: Estimator, samples: Sequence[Sample]) -> None:
    copies = math.prod(implicate_counts(samples[0].data))
    divisors = xr.Variable(ESTIMAND, [copies if each.additive else 1 for each in estimator.traits])
    found = under_design(estimator, [sample.stacked() for sample in samples])
    for table, stacked in zip(tables, found, strict=True):
        table["stacked_estimate"] = stacked["estimate"] / divisors
