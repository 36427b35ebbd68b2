"""The attributes that let a file explain itself. `save` adds them, and `load` takes them off."""

import json
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from mixarray import __version__
from mixarray.core.dims import ESTIMAND, UNIT
from mixarray.core.provenance import Origin, origin_of, set_origin
from mixarray.core.units import units_of, with_units
from mixarray.io.source_files import described

_SOURCES, _DESIGN, _UNITS = "source_files", "design", "estimand_units"
_LONG_NAMES = {
    ESTIMAND: "what is estimated",
    "estimand2": "what is estimated, on the other side of a covariance",
    "term": "the formula's term or the call that the estimand belongs to",
    "kind": "the kind of estimand",
    "implicate": "the number of the implicate",
    "nest": "the number of the nest of implicates",
    "cell": "the number of the cell",
}
_PURE_NUMBERS = {
    *("n", "df", "df1", "df2", "df_complete", "statistic", "p_value", "p_adjusted"),
    *("riv", "fmi", "cv", "design_effect"),
}
# The power to which a variable of a result has the units of its estimands.
_POWERS = dict.fromkeys(("estimate", "stacked_estimate", "std_error", "lower", "upper"), 1)
_POWERS |= dict.fromkeys(("variance", "srs_variance", "sampling_variance", "total_variance"), 2)
_POWERS |= dict.fromkeys(("between_variance", "within_nest_variance"), 2)
_KINDS_WITHOUT_UNITS = {
    *("count", "share", "correlation", "r_squared", "gini", "lorenz", "top_share", "theil"),
    *("mean_log_deviation", "atkinson", "poverty_rate", "poverty_gap"),
}


def is_result(data: xr.Dataset) -> bool:
    return UNIT not in data.dims or ESTIMAND in data.dims


def group_attrs(data: xr.Dataset, node: xr.Dataset | xr.DataTree, is_root: bool) -> dict[str, str]:
    """Implicates name no source, since that of a synthetic release is confidential."""
    attrs = {"mixarray_version": __version__} if is_root else {}
    if is_result(data):
        origin, units = origin_of(node), units_of(node)
        attrs |= {"Conventions": "CF-1.11", "title": "Results from mixarray"} if is_root else {}
        if is_root and isinstance(node, xr.DataTree):
            attrs["history"] = "Each group lists the calls that made it."
        attrs[_SOURCES] = "\n".join(described(origin.sources))
        attrs[_DESIGN] = "\n".join(origin.designs)
        attrs[_UNITS] = json.dumps(units, ensure_ascii=False) if units else ""
    return {name: _storable(text) for name, text in attrs.items() if text}


def variable_attrs(
    data: xr.Dataset, node: xr.Dataset | xr.DataTree
) -> dict[Hashable, dict[str, str]]:
    """A long name for each variable of a result that a call has made, and units where known."""
    if not is_result(data) or not ("flag" in data.data_vars or _has_history(node)):
        return {}
    unit, added = _shared_unit(data, units_of(node)), {}
    for name in data.variables:
        spelt_out = str(name).replace("_", " ") if name in data.data_vars else str(name)
        added[name] = {"long_name": _LONG_NAMES.get(str(name), _storable(spelt_out))}
        if name in data.data_vars and name in _PURE_NUMBERS:
            added[name]["units"] = "1"
        elif name in data.data_vars and name in _POWERS and unit:
            added[name]["units"] = unit if _POWERS[str(name)] == 1 or unit == "1" else f"({unit})^2"
    return added


def restore_description(data: xr.Dataset, added: Mapping[str, Any]) -> None:
    """Keep what the file said of itself, for a result that is made from this one."""
    sources, designs = (str(added.get(name, "")).splitlines() for name in (_SOURCES, _DESIGN))
    set_origin(data, Origin(tuple(sources), tuple(designs)))
    with_units(data, json.loads(added.get(_UNITS, "{}")))


def _has_history(node: xr.Dataset | xr.DataTree) -> bool:
    above = node.parents if isinstance(node, xr.DataTree) else ()
    return any("history" in each.attrs for each in (node, *above))


def _shared_unit(data: xr.Dataset, units: Mapping[str, str]) -> str | None:
    """The unit of all the estimands, if they have the same. Other programs would decode dates."""
    if ESTIMAND not in data.coords:
        return None
    if "kind" in data.coords and {*np.ravel(data["kind"].values)} <= _KINDS_WITHOUT_UNITS:
        return "1"
    found = {units.get(str(label), "") for label in np.ravel(data[ESTIMAND].values)}
    return _storable(unit) if len(found) == 1 and "since" not in (unit := found.pop()) else None


def _storable(text: str) -> str:
    return text.encode(errors="replace").decode()
