"""`mx.synthesize`: partially and fully synthetic data."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import xarray as xr

from mixarray.core.arguments import check_count
from mixarray.core.dims import PRESENT, UNIT, YEAR
from mixarray.core.errors import MixarrayError, listing
from mixarray.core.provenance import describe_call, passed_on
from mixarray.core.seeds import Seed
from mixarray.imputation.engine.job_results import (
    JobOutput,
    descriptive,
    outputs_of,
    with_implicates,
)
from mixarray.imputation.engine.job_runner import JobRunner, job_seed
from mixarray.imputation.engine.partitioning import partition_of
from mixarray.imputation.engine.sequential_synthesis import SynthesisJob
from mixarray.imputation.models import Bootstrap, Logistic
from mixarray.imputation.planning import carried_relations
from mixarray.imputation.planning.cluster_ids import warn_of_slips
from mixarray.imputation.planning.determined_variables import warn_if_determined
from mixarray.imputation.planning.edit_rules import warn_of_breaches
from mixarray.imputation.planning.model_choice import is_free_text
from mixarray.imputation.planning.release_protection import ReleaseProtection, TopCodes
from mixarray.imputation.planning.resulting_rule import (
    full_synthesis_rule,
    implicates_per_nest,
    resulting_rule,
)
from mixarray.imputation.planning.sampling_frame import frame_levels, frame_variables
from mixarray.imputation.planning.sequence_planner import SequencePlanner
from mixarray.imputation.planning.shared_arguments import (
    Blocks,
    Condition,
    Constraints,
    Expressions,
    Method,
    Methods,
    Names,
    NamesByVariable,
    SharedArguments,
)
from mixarray.imputation.planning.source_data import SourceData
from mixarray.imputation.planning.specification import OTHERS, Specification
from mixarray.imputation.planning.survey_weights import check_weight
from mixarray.imputation.planning.synthesis_design import (
    check_design,
    drawn_variables,
    with_population_weights,
)
from mixarray.imputation.planning.variable_coding import VariableCoding
from mixarray.io.read.intake import Data

GIVEN_MASK = "a given mask holds"
_LEAST_REPLACED = 3


def synthesize(
    data: Data,
    variables: Names | Mapping[str, Method],
    m: int = 5,
    *,
    by: NamesByVariable = None,
    where: Condition | None = None,
    seed: Seed = None,
    methods: Methods = None,
    predictors: NamesByVariable = None,
    ignore: Names = None,
    derived: Expressions = None,
    only_if: Expressions = None,
    frame: Data | None = None,
    size: int | None = None,
    second_stage: Names = None,
    n: int | None = None,
    population: bool = False,
    top_code: TopCodes = None,
    smooth: Names = None,
    remove_uniques: Names | bool = False,
    weight: str | None = None,
    cluster: Names = None,
    constraints: Constraints = None,
    joint: Blocks = None,
) -> xr.Dataset:
    """Replace `variables` by m draws from their posterior predictive distribution.

    They are drawn in the order given, each from p(yₖ | X, y₁, …, yₖ₋₁) fitted to the real data,
    where X is the variables that are kept (Kinney 2007, 3.1). Whether a value is absent is drawn
    as well. A warning names each variable that the kept ones determine, or whose draws lie too
    near its real values. Only "pmm", "cart" and "bootstrap" copy a number that fewer than
    five units share.

    Args:
        data: A DataFrame or Dataset. Implicates become the nests of the result.
        variables: A list, or {variable: method} with None for the default method.
        m: The number of implicates, or of nests if there is a second stage.
        where: A condition or mask. Only its units are replaced, by models fitted to them.
        derived, only_if: As in `impute`. Those that made the data still apply, unless the
            variable is named here. None as its expression sets the earlier one aside.
        frame: For full synthesis, the population that each implicate's new units are sampled from.
            The result holds its variables and the synthesized ones, and no others.
        size: For full synthesis, the number of new units; by default as many as in the data.
        second_stage: Those of the variables to draw again within each nest.
        top_code: {variable: the largest value to release, or (smallest, largest)}. It biases means
            and slopes, and a warning says so.
        smooth: Drawn numbers to move by a little noise, so that none stays a donor's value.
        remove_uniques: Take out each record that is unique on these variables and equals a unique
            real one; True for all that the models use. It biases totals, and a warning says so.
        weight: As in `impute`. If it is synthesized, it is drawn first. If a full release lacks it,
            the new units are a sample of the population that needs no weights.
        constraints: As in `impute`. Those that made the data still apply, unless it is `[]`.
        by, seed, methods, predictors, ignore, n, population, cluster, joint: As in `impute`.

    Returns:
        Implicates under the rule `partial` or `full`, or its two-stage or population form. The rule
        is `missing_partial` for imputed data. Full synthesis has `simple` without parameter draws,
        and else `frameless` if it has no frame, weight or cluster.
        The result holds no fitted model, donor pool or seed.

    >>> import numpy as np
    >>> import pandas as pd
    >>> import mixarray as mx
    >>> rng = np.random.default_rng(1)
    >>> firms = pd.DataFrame({"age": rng.integers(1, 30, 200), "sales": rng.lognormal(size=200)})
    >>> release = mx.synthesize(firms, ["sales"], seed=1)
    >>> release.attrs["rule"], bool(np.isin(release.sales, firms.sales).any())
    ('partial', False)
    """
    arguments = SharedArguments.among(locals())
    check_count("m", m)
    streams = job_seed(seed, "synthesize")
    source = SourceData.of(data)
    full = frame is not None or size is not None
    later = source.checked("second_stage", second_stage)
    targets = _targets(source, variables, later)
    if isinstance(variables, Mapping):
        if methods is not None:
            raise MixarrayError("Give the methods in `variables` or in `methods`, not in both.")
        arguments = replace(arguments, methods=_named_methods(source, variables))
    rule = resulting_rule(source.data, "full" if full else "partial", bool(later), population)
    n = implicates_per_nest(bool(later), n)
    arguments, targets = carried_relations.for_synthesis(source, arguments, targets, full)
    if later and set(later).isdisjoint(targets):
        raise MixarrayError(
            f"second_stage names {listing(later)}, which is derived. Name its inputs."
        )
    spec = Specification(source, arguments)
    targets = drawn_variables(
        spec, targets, list(variables) if isinstance(variables, Mapping) else variables, later, full
    )
    _check_arguments(spec, targets, full, where)
    known = frame_variables(source, frame, spec, targets) if full else {}
    released, targets = targets, with_population_weights(spec, targets, known) if full else targets
    if full:
        size = source.data.sizes[UNIT] if size is None else size
        check_count("size", size)
    replaced, condition = source.present, None
    if where is not None:
        chosen = source.mask("where", where)
        condition = where if isinstance(where, str) else GIVEN_MASK
        replaced = chosen if replaced is None else source.over_units(chosen & replaced)

    def is_known(name: str, target: str) -> bool:
        if name in spec.derived and not (name in known or name in targets):
            return all(is_known(each, target) for each in spec.derived[name].names)
        if name in targets:
            return targets.index(name) < targets.index(target)
        return not full or name in known or name in source.year_dim

    more_levels = spec.texts_derived() | frame_levels(known)
    protection = ReleaseProtection.of(source, top_code, smooth, remove_uniques)
    readings = spec.readings(targets, protection.keys or ())
    codings, observed_units = source.summarize(readings, replaced, more_levels, spec.clusters)
    check_weight(spec, codings)
    check_design(spec, codings, targets, replaced, known if frame is not None else None)
    carried_relations.warn_of_dropped_design(spec)
    warn_of_breaches(spec.comparisons, source.data)
    _check_values(spec, codings, targets, condition)
    for name in targets:
        warn_of_slips(name, codings[name].slips)
    # Partial synthesis of a sample needs no parameter draws (Reiter and Kinney 2012).
    draws = full or rule.population
    sequence = SequencePlanner(
        spec,
        codings,
        targets,
        synthetic=True,
        is_known=is_known,
        within_range=frame is None,
        parameter_draws=draws,
    ).plan(later)
    if not full and all(isinstance(step.model, Bootstrap) for step in sequence.steps):
        raise MixarrayError(
            "The Bayesian bootstrap alone cannot make partially synthetic data, because no "
            "synthetic population is formed (Abowd 2005, 5.2.4). Use a model such as normal or "
            "cart, or synthesize fully with frame= or size=."
        )

    determined: set[str] = set()
    if full:
        is_simple_sample = frame is None and spec.weight is None and not spec.clusters
        rule = full_synthesis_rule(rule, [step.model for step in sequence.steps], is_simple_sample)
    else:
        determined = warn_if_determined(
            source, targets, {*sequence.dtypes, *spec.clusters}, replaced, observed_units
        )
    if draws and "simple" not in rule.stages:
        gap_model = Logistic(prior_scale=1.0)
    else:
        gap_model = Logistic(parameter_draws=False)
    outputs = {
        name: JobOutput(each.dtype, YEAR in each.dims, False) for name, each in known.items()
    }
    protection.prepare(sequence, {*known, *sequence.dtypes} if full else None)
    if protection.removes:
        outputs[PRESENT] = JobOutput(np.dtype(bool), False, False)
    if full:
        outputs |= dict.fromkeys(spec.clusters, JobOutput(np.dtype(np.int64), False, False))
    outputs |= outputs_of(sequence)
    for name in set(targets) - set(released):
        del outputs[name], sequence.descriptions[name]
    # Whether a record is unique cannot be told from a part of the data.
    in_parts = not full and not protection.removes
    drawn, _ = JobRunner(
        SynthesisJob(sequence, n or 1, size, gap_model, frozenset(determined), protection),
        source,
        {
            "values": {name: source.variable(name) for name in codings},
            "frame": known,
            "clusters": spec.cluster_inputs(),
            "eligible": {} if replaced is None else {UNIT: replaced},
        },
        outputs,
        size or source.data.sizes[UNIT],
        m,
        n,
        streams,
        partition_of(source, sequence, observed_units, spec.clusters) if in_parts else None,
    ).result("Synthesizing")
    left = drawn.pop(PRESENT, None)
    for name, variable in drawn.items():
        # New clusters are numbered, so the labels of the real ones do not apply.
        variable.attrs = {} if name in spec.clusters else descriptive(source.data[name].attrs)

    attrs = passed_on(
        source.data.attrs, describe_call("synthesize", released, m=int(m), n=n, size=size)
    )
    attrs["rule"] = rule.name
    attrs["models"] = sequence.described(source.data.attrs, condition)
    attrs |= carried_relations.relations_attribute(spec, sequence.dtypes)
    kept = source.data
    if size is not None:
        attrs["size_ratio"] = size / source.data.sizes[UNIT]
        kept = kept.drop_dims(UNIT).drop_vars(kept.data_vars, errors="ignore")
        drawn = {str(name): drawn[name] for name in source.data.variables if name in drawn}
    if left is not None:
        kept = kept.assign_coords(
            {PRESENT: left if source.present is None else left & source.present}
        )
    return with_implicates(kept, m, n).assign(drawn).drop_attrs(deep=False).assign_attrs(attrs)


def _targets(
    source: SourceData, variables: Names | Mapping[str, Method], later: Sequence[str]
) -> list[str]:
    names = source.checked(
        "variables", list(variables) if isinstance(variables, Mapping) else variables
    )
    if not names or UNIT in names:
        raise MixarrayError("Name the variables to synthesize, such as ['income', 'age'].")
    if strange := [name for name in later if name not in names]:
        raise MixarrayError(f"second_stage names {listing(strange)}. Add it to the variables too.")
    if len(later) == len(names):
        raise MixarrayError("second_stage has every variable. Leave some for the first stage.")
    return sorted(names, key=lambda name: name in later)


def _named_methods(source: SourceData, variables: Mapping[str, Method]) -> dict[str, Method]:
    """The methods that are not None. A None stays where it exempts a variable from a pattern."""
    named = set(source.matching(key for key, method in variables.items() if method is not None))
    return {k: v for k, v in variables.items() if named.intersection(source.matching([k]))}


def _check_arguments(
    spec: Specification, targets: Sequence[str], full: bool, where: Condition | None
) -> None:
    if clash := [name for name in targets if name in spec.derived or name in spec.ignored]:
        raise MixarrayError(
            f"{listing(clash)} cannot both be synthesized and be derived or ignored. Choose one."
        )
    for argument in ("methods", "only_if"):
        if kept := [name for name in getattr(spec, argument) if name not in (*targets, OTHERS)]:
            raise MixarrayError(
                f"{argument} names {listing(kept)}, which is kept as it is. "
                "Add it to the variables."
            )
    if full and where is not None:
        raise MixarrayError(
            "Full synthesis makes new units, so `where` has none to choose. Leave out where=, or "
            "frame= and size=."
        )
    if full and spec.source.present is not None:
        raise MixarrayError(
            "Full synthesis needs every unit in every year, and these data lack some. Synthesize "
            "all their variables partially, without frame= and size=."
        )


def _check_values(
    spec: Specification,
    codings: Mapping[str, VariableCoding],
    targets: Sequence[str],
    where: str | None,
) -> None:
    for name in targets:
        if (count := codings[name].summary.observed) < _LEAST_REPLACED:
            raise MixarrayError(
                f"{name!r} has {count} observed values{f' where {where}' if where else ''}, which "
                f"is too few to model. {'Widen the condition' if where else 'Leave it out'}."
            )
        if spec.methods.get(name) is None and is_free_text(codings[name]):
            raise MixarrayError(
                f"{name!r} has {codings[name].variable.levels:,} different values, and any draw "
                "would copy real ones. Drop it from the data, coarsen it, or give it a method."
            )
