"""Job flows and volatility, as estimates for `pool` (Kinney 2007, 3.3)."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Literal

import numpy as np
import xarray as xr

from mixarray.business.measures import PanelMeasure, Sum, measured
from mixarray.business.panel import as_panel, model_of_employment
from mixarray.core.arguments import check_choice, check_count
from mixarray.core.dims import UNIT, YEAR
from mixarray.core.errors import MixarrayError, warn
from mixarray.core.provenance import describe_call, keeps_origin
from mixarray.core.rules import stated_rule
from mixarray.estimation.designs.design import Design
from mixarray.estimation.sample.cells import CellLayout
from mixarray.inference.pool.resynthesized_estimates import checked_resyntheses, with_resynthesized
from mixarray.io.read.intake import Data
from mixarray.kernels.business.flow_sums import (
    FLOW_SUMS,
    VOLATILITY_SUMS,
    add_flows,
    add_volatility,
)

DeathYear = Literal["year_after", "last_year"]

_JOBS = {"employment": 0.5, "previous_employment": 0.5}
_UNITS = {"establishments": 0.5, "previous_establishments": 0.5}
_FLOWS: dict[str, tuple[str, Sum]] = {
    "job_creation": ("job_creation_rate", {"births": 1, "expansions": 1}),
    "births": ("birth_rate", {"births": 1}),
    "expansions": ("expansion_rate", {"expansions": 1}),
    "job_destruction": ("job_destruction_rate", {"deaths": 1, "contractions": 1}),
    "deaths": ("death_rate", {"deaths": 1}),
    "contractions": ("contraction_rate", {"contractions": 1}),
    "net_flow": ("net_flow_rate", {"births": 1, "expansions": 1, "deaths": -1, "contractions": -1}),
}
_FLOW_ESTIMANDS: dict[str, tuple[Sum, Sum | None]] = {
    "employment": ({"employment": 1}, None),
    "gross_employment": (_JOBS, None),
    **{name: (parts, None) for name, (_, parts) in _FLOWS.items()},
    **{rate: (parts, _JOBS) for rate, parts in _FLOWS.values()},
    **{name: ({name: 1}, None) for name in ("establishments", "entries", "exits")},
    "entry_rate": ({"entries": 1}, _UNITS),
    "exit_rate": ({"exits": 1}, _UNITS),
    "unchanged_share": ({"unchanged": 1}, {"establishments": 1, "entries": -1}),
}
_VOLATILITY_ESTIMANDS: dict[str, tuple[Sum, Sum | None]] = {
    "volatility": ({"growth_sd": 1}, {"n": 1}),
    "weighted_volatility": ({"weighted_growth_sd": 1}, {"size": 1}),
    "employment_deviation": ({"employment_sd": 1}, {"n": 1}),
}


@keeps_origin
def job_flows(
    data: Data,
    *,
    employment: str = "employment",
    by: str | Sequence[str] | None = None,
    where: str | None = None,
    design: Design | None = None,
    deaths: DeathYear = "year_after",
    cells: CellLayout = "dense",
    margins: bool = False,
    resynthesized: xr.Dataset | None = None,
) -> xr.Dataset:
    """Job creation and destruction in each implicate, by year from the second on, for `pool`.

    A unit is active where its employment is not NaN. `job_creation` is the employment of units
    that became active (`births`) plus the gains of the others (`expansions`). `job_destruction`
    is the previous employment of units that stopped (`deaths`) plus the losses of the others
    (`contractions`). Their difference, `net_flow`, is exactly the change in `employment`. Each has
    a rate, over `gross_employment`, the mean of this and the previous year's employment (Kinney
    2007, 3.3.1). `entry_rate` and `exit_rate` divide `entries` and `exits` by the same mean of
    `establishments`. `unchanged_share` is the share of continuers whose employment stayed the same.
    Years missing inside a life count as a death and a birth, and get a warning. So does a
    synthetic census without `resynthesized`, because its gross flows run about 1% high.

    Args:
        by, where, design, cells, margins: As in `estimate`. A unit counts in the group that it has
            in the year, and a death in the last group that it had. Variances are computed for a
            sample, with each unit as a cluster unless the design says otherwise.
        deaths: "year_after" counts a death in the first year without the unit. "last_year" counts
            it a year earlier, as the thesis does; `net_flow` is then not the change in employment.
        resynthesized: For a synthetic census, the result of `mx.resynthesize`. The estimates then
            carry those of the re-syntheses, and `pool` gives intervals for the confidential values.

    Returns:
        Estimates over the implicates, `year`, the `by` dims and `estimand`, as `estimate` does.

    >>> import mixarray as mx, numpy as np, xarray as xr
    >>> jobs = [[5, 8], [4, np.nan], [np.nan, 2]]
    >>> panel = xr.Dataset({"employment": (("unit", "year"), jobs)}, {"year": [2000, 2001]})
    >>> flows = mx.business.job_flows(panel).estimate.sel(year=2001)
    >>> flows.sel(estimand=["job_creation", "job_destruction", "net_flow_rate"]).values.round(3)
    array([5.   , 4.   , 0.105])
    """
    data = as_panel(data)
    check_choice("deaths", deaths, DeathYear)
    early = int(deaths == "last_year")
    _check_years(data, 2 + early, "Job flows need", "")
    years = slice(1, -1 if early else None)
    measure = PanelMeasure(add_flows, early, FLOW_SUMS, years, _FLOW_ESTIMANDS)
    call = describe_call(
        "business.job_flows",
        employment=employment,
        by=by,
        where=where,
        design=design,
        deaths=deaths if early else None,
        margins=margins,
    )

    def flows(panel: xr.Dataset) -> xr.Dataset:
        own = replace(measure, warns_of_gaps=panel is data)
        return measured(panel, own, employment, by, where, design, cells, margins, call)

    return _with_resyntheses(flows, data, resynthesized)


@keeps_origin
def volatility(
    data: Data,
    *,
    employment: str = "employment",
    window: int = 10,
    by: str | Sequence[str] | None = None,
    where: str | None = None,
    design: Design | None = None,
    cells: CellLayout = "dense",
    margins: bool = False,
    resynthesized: xr.Dataset | None = None,
) -> xr.Dataset:
    """How far units stray from their own moving average, in each implicate and year, for `pool`.

    A unit's growth rate is g = (eₜ − eₜ₋₁) / ((eₜ + eₜ₋₁)/2), and its volatility in year t is
    √(Σ(g − ḡ)²/10) over the years t − 4, …, t + 5 (after Kinney 2007, 3.3.2). `volatility` is the
    mean over the units that have all those rates, and `weighted_volatility` weights them by their
    mean employment in the window. `employment_deviation` is the mean of the same deviation of
    employment itself, in jobs. The other arguments are those of `job_flows`.

    Returns:
        Estimates over the implicates, `year`, the `by` dims and `estimand`, as `estimate` does.

    >>> import mixarray as mx, xarray as xr
    >>> panel = xr.Dataset({"employment": (("unit", "year"), [[1, 3, 1], [7, 7, 7]])})
    >>> mx.business.volatility(panel, window=2).estimate.values
    array([[0.5       , 0.22222222, 0.5       ]])
    """
    data = as_panel(data)
    check_count("window", window, 2)
    _check_years(data, window + 1, f"A window of {window} growth rates needs", " Shorten window=.")
    years = slice((window + 1) // 2, -(window // 2))
    measure = PanelMeasure(
        add_volatility, int(window), VOLATILITY_SUMS, years, _VOLATILITY_ESTIMANDS
    )
    call = describe_call(
        "business.volatility",
        employment=employment,
        window=window,
        by=by,
        where=where,
        design=design,
        margins=margins,
    )
    return _with_resyntheses(
        lambda panel: measured(panel, measure, employment, by, where, design, cells, margins, call),
        data,
        resynthesized,
    )


def _with_resyntheses(
    analysis: Callable[[xr.Dataset], xr.Dataset], data: xr.Dataset, again: xr.Dataset | None
) -> xr.Dataset:
    _warn_of_recipe(data, again is not None)
    if again is None:
        return analysis(data)
    again = as_panel(checked_resyntheses(data, again))
    years = data.get_index(YEAR)
    if not years.isin(again.get_index(YEAR)).all() or again.sizes[UNIT] != data.sizes[UNIT]:
        raise MixarrayError(
            "resynthesized has other units or years than the release. Make it from this release, "
            "and select units with where=."
        )
    if len(years) < again.sizes[YEAR]:
        again = again.sel({YEAR: years})
    return with_resynthesized(analysis(data), analysis(again))


def _warn_of_recipe(data: xr.Dataset, has_resyntheses: bool) -> None:
    """The figures are those of the accuracy study, which docs/business.md reports."""
    recipe = (model_of_employment(data) or {}).get("recipe")
    rule = stated_rule(data.attrs)
    if recipe == "thesis":
        warn(
            "These implicates were drawn by the recipe 'thesis', which overstates job creation and "
            "destruction by about 60% and volatility by 30% in simulated panels. Use a release "
            "made with recipe='changes'."
        )
    elif recipe == "changes" and rule and rule.population and not has_resyntheses:
        # In a sample, that bias is small beside the sampling error.
        warn(
            "Synthetic panels overstate gross job flows and volatility, by about 1% in simulation, "
            "and the combining rule does not allow for that. For intervals that do, pass "
            "resynthesized= (--resynthesized), which mx.resynthesize makes."
        )


def _check_years(data: xr.Dataset, least: int, subject: str, remedy: str) -> None:
    if data.sizes[YEAR] < least:
        raise MixarrayError(
            f"{subject} {least} years, and the panel has {data.sizes[YEAR]}."
            + (remedy or " Select more years.")
        )
    years = data[YEAR].values
    # Years that are not whole numbers, such as months in fractions, differ by rounding too.
    steps = np.diff(years) if years.dtype.kind in "iuf" else np.ones(1)
    if steps.max() > 1.5 * steps.min():
        at = int(steps.argmax())
        warn(
            f"The panel's years are unevenly spaced: {years[at + 1]:g} follows {years[at]:g}. "
            "That change counts as one step like the others. Select evenly spaced years."
        )
