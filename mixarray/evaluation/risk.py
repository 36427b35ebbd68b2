"""`risk`: what an intruder could learn from a release."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real

import numpy as np
import xarray as xr

from mixarray.core.arguments import as_names
from mixarray.core.dims import IMPLICATE_DIMS, UNIT, implicate_counts
from mixarray.core.errors import MixarrayError, listing, warn
from mixarray.core.names import warn_of_added_names
from mixarray.core.provenance import describe_call, keeps_origin, passed_on
from mixarray.core.rules import Rule, stated_rule
from mixarray.core.seeds import Seed, resolve_seed
from mixarray.evaluation import guessing, key_matching
from mixarray.evaluation.binning import OTHER, Bins, unless_default
from mixarray.evaluation.guessing import SYNTHETIC, TRUE
from mixarray.evaluation.intruder import Intruder
from mixarray.evaluation.key_matching import KeyedRecords
from mixarray.evaluation.records import as_release, outer_labels, places, spelled
from mixarray.execution.progress import progress
from mixarray.execution.threads import thread_map
from mixarray.io.read.intake import Data

RELEASE = "release"
MEASURES = {
    "original_uniques": "original records that are unique on the keys",
    "replicated_uniques": "those that are unique in an implicate too, on average",
    "replicated_unique_rate": "share of the original uniques that are unique in an implicate too",
    "key_match_rate": "share of the records whose keys occur in the release",
    "expected_match_rate": "chance that a best match on the keys is the right record",
    "true_match_rate": "share of the records with a single best match, which is right",
    "false_match_rate": "share of the single best matches that are wrong",
    "attribution_probability": "chance that a record with the same keys has the true target",
    "correct_guess_rate": "chance that the commonest target among those records is the true one",
    "disclosure_rate": "share of the records for which all of those have the true target",
    "close_guess_rate": "share of the records for which their median is within the tolerance",
    "mode_success_rate": "chance that a unit's commonest target across implicates is true",
}
_NEED_IDS = ("expected_match_rate", "true_match_rate", "false_match_rate", "mode_success_rate")


@keeps_origin
def risk(
    original: Data,
    synthetic: Data,
    *,
    keys: str | Sequence[str],
    target: str,
    linkage: str | bool = True,
    bins: Bins = 10,
    tolerance: float = 0.05,
    seed: Seed = 0,
) -> xr.DataTree:
    """Measure the risk of disclosure to an intruder who knows the `keys` and wants the `target`.

    The measures are no guarantee of privacy. Another intruder may know more, or reason better.

    For each original record, let c be the number of released records that match its keys best, and
    I be 1 if its own is among them. The expected match rate is mean(I/c), and the true match rate
    is mean(I = c = 1) (Reiter and Mitra 2009). The attribution probability is the mean share of
    the records with its keys that have its target. The node `values` has the distribution of true
    values given synthetic ones and the reverse, and `agreement` the success of guessing by the
    mode across implicates (Kinney 2007, 3.4).

    Args:
        original: A Dataset or DataFrame. If it was imputed, the imputed values count as missing.
        synthetic: Implicates, one data set, or a list of DataFrames.
        keys: Variables or expressions, matched exactly. In a panel, a variable that varies by
            year makes the records unit-years, and `employment[1990]` is one year's value.
        target: The confidential variable.
        linkage: How released records are traced to their units: True by the labels of `unit`, or
            the name of a release's variable that holds the original's labels. With False, or no
            labels in common, the match rates and the success of the mode are NaN.
        bins: How many quantile groups a numeric target with many values is cut into. A dict
            from the target or from keys to such a number, or to edges, cuts those.
        tolerance: The relative error within which a guess at such a target counts as close.
        seed: The seed with which the columns are shuffled for the node `reference`.

    Returns:
        A DataTree. The root holds the measures for all implicates together, and `implicates` for
        each alone. `reference` sets them between those of independently shuffled columns and of a
        copy. `values` and `agreement` hold the tables of true against synthetic values.

    >>> import mixarray as mx, pandas as pd
    >>> original = pd.DataFrame({"age": [30, 30, 41, 52], "ill": [True, False, True, False]})
    >>> copy = mx.risk(original, original, keys="age", target="ill")
    >>> float(copy["true_match_rate"]), float(copy["attribution_probability"])
    (0.5, 0.75)
    """
    call = describe_call(
        "risk",
        keys=keys,
        target=target,
        linkage=None if linkage is True else linkage or 0,  # False would be left out.
        bins=unless_default(bins),
        tolerance=tolerance,
    )
    rng = np.random.default_rng(resolve_seed(seed))
    if not isinstance(tolerance, Real) or not 0 <= tolerance < np.inf:
        raise MixarrayError(f"tolerance is a relative error such as 0.05, not {tolerance!r}.")
    unlabelled = any(
        isinstance(d, xr.Dataset) and UNIT not in d.coords for d in (original, synthetic)
    )
    original, synthetic = as_release(original, "original"), as_release(synthetic, "synthetic")
    key_names, target = _checked_names(keys, target, original)
    rule = stated_rule(synthetic.attrs)
    if unlabelled and linkage is True and original.sizes[UNIT] == synthetic.sizes[UNIT]:
        original, synthetic = (
            d.assign_coords({UNIT: range(d.sizes[UNIT])}) for d in (original, synthetic)
        )
    intruder = Intruder(original, synthetic, key_names, target, linkage, bins)
    if linkage is True:
        _judge_link(intruder, rule)
    stages = {d: n for d, n in intruder.outer_sizes.items() if d in IMPLICATE_DIMS}
    batches = {d: n for d, n in intruder.outer_sizes.items() if d not in stages}
    assessment = _RiskAssessment(intruder, stages, tolerance, rng)
    with progress("Measuring risk", np.prod([*batches.values(), 3])) as advance:
        parts = [assessment.nodes(place, advance) for place in places(batches)]
    labels = outer_labels(intruder.outer_sizes, synthetic, original)
    nodes = {
        name: _over_batches([part[name] for part in parts], batches, labels) for name in parts[0]
    }
    _drop_unused_other(nodes)

    m, n = implicate_counts(synthetic)
    nodes["/"].attrs = passed_on(synthetic.attrs, call) | {
        "m": m,
        "n": n,
        "keys": list(key_names),
        "target": target,
        "tolerance": tolerance,
        "records": "unit-years" if intruder.by_year else "units",
        "paired_by": "ids" if intruder.linked else "keys",
    }
    return xr.DataTree.from_dict(nodes)


def _judge_link(intruder: Intruder, rule: Rule | None) -> None:
    """Labels can coincide without standing for the same units, as 0, 1, 2, … do."""
    first = dict.fromkeys(intruder.outer_sizes, 0)
    if intruder.linked and intruder.numbered(first).is_related(first):
        return
    remedy = "name the variable that holds the original's ids with linkage= (--linkage)"
    if rule and rule.fully_synthetic:
        intruder.linked = False
    elif intruder.linked:
        warn(
            "Records with the same unit label agree no more often than by chance. If the labels "
            "do not stand for the same units, the match rates and the success of the mode "
            f"understate the risk: {remedy}."
        )
    else:
        warn(
            "The release shares no unit labels with the original, so the match rates and the "
            "success of the mode are NaN. Measure it before its ids are replaced, or "
            f"{remedy}. linkage=False accepts this."
        )


def _checked_names(
    keys: str | Sequence[str], target: str, original: xr.Dataset
) -> tuple[tuple[str, ...], str]:
    names = tuple(dict.fromkeys(spelled(key, original) for key in as_names("keys", keys)))
    targets = [spelled(name, original) for name in as_names("target", target)]
    warn_of_added_names("keys", names, original.variables)
    if not names:
        raise MixarrayError("keys is empty. Name what an intruder knows, such as ['age', 'sex'].")
    if len(targets) != 1:
        raise MixarrayError(
            f"target must be one variable, not {listing(targets) or 'none'}. Call risk for each."
        )
    if targets[0] in names:
        raise MixarrayError(f"The target {targets[0]!r} is among the keys. Take it out of them.")
    return names, targets[0]


@dataclass
class _RiskAssessment:
    intruder: Intruder
    stages: Mapping[Hashable, int]
    tolerance: float
    rng: np.random.Generator

    def measures(self, truth: KeyedRecords, files: Sequence[KeyedRecords]) -> dict[str, float]:
        found = key_matching.uniques(truth, files) | key_matching.attribution(
            truth, files, self.tolerance
        )
        if not self.intruder.linked:
            return found | dict.fromkeys(_NEED_IDS, np.nan)
        return found | key_matching.match_rates(truth, files) | guessing.mode_success(truth, files)

    def nodes(
        self, batch: Mapping[Hashable, int], advance: Callable[[], None]
    ) -> dict[str, xr.Dataset]:
        known = self.intruder.numbered(batch)
        truth = known.truth
        files = [known.file({**batch, **place}) for place in places(self.stages)]
        advance()
        shuffled = [known.shuffled(self.rng) for _ in files]
        releases = [shuffled, files, [truth], *([file] for file in files if self.stages)]
        found = thread_map(lambda release: self.measures(truth, release), releases)
        advance()
        names = np.array(self.intruder.binning.labels[:-1], object)
        values = {TRUE: names, SYNTHETIC: names}
        tables = guessing.value_tables(truth, files, len(names), self.intruder.linked)
        nodes = {
            "/": _dataset(found[1:2], {}),
            "reference": _dataset(found[:3], {RELEASE: 3}).assign_coords(
                {RELEASE: np.array(["shuffled", "release", "copy"], object)}
            ),
            "values": tables.assign_coords(values),
        }
        if self.stages:
            nodes["implicates"] = _dataset(found[3:], self.stages)
        if self.intruder.linked:
            tables = guessing.agreement_tables(truth, files, len(names))
            nodes["agreement"] = tables.assign_coords(values)
        advance()
        return nodes


def _dataset(rows: Sequence[Mapping[str, float]], sizes: Mapping[Hashable, int]) -> xr.Dataset:
    measures = {}
    for name in (name for name in MEASURES if name in rows[0]):
        values = np.reshape([row[name] for row in rows], tuple(sizes.values()))
        measures[name] = xr.Variable(sizes, values, {"long_name": MEASURES[name]})
    return xr.Dataset(measures)


def _over_batches(
    parts: Sequence[xr.Dataset],
    batches: Mapping[Hashable, int],
    labels: Mapping[Hashable, xr.Variable],
) -> xr.Dataset:
    variables = {
        name: (
            (*batches, *first.dims),
            np.reshape([part[name].values for part in parts], (*batches.values(), *first.shape)),
            first.attrs,
        )
        for name, first in parts[0].data_vars.items()
    }
    joined = xr.Dataset(variables, parts[0].coords)
    return joined.assign_coords({dim: each for dim, each in labels.items() if dim in joined.dims})


def _drop_unused_other(nodes: dict[str, xr.Dataset]) -> None:
    values = nodes["values"]
    as_true = values["synthetic_given_true"].sel({TRUE: OTHER}).notnull().any()
    as_synthetic = values["true_given_synthetic"].sel({SYNTHETIC: OTHER}).notnull().any()
    if not (as_true or as_synthetic):
        for name in {"values", "agreement"} & {*nodes}:
            nodes[name] = nodes[name].isel({TRUE: slice(-1), SYNTHETIC: slice(-1)})
