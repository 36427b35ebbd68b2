"""Which estimands, or which levels of a `by` variable, a user's names and weights stand for."""

import re
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from mixarray.core.arguments import as_list
from mixarray.core.categories import LEVEL_CODES, LEVEL_LABELS, value_labels
from mixarray.core.dims import CELL, ESTIMAND, IMPLICATE_DIMS
from mixarray.core.errors import MixarrayError, listing, unknown
from mixarray.core.names import find_name, resolve_name
from mixarray.inference.pool.covariances import PART, independent_dims, twin, unrelated_levels

# One label or formula term, or several.
Terms: TypeAlias = Hashable | Iterable[Hashable]
# By label for one sum, by name and label for several, or a matrix. Keys are labels of any type.
Weights: TypeAlias = Mapping | pd.Series | pd.DataFrame | ArrayLike

MARGIN = "All"
_TABULATED = re.compile(r"^(estimate|regress|apply)\(", re.MULTILINE)
_LEVEL = re.compile(r"\[[^\[\]]*\](?=:|$)")
_CATEGORICAL = re.compile(r"C\(([^,()]+)(?:,.*)?\)")


class DimLabels:
    """The labels along one dim. Without a coordinate they are the positions."""

    def __init__(self, estimates: xr.Dataset, dim: Hashable) -> None:
        self.dim = dim
        labelled = dim in estimates.coords
        size = estimates.sizes.get(dim, 1)
        variable = estimates.variables[dim] if labelled else xr.Variable(dim, np.arange(size))
        labels = variable.values.ravel()
        # Dates become Timestamps, which compare equal to the other types of date.
        self.values = (pd.Index(labels) if labels.dtype.kind in "mM" else labels).tolist()
        if len(set(self.values)) < size:
            raise MixarrayError(f"The labels of {dim!r} repeat. Give each its own.")
        attrs = variable.attrs
        texts = value_labels(attrs)
        levels, numbers = as_list(attrs.get(LEVEL_LABELS)), as_list(attrs.get(LEVEL_CODES))
        codes = dict(zip(levels, numbers, strict=True))
        # Text names any label, as it must on the command line and inside an expression.
        self._positions: dict[Hashable, int] = {}
        for at, value in enumerate(self.values):
            if (other := texts.get(value, codes.get(value))) is not None:
                self._positions |= {other: at, short_text(other): at}
        for spell in (short_text, str, lambda value: value):
            self._positions |= {spell(value): at for at, value in enumerate(self.values)}

    def find(self, name: object) -> int | None:
        """The position of a label, or of the value code or value label that stands for it."""
        return self._positions.get(name) if isinstance(name, Hashable) else None

    def position(self, name: object) -> int:
        """`find`, in any letter case, with an error where there is no such label."""
        found = self.find(find_name(name, self._positions) if isinstance(name, str) else name)
        if found is None:
            kind = ESTIMAND if self.dim == ESTIMAND else f"level of {self.dim!r} called"
            raise unknown(kind, name, self.values)
        return found


def margin_position(estimates: xr.Dataset, dim: Hashable) -> int | None:
    """Where the margin is. "All" is a level like any other in a table made without margins."""
    history = str(estimates.attrs.get("history", ""))
    if _TABULATED.search(history) and "margins=True" not in history:
        return None
    return DimLabels(estimates, dim).find(MARGIN)


def check_levels_related(
    estimates: xr.Dataset, covariance: xr.Variable, dim: Hashable, used: Sequence[int]
) -> None:
    """Refuse to compare the levels of `dim` unless their covariance is given or known to be 0."""
    if twin(dim) not in covariance.dims:
        with_margin = margin_position(estimates, dim) in used
        if with_margin or dim not in independent_dims(estimates):
            raise unrelated_levels(estimates, dim, with_margin)


def short_text(value: object) -> str:
    return str(value).removesuffix(".0" if isinstance(value, float) else " 00:00:00")


def term_positions(estimates: xr.Dataset, terms: Terms) -> list[int]:
    """The estimands that `terms` name by label or by formula term, in that order.

    None stands for all, except an R² or cut points beside coefficients.
    """
    labels = DimLabels(estimates, ESTIMAND)
    if terms is None:
        kinds = _of_each_estimand(estimates, "kind")
        if "coefficient" in kinds:
            return [at for at, kind in enumerate(kinds) if kind not in ("r_squared", "cut_point")]
        terms = labels.values
    elif isinstance(terms, xr.DataArray | np.ndarray):
        terms = np.ravel(terms).tolist()
    positions = []
    owners = _of_each_estimand(estimates, "term")
    owners = owners or [_LEVEL.sub("", str(label)) for label in labels.values]
    for name in as_list(terms):
        if (own := labels.find(name)) is not None:
            positions.append(own)
            continue
        found = [at for at, owner in enumerate(owners) if owner == name]
        found = found or [at for at, owner in enumerate(owners) if _key(owner) == _key(str(name))]
        if not found:
            spelled = resolve_name(name, [*owners, *labels.values], "term or estimand")
            found = term_positions(estimates, spelled)
        positions += found
    if not positions:
        raise MixarrayError(f"No estimand is named. Name some of {listing(labels.values)}.")
    return list(dict.fromkeys(positions))


def _of_each_estimand(estimates: xr.Dataset, name: str) -> list[str]:
    """The texts of a coordinate along the estimands; empty if there is no such coordinate."""
    if name not in estimates.coords or estimates.variables[name].dims != (ESTIMAND,):
        return []
    return list(map(str, estimates.variables[name].values))


def _key(term: str) -> list[str]:
    """A term whatever its spacing, the order of its factors, or a C() around one."""
    factors = re.sub(r"[\s`]", "", term).split(":")
    return sorted(m[1] if (m := _CATEGORICAL.fullmatch(each)) else each for each in factors)


def weight_matrix(
    weights: Weights, labels: DimLabels, columns: Sequence[int] | None = None
) -> tuple[list[Hashable], list[int], np.ndarray]:
    """The rows' names, the positions that have a weight, and the matrix over those.

    The columns of a plain array stand for `columns`, or for all labels.
    """
    if isinstance(weights, xr.DataArray) and labels.dim in weights.coords and weights.ndim <= 2:
        weights = weights.transpose(..., labels.dim).to_pandas()
    if isinstance(weights, pd.Series):
        weights = weights.to_dict()
    if isinstance(weights, pd.DataFrame):
        if weights.index.has_duplicates or weights.columns.has_duplicates:
            raise MixarrayError("The rows and columns of the weights need labels of their own.")
        weights = weights.fillna(0).to_dict("index")
    named: dict[Hashable, object] | None = None
    if isinstance(weights, Mapping):
        nested = any(isinstance(row, Iterable) for row in weights.values())
        named = dict(weights) if nested else None
        rows = list(weights.values()) if nested else [weights]
    else:
        rows = list(getattr(weights, "values", weights)) if isinstance(weights, Iterable) else []
        rows = rows if any(isinstance(row, Iterable) for row in rows) else [rows]
    places = list(range(len(labels.values)) if columns is None else columns)
    matrix = np.array([_row(row, labels, places) for row in rows])
    used = np.flatnonzero(matrix.any(0)).tolist()
    names: list[Hashable] = (
        list(named) if named else [_written(row, labels.values) for row in matrix]
    )
    return names, used, matrix[:, used]


def _row(weights: object, labels: DimLabels, places: list[int]) -> np.ndarray:
    row = np.zeros(len(labels.values))
    weights = weights.to_dict() if isinstance(weights, pd.Series) else weights
    if isinstance(weights, Mapping):
        places, weights = [labels.position(name) for name in weights], list(weights.values())
    try:
        values = np.asarray(weights, float)
    except (TypeError, ValueError):
        values = np.array(np.nan)
    if values.shape != (len(places),) or not np.isfinite(values).all() or not values.any():
        raise MixarrayError(
            "A contrast needs one finite weight, not all of them 0, for each of "
            f"{listing(labels.values[at] for at in places)}; or weights by name, as in "
            f"{{{labels.values[-1]!r}: 1}}. It cannot be {weights!r}."
        )
    np.add.at(row, places, values)
    return row


def _written(row: np.ndarray, labels: list[Hashable]) -> str:
    """A contrast as a sum, with its positive weights first."""
    parts = []
    for at in sorted(np.flatnonzero(row), key=lambda at: row[at] < 0):
        factor = "" if abs(row[at]) == 1 else f"{abs(row[at]):g} * "
        parts.append(f"{'-' if row[at] < 0 else '+'} {factor}{short_text(labels[at])}")
    return " ".join(parts).removeprefix("+ ")


def with_dim(estimates: xr.Dataset, name: Hashable, argument: str) -> tuple[xr.Dataset, Hashable]:
    """The estimates with a `by` variable as a dim, which observed cells lack, and its name."""
    along = [key for key, labels in estimates.coords.items() if labels.dims == (CELL,)]
    cells = estimates.variables["estimate"].dims
    fixed = {*IMPLICATE_DIMS, ESTIMAND, PART, *({*map(twin, estimates.dims)} - {*cells})}
    choices = [each for each in [*estimates.dims, *along] if each not in fixed]
    if not choices:
        raise MixarrayError(
            f"{argument} names a `by` variable, and these estimates have none. "
            f"Make them with by={name!r}."
        )
    if name not in choices:
        name = resolve_name(str(name), choices, "`by` variable", "the estimates")
    if twin(name) in (*cells, *along):
        raise MixarrayError(
            f"Comparing the levels of {name!r} needs the name {twin(name)!r}. Rename that variable."
        )
    if name in along and name != CELL:
        by = as_list(estimates.attrs.get("by", along))
        keys = [key for key in along if key != CELL and (key in by or key == name)]
        estimates = _crossed(estimates.drop_vars(set(along) - set(keys)), keys)
    return estimates, name


def _crossed(estimates: xr.Dataset, keys: list[Hashable]) -> xr.Dataset:
    """Observed cells spread over all crossings of their labels; the others have no estimate."""
    codes, levels = zip(*(pd.factorize(estimates[key].values) for key in keys), strict=True)
    cells = np.full([len(each) for each in levels], -1)
    cells[codes] = np.arange(estimates.sizes[CELL])
    if np.count_nonzero(cells >= 0) < estimates.sizes[CELL]:
        raise MixarrayError(f"Two cells have the same labels in {listing(keys)}. Relabel them.")
    crossed = estimates.drop_vars(keys).isel({CELL: xr.Variable(keys, cells)})
    crossed["estimate"] = crossed["estimate"].where(xr.DataArray(cells >= 0, dims=keys))
    labels = zip(keys, levels, strict=True)
    return crossed.assign_coords({key: (key, each, estimates[key].attrs) for key, each in labels})


def place_labels(data: xr.Dataset, dim: Hashable) -> pd.Index:
    """The labels along a dim. Those of observed cells are the levels of their `by` variables."""
    if dim == CELL and (
        keys := sorted(str(k) for k in data.coords if k != dim and data[k].dims == (dim,))
    ):
        return pd.MultiIndex.from_arrays([data[key].values for key in keys])
    return data.get_index(dim)
