"""The data of a selection: its observations, its cells, and what its implicates stand for."""

import math
from collections.abc import Hashable, Iterable, Mapping, Sequence

import numpy as np
import xarray as xr

from mixarray.core.dims import IMPLICATE_DIMS, implicate_counts
from mixarray.core.errors import MixarrayError, warn
from mixarray.core.flags import FLAG_DTYPE, Flag, flag_attrs, summarize_flags
from mixarray.core.provenance import passed_on
from mixarray.core.rules import Rule, resolve_rule, stated_rule
from mixarray.estimation.sample.cells import coordinates
from mixarray.estimation.sample.sample import Sample


class SelectionCells:
    """The separate selections of one call: one for each batch member and subgroup.

    They lie along one flat axis until the result is labelled. Each has n and a flag.
    """

    def __init__(self, sizes: Mapping[str, int], coords: Mapping[Hashable, xr.Variable]) -> None:
        self.sizes, self.coords = dict(sizes), dict(coords)
        self.count = math.prod(sizes.values())
        self.n = np.zeros(self.count)
        self.flag = np.zeros(self.count, FLAG_DTYPE)
        self._reasons: list[str] = []
        self._given_up = 0

    def check_names(self, names: Iterable[Hashable]) -> None:
        """Refuse a grouping variable that is named like a part of the result."""
        for name in set(names) & set(self.sizes):
            raise MixarrayError(
                f"The result has a variable or dim called {name!r}, so the data cannot be split by "
                f"it. Rename it, as in data.rename({name}='{name}_group')."
            )

    def note(self, cell: int, flag: Flag, reason: str) -> None:
        self.flag[cell] |= flag
        self._reasons.append(reason)

    def give_up(self, cell: int, flag: Flag, reason: str) -> None:
        """Leave a cell without a result. If no cell has one, raise an error."""
        self.note(cell, flag, reason)
        self._given_up += 1
        if self._given_up == self.count:
            raise MixarrayError(reason if self.count == 1 else f"No cell has a result. {reason}")

    def warn_if_flagged(self) -> None:
        """Give the one warning about flagged cells, with the reason for the first."""
        if summary := summarize_flags(self.flag):
            warn(f"{summary}. {self._reasons[0]} See the result's `flag`.")

    def variable(self, values: np.ndarray, *dims: str) -> xr.Variable:
        """From values over (cell, *dims)."""
        self.check_names(dims)
        shape = (*self.sizes.values(), *values.shape[1:])
        return xr.Variable((*self.sizes, *dims), values.reshape(shape))

    def counts_and_flags(self, more_flags: np.ndarray | int = 0) -> dict[str, xr.Variable]:
        flag = self.variable((self.flag | more_flags).astype(FLAG_DTYPE))
        flag.attrs = flag_attrs()
        return {"n": self.variable(self.n), "flag": flag}

    def dataset(
        self,
        variables: Mapping[str, object],
        coords: Mapping[str, object],
        attrs: Mapping[str, object],
    ) -> xr.Dataset:
        self.check_names([*variables, *coords])
        own = {name: v for name, v in self.coords.items() if name not in variables}
        return xr.Dataset(variables, {**own, **coords}, attrs)


class SelectionData:
    """Implicates are `completions` × `copies`.

    Completions fill in missing values, and selections are averaged over them. Copies are syntheses
    of one completion, and a selection conditions on all of them together.
    """

    def __init__(self, sample: Sample, names: Sequence[str], rule: str | None) -> None:
        """`names` are the variables of the sample that are read."""
        self.sample, data = sample.without_variance(), sample.data
        outer = self.sample.versions(names)
        implicates = {dim: outer.pop(dim) for dim in IMPLICATE_DIMS if dim in outer}
        self.rule = _rule_of(data, rule, math.prod(implicates.values()) > 1)
        copy_dims = self.rule.synthetic_dims if self.rule and not self.rule.fully_synthetic else ()
        self.is_synthetic = bool(copy_dims)
        self.copy_dims = [dim for dim in copy_dims if dim in implicates]
        self.copies = math.prod(implicates[dim] for dim in self.copy_dims)
        self.completions = math.prod(implicates.values()) // self.copies
        # The copies in one nest share their first stage, so only nests are independent.
        self.nests = implicates[self.copy_dims[0]] if self.copy_dims else 1
        self.batches, self.subgroups = math.prod(outer.values()), sample.cells.count
        coords = {k: v.variable for k, v in data.coords.items() if v.dims and {*v.dims} <= {*outer}}
        sizes = dict(zip(sample.cells.names, sample.cells.crossing.sizes, strict=True))
        self.cells = SelectionCells(outer | sizes, coords | coordinates([sample.cells]))

    @property
    def description(self) -> str:
        return f"rule {self.rule.name!r}" if self.rule else "one complete data set"

    def by_cell(self, values: np.ndarray) -> np.ndarray:
        """From (batch member × implicate, subgroup, ...) to (cell, completion, copy, ...)."""
        rest = (self.completions, self.copies, *values.shape[2:])
        values = values.reshape(self.batches, *rest[:2], *values.shape[1:])
        return np.moveaxis(values, 3, 1).reshape(self.cells.count, *rest)

    def attrs(self, method: str, call: str) -> dict[str, object]:
        data = self.sample.data
        attrs = passed_on(data.attrs, call)
        attrs.pop("rule", None)
        if self.rule:
            m, n = implicate_counts(data)
            attrs |= {"rule": self.rule.name, "m": m, "n": n}
        if self.completions > 1:
            method += f", averaged over {self.completions} imputations (an approximation)"
        if self.sample.cells.names:
            attrs["by"] = list(self.sample.cells.names)
        return attrs | {"method": method}


def _rule_of(data: xr.Dataset, rule: str | None, varies: bool) -> Rule | None:
    """The rule, or None for one complete data set."""
    stated = stated_rule(data.attrs, rule)
    if stated is not None and stated.complete:
        resolve_rule(data, rule)
        return None
    if math.prod(implicate_counts(data)) == 1 and rule is None:
        if stated is not None:
            warn(
                f"The data have the rule {stated.name!r} but only one implicate. It is taken as "
                "complete data, which overstates the evidence. Pass all the implicates."
            )
        return None
    if stated is None and not varies:
        return None
    resolved = resolve_rule(data, rule)
    if varies and resolved.fully_synthetic:
        raise MixarrayError(
            f"Model selection is not defined under the rule {resolved.name!r}, only for imputed "
            "and partially synthetic data. Compare models with mx.wald_test or mx.lr_test."
        )
    return resolved
