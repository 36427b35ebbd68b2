"""What a weight, clusters and joint blocks ask of a synthesis."""

from collections.abc import Collection, Mapping, Sequence

import numpy as np
import xarray as xr

from mixarray.core.arguments import as_names
from mixarray.core.dims import UNIT, YEAR
from mixarray.core.errors import MixarrayError, listing
from mixarray.core.names import find_name
from mixarray.imputation.models.population_weights import PopulationWeights
from mixarray.imputation.planning.cluster_ids import is_constant_within
from mixarray.imputation.planning.shared_arguments import Names
from mixarray.imputation.planning.specification import Specification
from mixarray.imputation.planning.variable_coding import VariableCoding


def drawn_variables(
    spec: Specification, targets: Sequence[str], given: Names, later: Collection[str], full: bool
) -> list[str]:
    """The targets without the ids that a pattern took in, and with the weight first."""
    named = [n for n in as_names("variables", given) if find_name(n, spec.clusters)]
    if named and not full:
        raise MixarrayError(
            f"{listing(named)} is an id of `cluster`, which partial synthesis keeps. Leave it out "
            "of the variables, or draw who is linked to whom with mx.impute_links."
        )
    if full and len(spec.clusters) > 1:
        raise MixarrayError(
            "Full synthesis makes new clusters of one id, and cannot make the links between "
            "several. Name one id in cluster, or synthesize partially, without frame= and size=."
        )
    targets = [name for name in targets if name not in spec.clusters]
    if not targets:
        raise MixarrayError("Name the variables to synthesize, besides the ids of `cluster`.")
    if kept := [name for block in spec.joint for name in block if name not in targets]:
        raise MixarrayError(
            f"joint names {listing(kept)}, which is kept as it is. Add it to the variables."
        )
    # A weight that is drawn after the variables follows them too loosely to keep their totals.
    is_free = spec.weight not in spec.needs
    return sorted(targets, key=lambda name: (name in later, not is_free or name != spec.weight))


def with_population_weights(
    spec: Specification, targets: Sequence[str], known: Collection[str]
) -> list[str]:
    """The targets, after a weight that new units need for their draws but are not released with."""
    if spec.weight is None or spec.weight in targets or spec.weight in known:
        return list(targets)
    spec.methods[spec.weight] = PopulationWeights()
    return [spec.weight, *targets]


def check_design(
    spec: Specification,
    codings: Mapping[str, VariableCoding],
    targets: Sequence[str],
    replaced: xr.Variable | None,
    frame: Mapping[str, xr.Variable] | None,
) -> None:
    for name in spec.clusters:
        if frame is not None and (name not in frame or frame[name].dims != (UNIT,)):
            raise MixarrayError(
                f"New clusters are sampled from those of the frame, which needs one {name!r} for "
                "each unit. Add it to the frame, or leave out cluster."
            )
    for name in targets:
        if replaced is None or not (owners := codings[name].owners):
            continue
        mask = replaced.any(YEAR) if YEAR in replaced.dims else replaced
        masks = np.asarray(mask.transpose(..., UNIT)).reshape(-1, mask.sizes[UNIT])
        if not all(is_constant_within(each, spec.clusters[owners[0]]) for each in masks):
            raise MixarrayError(
                f"{name!r} belongs to the clusters of {owners[0]!r}, and `where` chooses only some "
                "records of a cluster. Choose whole clusters, or synthesize it in another call."
            )
