"""The checks on a panel and on the arguments that all the calls share."""

from typing import Any

import numpy as np
import xarray as xr

from mixarray.core.categories import plain_variable
from mixarray.core.dims import PRESENT, UNIT, YEAR
from mixarray.core.errors import MixarrayError, listing, unknown, warn
from mixarray.core.names import find_name
from mixarray.core.provenance import recorded_models
from mixarray.io.read.intake import Data, as_dataset

_UNIT_YEARS_AT_ONCE = 2**22
_UNIT_YEARS_EXAMINED = 2**20


def as_panel(data: Data) -> xr.Dataset:
    """The Dataset, with a `year` coordinate that ascends. A DataFrame is read as a long table."""
    data = as_dataset(data, "the panel", panel=True)
    if absent := [dim for dim in (UNIT, YEAR) if dim not in data.dims]:
        raise MixarrayError(
            f"A panel has the dims {UNIT!r} and {YEAR!r}, and this one lacks {listing(absent)}. "
            "Name their columns when reading, with unit= and year= (--unit, --year), or rename "
            "the dims."
        )
    if YEAR not in data.coords:
        return data.assign_coords({YEAR: np.arange(data.sizes[YEAR])})
    years = data.get_index(YEAR)
    if not years.is_unique or years.hasnans:
        raise MixarrayError("Some years of the panel are repeated or missing. Give each one once.")
    return data if years.is_monotonic_increasing else data.sortby(YEAR)


def model_of_employment(release: xr.Dataset) -> dict[str, Any] | None:
    """Its entry in `attrs["models"]`, if `business.synthesize` made the data.

    Only a panel's models name a recipe, and that of employment comes first.
    """
    models = recorded_models(release.attrs).values()
    return next((model for model in models if "recipe" in model), None)


def yearly(data: xr.Dataset, name: str, role: str) -> xr.Variable:
    """A numeric variable over units and years, NaN where the unit is not present."""
    variable = plain_variable(data.variables[roles_in(data, **{role: name})[role]])
    if not {UNIT, YEAR} <= set(variable.dims) or variable.dtype.kind not in "iuf":
        raise MixarrayError(
            f"{role}={name!r} must hold numbers over {UNIT!r} and {YEAR!r}, but it holds "
            f"{variable.dtype} over {listing(variable.dims)}. Name a variable that varies by year."
        )
    if PRESENT in data.variables:
        return variable.where(data.variables[PRESENT].astype(bool, copy=False))
    return variable


def warning_of_faults(history: xr.Variable, of_gaps: bool) -> xr.Variable:
    """The same employment, with a warning if it is negative or, if asked, has gaps inside lives.

    Of large data a sample is examined, and of lazy data the first chunk, when it is computed.
    """
    axes = history.get_axis_num((UNIT, YEAR))

    def examined(values: np.ndarray, block_id: tuple[int, ...] = ()) -> np.ndarray:
        if not any(block_id):
            step = max(values.size // _UNIT_YEARS_EXAMINED, 1)
            _warn_of_faults(np.moveaxis(values, axes, (-2, -1))[..., ::step, :], of_gaps)
        return values

    if history.chunks is None:
        examined(history.values)
        return history
    whole = history.chunk({YEAR: -1})
    return whole.copy(data=whole.data.map_blocks(examined, meta=np.empty(0, history.dtype)))


def _warn_of_faults(values: np.ndarray, of_gaps: bool) -> None:
    if (negative := values < 0).any():
        warn(
            f"Employment holds {values[negative][0]:g}, which is counted as a number of jobs. If "
            "it stands for a missing value, set it to NaN."
        )
    if not of_gaps:
        return
    active = ~np.isnan(values)
    spells = active[..., 0] + (active[..., 1:] & ~active[..., :-1]).sum(-1)
    if broken := np.count_nonzero(spells > 1):
        warn(
            f"{100 * broken / np.count_nonzero(spells):.2g}% of the units examined have years "
            "without employment inside their lives. Each such gap counts as a death and a birth. "
            "If the units were there and only their values are missing, the flows are too high: "
            "fill the gaps first, as mx.impute does."
        )


def unit_spans(data: xr.Dataset) -> list[slice]:
    """Runs of units to hold in memory at once. They do not depend on the data's own chunks."""
    most = max(_UNIT_YEARS_AT_ONCE // data.sizes.get(YEAR, 1), 1)
    step, units = 1 << (most.bit_length() - 1), data.sizes[UNIT]
    return [slice(start, min(start + step, units)) for start in range(0, units, step)]


def roles_in(data: xr.Dataset, **names: str | None) -> dict[str, str]:
    """The variable of each role. A role that is left at its own name is optional."""
    found = {}
    for role, name in names.items():
        if not isinstance(name, str | None):
            raise MixarrayError(f"{role} must be the name of a variable, not {name!r}.")
        if name is not None and (spelled := find_name(name, data.variables)):
            found[role] = spelled
        elif role == "employment" or name not in (None, role):
            error = unknown("variable", name, data.variables)
            raise MixarrayError(f"{error} Name it with {role}= (--{role}).")
    if twice := [name for name in found.values() if list(found.values()).count(name) > 1]:
        raise MixarrayError(f"{twice[0]!r} is named for two roles. Set one of them to None.")
    return found
