"""`mx.impute`: multiple imputation by sequential regression."""

from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr

from mixarray.core.arguments import check_count
from mixarray.core.categories import is_missing
from mixarray.core.dims import NEST, UNIT
from mixarray.core.errors import MixarrayError, listing, warn
from mixarray.core.provenance import describe_call, passed_on
from mixarray.core.seeds import Seed
from mixarray.imputation.chain_traces import TRACES, traces, traces_text
from mixarray.imputation.engine.chained_equations import ImputationJob
from mixarray.imputation.engine.job_results import outputs_of, with_implicates
from mixarray.imputation.engine.job_runner import JobRunner, job_seed
from mixarray.imputation.engine.partitioning import partition_of
from mixarray.imputation.planning import carried_relations
from mixarray.imputation.planning.cluster_ids import warn_of_slips
from mixarray.imputation.planning.edit_rules import warn_of_breaches
from mixarray.imputation.planning.model_choice import is_free_text
from mixarray.imputation.planning.resulting_rule import (
    implicates_per_nest,
    resulting_rule,
    warn_of_improper_imputation,
)
from mixarray.imputation.planning.rule_planning import in_sums, total_depth, warn_of_loose_totals
from mixarray.imputation.planning.sequence_planner import SequencePlanner
from mixarray.imputation.planning.shared_arguments import (
    Blocks,
    Condition,
    Constraints,
    Expressions,
    Methods,
    Names,
    NamesByVariable,
    SharedArguments,
    Shifts,
)
from mixarray.imputation.planning.source_data import SourceData
from mixarray.imputation.planning.specification import OTHERS, Specification
from mixarray.imputation.planning.survey_weights import check_weight
from mixarray.imputation.planning.variable_coding import VariableCoding
from mixarray.io.read.intake import Data

# Short runs make R-hat noisy: with the defaults, chance alone passes 1.1 for one variable in six.
_WORRYING_RHAT = 2.0
_FEW_OBSERVED = 3


def impute(
    data: Data,
    m: int = 5,
    *,
    methods: Methods = None,
    by: NamesByVariable = None,
    iterations: int = 10,
    seed: Seed = None,
    predictors: NamesByVariable = None,
    ignore: Names = None,
    derived: Expressions = None,
    only_if: Expressions = None,
    second_stage: Names | Mapping[str, Condition] = None,
    n: int | None = None,
    population: bool = False,
    weight: str | None = None,
    cluster: Names = None,
    constraints: Constraints = None,
    joint: Blocks = None,
    shift: Shifts = None,
) -> xr.Dataset:
    """Fill the missing values m times, by sequential regression (Abowd 2005, 5.3.1).

    Each implicate is the end of its own chain. The chain starts from a Bayesian bootstrap, and then
    draws each variable from p(Yⱼ | all the others) in turn. Observed values never change.

    Args:
        data: A DataFrame or Dataset with gaps. Implicates become the nests of the result.
        m: The number of implicates, or of nests if there is a second stage.
        methods: One method for every variable that it suits, or {variable: method}. A method is a
            name such as "pmm", a model such as `mx.imputation.Normal(kde=True)`, or None to leave
            the variable as it is. The defaults follow the variable's type.
        by: The grouping variables from coarse to fine, as a list or as {variable: list}.
        iterations: How often each chain draws every variable.
        seed: The same seed gives the same draws, whatever the threads, workers or chunks.
        predictors: The conditioning variables, given like `by`. By default they are all others.
        ignore: Variables to pass through, neither imputed nor used.
        derived: {variable: expression}, to be computed from the imputed values.
        only_if: {variable: condition}, a skip pattern.
        second_stage: Variables, or {variable: condition} for some of their cells, to impute
            again within each nest.
        n: The number of implicates in each nest, 2 by default.
        population: Whether the data are a census, so that the rule has no sampling variance.
        weight: The survey weight. It predicts every variable, and the units are divided by it into
            classes that each have their own fit.
        cluster: The id of each record's cluster, or several ids, nested or crossed. A variable
            that is constant in the clusters is drawn once for each; others get random intercepts.
        constraints: Conditions that every drawn record must meet, such as "debt <= assets" or
            "wages + other == income". Observed records that break one are reported and kept.
        joint: Blocks of numeric variables whose normal scores are drawn as multivariate normal.
        shift: {variable: number or expression} to add to its imputed values, or to the log odds of
            a binary one, to see how much a result leans on the values being missing at random.

    Returns:
        Implicates under the rule `missing`, or `nested` with two stages. They are lazy if the data
        are. They record `derived`, `only_if` and `constraints` for a later `synthesize`, and the
        chains for `mx.imputation.traces`.

    >>> import pandas as pd
    >>> import mixarray as mx
    >>> survey = pd.DataFrame({"age": [23, 35, 41, None, 58], "pay": [9, 14, None, 17, 21]})
    >>> filled = mx.impute(survey, m=3, seed=1)
    >>> filled.pay.dims, filled.attrs["rule"], int(filled.pay.isnull().sum())
    (('implicate', 'unit'), 'missing', 0)
    """
    arguments = SharedArguments.among(locals())
    check_count("m", m)
    check_count("iterations", iterations)
    streams = job_seed(seed, "impute")
    source = SourceData.of(data)
    spec = Specification(source, carried_relations.for_imputation(source, arguments), shift)
    stages = _second_stage_cells(source, second_stage)
    rule = resulting_rule(source.data, "impute", bool(stages), population)
    n = implicates_per_nest(bool(stages), n)
    candidates = [
        name
        for name in source.names
        if name not in spec.ignored and name not in spec.derived
        if spec.methods.get(name, spec.methods.get(OTHERS, True)) is not None
        or any(name in block for block in spec.joint)
    ]
    readings = spec.readings(candidates)
    codings, observed_units = source.summarize(
        readings, source.present, spec.texts_derived(), spec.clusters
    )
    check_weight(spec, codings)
    carried_relations.warn_of_dropped_design(spec)
    warn_of_breaches(spec.comparisons, source.data)
    targets = _targets(spec, codings, candidates)
    warn_of_loose_totals(spec, targets)
    for name in targets:
        warn_of_slips(name, codings[name].slips)
    for argument, names in (("second_stage", stages), ("shift", spec.shift)):
        if idle := [name for name in names if name not in targets]:
            raise MixarrayError(
                f"{argument} names {listing(idle)}, which has nothing to impute. Leave it out."
            )
    sequence = SequencePlanner(
        spec, codings, targets, synthetic=False, is_known=lambda *_: True
    ).plan(stages)
    warn_of_improper_imputation(
        {sequence.columns.coding(step.column).name: step.model for step in sequence.steps}
    )

    call = describe_call("impute", m=int(m), n=n, iterations=int(iterations))
    attrs = passed_on(source.data.attrs, call) | {"rule": rule.name}
    attrs["models"] = sequence.described(source.data.attrs)
    attrs |= carried_relations.relations_attribute(spec, sequence.dtypes)
    result = with_implicates(source.data, m, n).drop_attrs(deep=False).assign_attrs(attrs)
    if not targets:
        return result
    variables, sums = JobRunner(
        ImputationJob(sequence, iterations, n or 1),
        source,
        {
            "values": {name: source.variable(name) for name in codings},
            "eligible": {} if source.present is None else {UNIT: source.present},
            "second_stage": stages,
            "given": spec.given,
            "clusters": spec.cluster_inputs(),
        },
        outputs_of(sequence),
        source.data.sizes[UNIT],
        m,
        n,
        streams,
        partition_of(source, sequence, observed_units, spec.clusters),
    ).result("Imputing")
    for name, variable in variables.items():
        variable.attrs = dict(codings[name].attrs)
    result = result.assign(variables)
    if sums is not None:
        centres = [codings[name].summary.mean for name in targets]
        result.attrs[TRACES] = traces_text(sums, targets, centres, source.outer)
        if m >= 3 and iterations >= 10 and set(source.outer) <= {NEST}:
            _warn_if_unsettled(result, sums)
    return result


def _second_stage_cells(
    source: SourceData, chosen: Names | Mapping[str, Condition]
) -> dict[str, xr.Variable]:
    if not isinstance(chosen, Mapping):
        chosen = dict.fromkeys(source.checked("second_stage", chosen), True)
    return {
        name: source.mask("second_stage", condition)
        for key, condition in chosen.items()
        for name in source.checked("second_stage", [key])
    }


def _targets(
    spec: Specification, codings: Mapping[str, VariableCoding], names: Sequence[str]
) -> list[str]:
    """The variables to impute: the least missing first, but after those that they depend on."""
    names = [name for name in names if codings[name].summary.missing]
    if empty := [name for name in names if not codings[name].summary.observed]:
        raise MixarrayError(
            f"Every value of {listing(empty)} is missing, so nothing can be learned about it. "
            "Drop it, or name it in `ignore`."
        )
    if texts := [n for n in names if n not in spec.methods and is_free_text(codings[n])]:
        warn(
            f"{listing(texts)} has too many different values to be taken for categories, and is "
            "not imputed. Give it a method to impute it, or name it in `ignore`."
        )
    names = [name for name in names if name not in texts]
    if few := [name for name in names if codings[name].summary.observed < _FEW_OBSERVED]:
        warn(
            f"{listing(few)} has under {_FEW_OBSERVED} observed values, so its imputations cannot "
            "show how uncertain it is. Drop it, or name it in `ignore`."
        )
    names = [name for name in names if not _only_skipped(spec, name, names)]
    summed = in_sums(spec)

    def place(name: str) -> tuple[float, ...]:
        summary = codings[name].summary
        # The last part of a sum takes up the others' errors, which matter least to the largest.
        size = summary.sd if name in summed else 0
        return len(spec.sources(name)), total_depth(spec, name), size, summary.missing

    return sorted(names, key=place)


def _only_skipped(spec: Specification, name: str, incomplete: Sequence[str]) -> bool:
    """Whether the variable's gaps are exactly its skips, so that it stays as it is."""
    if name not in spec.only_if or spec.sources(name) & set(incomplete):
        return False
    source = spec.source
    gaps = xr.apply_ufunc(
        is_missing, source.variable(name), dask="parallelized", output_dtypes=[bool]
    )
    return bool((gaps != source.mask("only_if", spec.only_if[name].text)).all().values)


def _warn_if_unsettled(result: xr.Dataset, sums: np.ndarray) -> None:
    rhat = traces(result)["rhat_mean"]
    worst = rhat.values.reshape(-1, rhat.sizes["variable"]).min(0)
    # A handful of imputed categories can stay put by chance.
    enough = sums[..., 0].reshape(-1, len(worst)).min(0) >= 10
    if len(names := rhat["variable"].values[(worst > _WORRYING_RHAT) & enough]):
        warn(
            f"The chains have not settled: R-hat is above {_WORRYING_RHAT:g} for {listing(names)}. "
            "Raise `iterations`. If a variable is computed from others, declare it in `derived`; "
            "if a predictor repeats it, leave that out. mx.imputation.traces shows the chains."
        )
