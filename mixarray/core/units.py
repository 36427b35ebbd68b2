"""The units of measurement of a result's estimands, which `save` writes into its file."""

from collections.abc import Mapping

import xarray as xr

_KEY = "estimand_units"


def with_units(result: xr.Dataset, units: Mapping[str, str]) -> xr.Dataset:
    """The result, which now remembers the units of the estimands that have these labels."""
    if units:
        result.encoding = result.encoding | {_KEY: (result.attrs.get("history"), dict(units))}
    return result


def units_of(result: xr.Dataset | xr.DataTree) -> dict[str, str]:
    """The units by label. None outlast a further call, which may take a ratio or a logarithm."""
    history, units = result.encoding.get(_KEY, (None, {}))
    return dict(units) if history == result.attrs.get("history") else {}
