"""Reads a release's record of its models back into the arguments of `synthesize`."""

import warnings
from collections.abc import Mapping
from dataclasses import fields
from typing import Any

import numpy as np
import xarray as xr

from mixarray.core.dims import IMPLICATE, NEST, PRESENT, UNIT, YEAR
from mixarray.core.errors import MixarrayError, MixarrayWarning, listing
from mixarray.core.expressions import parse
from mixarray.core.seeds import Seed, random_stream, resolve_seed
from mixarray.imputation.models import METHODS
from mixarray.imputation.planning.determined_variables import disclosure_unchecked
from mixarray.imputation.planning.model_choice import WITHHELD
from mixarray.imputation.planning.model_sequence import synthesized_models
from mixarray.imputation.planning.shared_arguments import Method, SharedArguments
from mixarray.imputation.synthesizing import GIVEN_MASK, synthesize

Entries = Mapping[str, Mapping[str, Any]]
# The arguments that each variable's entry holds under their own names.
_BY_VARIABLE = ("by", "predictors", "only_if", "top_code")
# Keeps the streams apart from those that the same seed gave the release.
_STREAM = 2


def synthesized_again(
    release: xr.Dataset, methods: Mapping[str, Method], population: bool, seed: Seed
) -> xr.Dataset:
    """m syntheses of each of the m implicates, which become the nests."""
    entries, m = _synthesized(release), release.sizes[IMPLICATE]
    arguments = _arguments(release, entries, methods)
    # Default models draw their parameters for a census only, whatever rule the analyst has set.
    defaults = [entry for entry in entries.values() if entry.get("default")]
    population = any(entry.get("parameter_draws", population) for entry in defaults)
    root, nests = resolve_seed(seed), []
    # What the synthesizer warns of concerns the maker, and none of these values is confidential.
    with disclosure_unchecked(), warnings.catch_warnings(action="ignore", category=MixarrayWarning):
        for at in range(m):
            real = release.isel({IMPLICATE: at}, drop=True).drop_attrs(deep=False)
            stream = random_stream((root, _STREAM), at)
            nests.append(synthesize(real, m=m, seed=stream, population=population, **arguments))
    changed = {
        name: xr.Variable.concat([nest.variables[name] for nest in nests], NEST)
        for name, variable in nests[0].variables.items()
        if IMPLICATE in variable.dims and name != IMPLICATE
    }
    again = release.drop_vars(list(changed), errors="ignore").rename({IMPLICATE: NEST})
    again = again.assign(changed).assign_coords({IMPLICATE: np.arange(1, m + 1)})
    return again.set_coords(PRESENT) if PRESENT in again else again


def _synthesized(release: xr.Dataset) -> Entries:
    entries = synthesized_models(release.attrs)
    if not entries or not all("method" in each for each in entries.values()):
        raise MixarrayError(
            "These data have no record of a synthesis in attrs['models'], so it cannot be "
            "repeated. Give the release that mx.synthesize made, as netCDF or Zarr: other formats "
            "drop the record."
        )
    return entries


def _arguments(
    release: xr.Dataset, entries: Entries, methods: Mapping[str, Method]
) -> dict[str, Any]:
    # The analyst may have dropped variables that came last, as nothing is drawn given them.
    entries = {name: entry for name, entry in entries.items() if name in release.variables}
    drawn = {name: entry for name, entry in entries.items() if entry["method"] != "derived"}
    if not drawn:
        raise MixarrayError("These data hold no synthesized variable. Give the whole release.")
    if strange := [name for name in methods if name not in drawn]:
        raise MixarrayError(
            f"methods names {listing(strange)}, but only {listing(drawn)} is drawn."
        )
    used = {
        name for e in entries.values() for key in ("by", "predictors") for name in e.get(key, ())
    }
    if absent := sorted(used - set(release.variables)):
        raise MixarrayError(
            f"The synthesis used {listing(absent)}, which these data lack. Give the whole release."
        )
    first = next(iter(drawn.values()))
    shared = [field.name for field in fields(SharedArguments)]
    arguments = {key: first[key] for key in (*shared, "remove_uniques") if key in first}
    for key in _BY_VARIABLE:
        arguments[key] = {name: entry[key] for name, entry in drawn.items() if key in entry}
    return arguments | {
        "variables": list(drawn),
        "methods": {
            name: methods[name] if name in methods else _method(release[name], entry)
            for name, entry in drawn.items()
            if name in methods or not _is_chosen(entry)
        },
        "derived": {k: e["expression"] for k, e in entries.items() if k not in drawn},
        "smooth": [name for name, entry in drawn.items() if entry.get("smooth")],
        "where": _replaced(release, list(drawn), first.get("where")),
    }


def _is_chosen(entry: Mapping[str, Any]) -> bool:
    """Whether `synthesize` chose the model. That choice is part of what is repeated."""
    return bool(entry.get("default")) or entry["method"] == "joint"


def _method(values: xr.DataArray, entry: Mapping[str, Any]) -> Method:
    switches = {key: entry[key] for key in ("parameter_draws", "kde", "select") if key in entry}
    return _with_bounds({"method": entry["method"], **switches, **entry.get("options", {})}, values)


def _with_bounds(options: Mapping[str, Any], values: xr.DataArray) -> dict[str, Any]:
    """The release's own extremes stand for the bounds that it does not state."""
    if options["method"] not in METHODS:
        raise MixarrayError(
            f"{values.name!r} was drawn by the maker's own model, {options['method']!r}. Give "
            "that model, or the nearest built-in one, in methods= (--method)."
        )
    extremes = {"lower": values.min, "upper": values.max}
    found = dict(options)
    for key, value in options.items():
        if isinstance(value, Mapping):
            found[key] = _with_bounds(value, values)
        elif key in extremes and value == WITHHELD:
            found[key] = float(extremes[key]())
        elif isinstance(value, list):
            found[key] = tuple(value)
    return found


def _replaced(
    release: xr.Dataset, names: list[str], where: str | None
) -> str | xr.DataArray | None:
    """The recorded condition, or else the units whose values differ between the implicates."""
    if where is None:
        return None
    if where != GIVEN_MASK and set(parse(where, release.variables).names) <= {*release.variables}:
        return where
    differs = xr.Variable((), False)
    for name in names:
        own = release[name].variable
        first = own.isel({IMPLICATE: 0})
        differs = differs | ((own != first) & ~(own.isnull() & first.isnull())).any(IMPLICATE)
    return xr.DataArray(differs.transpose(UNIT, YEAR, missing_dims="ignore")).compute()
