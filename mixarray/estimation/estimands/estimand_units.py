"""Which estimands are measured in the units of their variable."""

from collections.abc import Mapping, Sequence

import xarray as xr

from mixarray.core.expressions import parse
from mixarray.estimation.estimands.parsing import Estimand, EstimandText

_KINDS_IN_UNITS = ("mean", "total", "median", "quantile", "sd")


def units_by_label(
    estimands: Mapping[EstimandText, Sequence[Estimand]], data: xr.Dataset
) -> dict[str, str]:
    """The `units` attribute of the variable, for a mean, total, quantile or sd of one variable."""
    units: dict[str, str] = {}
    for text, each in estimands.items():
        if text.formula is None and text.calls[0].kind in _KINDS_IN_UNITS:
            name = parse(text.calls[0].arguments[0], data.variables).bare_name
            if name in data.variables and (unit := data.variables[name].attrs.get("units")):
                units |= {estimand.label: str(unit) for estimand in each}
    return units
