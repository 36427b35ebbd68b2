"""Repeats the synthesis of a panel on each implicate of its release."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from mixarray.business.array_stores import ArrayStore
from mixarray.business.industry_groups import RECIPES, Gaps, PanelOptions
from mixarray.business.panel import as_panel, model_of_employment
from mixarray.business.panel_synthesis import synthetic_of
from mixarray.business.register import Register
from mixarray.business.working_folder import synthesized
from mixarray.core.arguments import check_choice, check_count, check_positive
from mixarray.core.dims import IMPLICATE, NEST, is_lazy
from mixarray.core.errors import MixarrayError, listing
from mixarray.core.seeds import Seed, resolve_seed
from mixarray.io.atomic import PathLike
from mixarray.io.store.saving import check_destination


def resynthesize_panel(
    release: xr.Dataset, m: int, attrs: Mapping[str, Any], output: PathLike | None, seed: Seed
) -> xr.Dataset:
    """m syntheses of each implicate, which becomes a `nest`, with the attributes `attrs`."""
    release = as_panel(release)
    if IMPLICATE not in release.dims or NEST in release.dims:
        raise MixarrayError("Give the release with its implicates, as it was synthesized.")
    model = model_of_employment(release) or {}
    try:
        panel, recipe = model["panel"], model["recipe"]
        roles, added = dict(panel["roles"]), dict(panel["added"])
        gaps, digits, prior_units = panel["gaps"], panel["group_digits"], panel["prior_units"]
    except (KeyError, TypeError, ValueError):
        raise MixarrayError(
            "The release does not record how to repeat its synthesis. Its maker must synthesize "
            "it again, with this version of mixarray."
        ) from None
    check_choice("recipe", recipe, RECIPES)
    check_choice("gaps", gaps, Gaps)
    check_count("group_digits", digits)
    check_positive("prior_units", prior_units, or_zero=True)
    # Nothing is drawn given payroll, so an analyst of employment may leave it out.
    if roles.get("payroll") not in release.variables:
        roles.pop("payroll", None)
    needed = [*roles.values(), *added.values()]
    if absent := [name for name in needed if name not in release.variables]:
        raise MixarrayError(
            f"The synthesis used {listing(absent)}, which these data lack. Give the whole release."
        )
    if output is not None:
        check_destination(output)
    seed = None if seed is None else resolve_seed(seed)

    def synthetic_of_each(store: ArrayStore) -> xr.Dataset:
        nests = []
        for nest in range(release.sizes[IMPLICATE]):
            real = release.isel({IMPLICATE: nest}, drop=True)
            if added:
                real = real.assign({roles["multiunit"]: real[added["by_year"]]})
            options = PanelOptions(m, recipe, float(prior_units), gaps, seed, stream=(nest,))
            nests.append(synthetic_of(Register.of(real, roles, digits), options, store))
        drawn = {
            name: xr.Variable.concat([each[name] for each in nests], NEST) for name in nests[0]
        }
        result = release.drop_vars(list(drawn)).rename({IMPLICATE: NEST}).assign(drawn)
        result.attrs = dict(attrs)
        return result.assign_coords({IMPLICATE: np.arange(1, m + 1)})

    return synthesized(synthetic_of_each, output, is_lazy(release))
