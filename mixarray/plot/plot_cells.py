"""A result as rows of cells, each with the labels that place it in a picture."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import TypeAlias, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from mixarray.core.dims import CELL, ESTIMAND, check_dataset, implicate_dims
from mixarray.core.errors import MixarrayError, listing
from mixarray.core.names import resolve_name
from mixarray.estimation.sample.cells import ALL
from mixarray.inference.pool.pooling import pool
from mixarray.io.export.labels import column_values, label_text
from mixarray.plot.canvas import COLOURS

Plottable: TypeAlias = xr.Dataset | xr.DataArray | xr.DataTree
Labelled = TypeVar("Labelled", xr.Dataset, xr.DataArray)


def dataset_of(result: Plottable, node: str = "") -> xr.Dataset:
    """A Dataset as it is. Of a DataTree, the `node` if it has one, or else its own variables."""
    if isinstance(result, xr.DataTree):
        return (result[node] if node in result.children else result).to_dataset()
    if isinstance(result, xr.DataArray):
        return result.to_dataset(name=result.name or "value")
    check_dataset(result, "result", "mx.tabulate or mx.load")
    return result


def pooled(result: Plottable) -> xr.Dataset:
    data = dataset_of(result)
    return pool(data) if "estimate" in data and implicate_dims(data["estimate"]) else data


def needs(data: xr.Dataset, names: Sequence[str], maker: str) -> None:
    if absent := [name for name in names if name not in data.data_vars]:
        raise MixarrayError(
            f"This plot needs {listing(absent)}, and the result has "
            f"{listing(data.data_vars) or 'no variables'}. Pass a result of {maker}."
        )


def only_along(data: Labelled, *dims: str) -> Labelled:
    """The data without its other dims, each of which must have a single level."""
    others = [dim for dim in data.dims if dim not in dims]
    if several := [dim for dim in others if data.sizes[dim] > 1]:
        raise MixarrayError(
            f"The result also lies along {listing(several)}. Choose one level with .sel (--select)."
        )
    return data.squeeze(others)


@dataclass(frozen=True)
class CellLabel:
    """A dim or a grouping variable: its levels in order, and each cell's position among them."""

    name: str
    title: str
    values: np.ndarray
    codes: np.ndarray

    @property
    def labels(self) -> list[str]:
        return [label_text(value) for value in self.values]


@dataclass(frozen=True)
class PlotCells:
    values: dict[str, np.ndarray]
    flagged: np.ndarray
    keys: dict[str, CellLabel]
    """Those with more than one level."""
    common: list[str]
    """What all cells share, as text."""

    @classmethod
    def of(cls, data: xr.Dataset, names: Sequence[str], most: int) -> "PlotCells":
        sizes = dict(data[names[0]].sizes)
        count = math.prod(sizes.values())
        if not 0 < count <= most:
            raise MixarrayError(
                f"There are {count:,} cells over {listing(sizes)}, and this plot takes from 1 to "
                f"{most:,}. Choose some with .sel (--select)."
            )
        flags = ["flag"] if "flag" in data and {*data["flag"].dims} <= {*sizes} else []
        data = data[[*names, *flags]].compute()

        def flat(variable: xr.Variable) -> np.ndarray:
            return variable.set_dims(sizes).values.reshape(-1)

        keys = [key for dim in sizes for key in _keys(data, str(dim), flat)]
        common = [(key.name, key.labels[0]) for key in keys if len(key.values) == 1]
        common += [
            (str(name), label_text(labels.values[()]))
            for name, labels in data.coords.items()
            if not labels.ndim and (name in (ESTIMAND, *_by(data)) or ESTIMAND not in data.coords)
        ]
        return cls(
            {name: flat(data.variables[name]).astype(float) for name in names},
            flat(data.variables["flag"]) > 0 if flags else np.zeros(count, bool),
            {key.name: key for key in keys if len(key.values) > 1},
            [_phrase(*each) for each in common],
        )

    def key(self, name: str) -> CellLabel:
        place = "the result that has several levels"
        return self.keys[resolve_name(name, self.keys, "label", place)]

    def colours(self, hue: str | None, candidates: Iterable[CellLabel]) -> CellLabel | None:
        """The label `hue`, or else the first candidate with no more levels than colours."""
        if hue is None:
            return next((key for key in candidates if len(key.values) <= len(COLOURS)), None)
        key = self.key(hue)
        if len(key.values) > len(COLOURS):
            raise MixarrayError(
                f"hue={hue!r} has {len(key.values):,} levels, and only {len(COLOURS)} colours can "
                "be told apart. Choose some with .sel (--select), or draw a heat map."
            )
        return key

    def panels(self, *used: CellLabel | None) -> list[tuple[str, np.ndarray]]:
        """The title and the cells of each combination of the keys that are not `used`."""
        names = [key.name for key in used if key is not None]
        if len({*names}) < len(names):
            raise MixarrayError(f"{listing(names)} gives one label two roles. Name each once.")
        return list(self._panels([key for name, key in self.keys.items() if name not in names]))

    def _panels(self, keys: Sequence[CellLabel]) -> Iterator[tuple[str, np.ndarray]]:
        keys = sorted(keys, key=lambda key: key.name != ESTIMAND)
        codes = np.array([np.zeros(len(self.flagged), int), *(key.codes for key in keys)])
        found, which = np.unique(codes, axis=1, return_inverse=True)
        labels = [key.labels for key in keys]
        for at, levels in enumerate(found[1:].T):
            own = [
                _phrase(k.name, names[c]) for k, names, c in zip(keys, labels, levels, strict=True)
            ]
            yield ", ".join([*self.common, *own]), np.flatnonzero(which.ravel() == at)


def _by(data: xr.Dataset) -> list[str]:
    return np.atleast_1d(data.attrs.get("by", [])).tolist()


def _phrase(name: str, label: str) -> str:
    return label if name == ESTIMAND else f"{name} = {label}"


def _keys(
    data: xr.Dataset, dim: str, flat: Callable[[xr.Variable], np.ndarray]
) -> Iterator[CellLabel]:
    along = [str(name) for name in data.coords if data[name].dims == (dim,) and name != dim]
    observed = dim == CELL and bool(along)
    for name in along if observed else [dim]:
        variable = data[name].variable
        values = variable.values if variable.dtype == object else column_values(variable, True)
        codes, levels = np.arange(len(values)), values
        if observed:
            codes, levels = pd.factorize(values, use_na_sentinel=False)
            order = sorted(range(len(levels)), key=lambda at: _rank(levels[at]))
            codes, levels = np.argsort(order)[codes], levels[order]
        title = "" if name == ESTIMAND else str(variable.attrs.get("long_name", name))
        yield CellLabel(name, title, levels, flat(xr.Variable(dim, codes)))


def _rank(level: str | float) -> tuple[bool, bool, str | float]:
    is_text = isinstance(level, str)
    return is_text and level == ALL, is_text, level
