"""The options of a release that change its draws afterwards, checked and put into one form."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import TypeAlias

import numpy as np

from mixarray.core.arguments import as_list
from mixarray.core.errors import MixarrayError, listing
from mixarray.imputation.planning.model_sequence import ModelSequence
from mixarray.imputation.planning.shared_arguments import Names
from mixarray.imputation.planning.source_data import SourceData
from mixarray.imputation.planning.variable_coding import with_gaps

# The largest value to release, or the smallest and the largest, with None for no limit.
TopCodes: TypeAlias = Mapping[str, float | Sequence[float | None]] | None


@dataclass(frozen=True)
class ReleaseProtection:
    limits: Mapping[str, tuple[float, float]]
    smoothed: Sequence[str]
    keys: Sequence[str] | None
    """The variables on which a record may not repeat a unique real one; None for all modelled."""

    @classmethod
    def of(
        cls, source: SourceData, top_code: TopCodes, smooth: Names, remove_uniques: Names | bool
    ) -> "ReleaseProtection":
        if not isinstance(top_code, Mapping | None):
            raise MixarrayError(
                f"top_code maps variables to limits, as in {{'income': 90000}}, not {top_code!r}."
            )
        limits = {
            name: _limits(name, limit)
            for given, limit in (top_code or {}).items()
            for name in source.checked("top_code", given)
        }
        keys: list[str] | None = None if remove_uniques else []
        if not isinstance(remove_uniques, bool):
            keys = source.checked("remove_uniques", remove_uniques)
        return cls(limits, source.checked("smooth", smooth), keys)

    @property
    def removes(self) -> bool:
        return self.keys is None or bool(self.keys)

    def prepare(self, sequence: ModelSequence, released: Collection[str] | None) -> None:
        """Check the options against the models, and enter them in the models' descriptions.

        `released` holds the variables of a fully synthetic release.
        """
        columns = sequence.columns
        drawn = {columns.labels[step.column][0] for step in sequence.steps}
        for argument, names in (("top_code", self.limits), ("smooth", self.smoothed)):
            for name in names:
                if name not in drawn:
                    raise MixarrayError(
                        f"{argument} names {name!r}, which is not drawn. Add it to the variables, "
                        "or change it in the data first. A derived variable follows its inputs."
                    )
                coding = columns.codings[name]
                if coding.levels is not None or (coding.tick is not None and name in self.limits):
                    raise MixarrayError(
                        f"{argument} takes numbers, and {name!r} is drawn as categories or dates. "
                        "Leave it out, and join its rare values in the data first."
                    )
        tied = {step.column for step in sequence.steps if step.owner is not None}
        tied.update(*(rule.inputs for rule in sequence.rules))
        if fixed := [name for name in self.smoothed if tied.intersection(columns.of(name))]:
            raise MixarrayError(
                f"Noise in {listing(fixed)} would break a constraint, or vary within a cluster. "
                "Leave it out of smooth, and give it a method that copies no donors."
            )
        if released is not None and (absent := [k for k in self.keys or () if k not in released]):
            raise MixarrayError(
                f"remove_uniques names {listing(absent)}, which a fully synthetic release does "
                "not hold. Add it to the variables or to the frame."
            )
        for name, limits in self.limits.items():
            if columns.codings[name].summary.integer and np.any(np.floor(limits) != limits):
                raise MixarrayError(f"{name!r} has whole values, so give it a whole top_code.")
            sequence.descriptions[name]["top_code"] = [
                each if np.isfinite(each) else None for each in limits
            ]
        for name in self.smoothed:
            sequence.descriptions[name]["smooth"] = True
        if self.removes:
            for name, dtype in sequence.dtypes.items():
                sequence.dtypes[name] = with_gaps(dtype)
                sequence.descriptions[name]["remove_uniques"] = self.keys or True


def _limits(name: str, given: object) -> tuple[float, float]:
    pair = as_list(given if isinstance(given, list | tuple) else [None, given])
    if len(pair) == 2 and all(isinstance(each, Real | None) for each in pair):
        low = -np.inf if pair[0] is None else float(pair[0])
        high = np.inf if pair[1] is None else float(pair[1])
        if low < high:
            return low, high
    raise MixarrayError(
        f"top_code of {name!r} is the largest value to release, or the smallest and the largest, "
        f"as in (0, 90000). It cannot be {given!r}."
    )
