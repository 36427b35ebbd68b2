"""Which variables and years `utility` compares, as one value for each unit on both sides."""

import fnmatch
from collections.abc import Hashable, Sequence

import xarray as xr

from mixarray.core.arguments import as_list
from mixarray.core.dims import (
    OBSERVATION_DIMS,
    PRESENT,
    REPLICATE,
    UNIT,
    YEAR,
)
from mixarray.core.errors import MixarrayError, listing, unknown
from mixarray.core.expressions import parse
from mixarray.core.names import find_name
from mixarray.estimation.designs.design import Design
from mixarray.evaluation.binning import Bins, ComparisonBins, binning_of
from mixarray.evaluation.records import (
    Records,
    column_pair,
    in_year,
)
from mixarray.io.export.labels import label_text

_MOST_YEARS = 6
_MOST_LEVELS_IN_ALL = 8_000

# By name, a column of the original and the same of the release.
Pairs = dict[str, tuple[xr.Variable, xr.Variable]]


def shared_variables(
    original: xr.Dataset, synthetic: xr.Dataset, design: Design | None
) -> list[str]:
    """Those that both sides have for each unit, other than the design's."""
    named = [text for part in design._columns() for text in part] if design else []
    globs = list(filter(_is_glob, named))
    used = {n for text in named if text not in globs for n in parse(text, original.variables).names}
    names = [
        name
        for name, variable in original.data_vars.items()
        if isinstance(name, str)
        and find_name(name, synthetic.data_vars)
        and name not in {PRESENT, *used}
        if UNIT in variable.dims and REPLICATE not in variable.dims
        if not any(fnmatch.fnmatch(name.lower(), glob.lower()) for glob in globs)
    ]
    if not names:
        raise MixarrayError(
            f"The original has {listing(original.data_vars)} and the release "
            f"{listing(synthetic.data_vars)}, so no variable can be compared. Rename them alike."
        )
    return names


def check_design_by_unit(sides: Sequence[xr.Dataset], design: Design | None) -> None:
    if design is not None and not isinstance(design, Design):
        raise MixarrayError(f"design must be an mx.Design, not {design!r}.")
    for text in design._columns()[0] if design else ():
        if _is_glob(text) or (text in sides[0] and REPLICATE in sides[0][text].dims):
            continue
        if any(YEAR in variable.dims for variable in column_pair(sides[0], sides[1], text)):
            raise MixarrayError(
                f"The design's {text!r} varies by year, and the records here are whole units. Use "
                "one value for each unit, or compare tables by year with mx.interval_overlap."
            )


def _is_glob(text: str) -> bool:
    return "*" in text and " " not in text


def chosen_years(shared: list[Hashable], years: Sequence[Hashable] | None) -> list[Hashable]:
    if years is None:
        middle = len(shared) // 2
        short = len(shared) <= _MOST_YEARS
        return shared if short else [shared[at] for at in (0, 1, middle - 1, middle, -2, -1)]
    if not shared:
        raise MixarrayError(f"years= is for panels, and the data have no {YEAR!r} dim.")
    known = {label_text(year): year for year in shared}
    wanted = [label_text(year) for year in as_list(years)]
    for text in wanted or [""]:
        if text not in known:
            raise unknown("year", text, known, "both the original and the release")
    return [known[text] for text in wanted]


def unit_columns(
    sides: Sequence[xr.Dataset], whole: Pairs, yearly: Pairs, years: Sequence[Hashable]
) -> Pairs:
    """The columns, with one for each of the `years` in place of a variable that varies by year."""
    columns: Pairs = {}
    for name, pair in whole.items():
        if name not in yearly:
            columns[name] = pair
        for year in years if name in yearly else ():
            own, other = (
                variable.isel({YEAR: side.indexes[YEAR].get_loc(year)}, missing_dims="ignore")
                for variable, side in zip(pair, sides, strict=True)
            )
            columns[in_year(name, year)] = own, other
    return columns


def binnings_of(original: Records, bins: Bins) -> dict[str, ComparisonBins]:
    binnings = {
        name: binning_of(name, values, original.columns[name].attrs, bins)
        for name, values in original.at({}).items()
    }
    if (levels := sum(each.size for each in binnings.values())) > _MOST_LEVELS_IN_ALL:
        raise MixarrayError(
            f"The {len(binnings):,} variables have {levels:,} levels, and at most "
            f"{_MOST_LEVELS_IN_ALL:,} can be compared at once. Choose fewer with variables=."
        )
    return binnings


def with_groups(
    units: Sequence[xr.Dataset], sides: Sequence[xr.Dataset], groups: Sequence[str]
) -> Sequence[xr.Dataset]:
    for name in groups:
        pair = column_pair(sides[0], sides[1], name)
        if any({*variable.dims} >= {*OBSERVATION_DIMS} for variable in pair):
            raise MixarrayError(
                f"{name!r} varies by year, and `by` groups whole units here. Name its value in "
                f"one year, as in '{in_year(name, sides[0].indexes[YEAR][0])}'."
            )
        units = [data.assign({name: each}) for data, each in zip(units, pair, strict=True)]
    return units
