"""How close a synthetic panel comes to the original, and how often its intervals hold that.

An error is |synthetic / original − 1|, averaged over the years. Coverage is the share of years in
which the pooled 95% interval holds the original's value. Name `changes`, `thesis` or `coverage`,
and then seeds, to run one part. `real FOLDER` runs on EmplUK.rda and chilean.csv in that folder.
"""

import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import mixarray as mx

M = 5
SEEDS = {"changes": [11, 12, 13], "thesis": [11, 12, 13], "coverage": list(range(1, 21))}
SHOWN = [
    "employment",
    "payroll",
    "job_creation",
    "job_destruction",
    "births",
    "expansions",
    "deaths",
    "contractions",
    "entry_rate",
    "exit_rate",
    "unchanged_share",
    "volatility",
]


def series(data):
    data = data.assign_attrs(rule="population_partial")
    payroll = mx.estimate(data, "total(payroll)", by="year").assign_coords(estimand=["payroll"])
    parts = [mx.business.job_flows(data), mx.business.volatility(data), payroll]
    estimates = [part.estimate.drop_vars("kind") for part in parts]
    return xr.concat(estimates, "estimand", join="outer").sel(estimand=SHOWN)


def accuracy(recipe, seed):
    panel = mx.business.simulate(130_000, seed=seed).compute()
    drawn = series(mx.business.synthesize(panel, M, recipe=recipe, seed=seed + 100))
    errors = drawn / series(panel) - 1
    pooled = errors.mean("implicate")
    return pd.DataFrame(
        {
            "bias": pooled.mean("year").to_pandas(),
            "error": abs(pooled).mean("year").to_pandas(),
            "error of one implicate": abs(errors).mean(["year", "implicate"]).to_pandas(),
        }
    )


def coverage(seed):
    panel = mx.business.simulate(20_000, years=(1990, 2001), seed=seed).drop_vars("payroll")
    panel = panel.compute()
    release = mx.business.prepare_release(mx.business.synthesize(panel, M, seed=seed + 100), seed=1)
    again = mx.resynthesize(release, seed=seed + 200)
    tables = []
    for analysis in (mx.business.job_flows, mx.business.volatility):
        options = {"window": 4} if analysis is mx.business.volatility else {}
        truth = analysis(panel, **options).estimate
        plain = mx.pool(analysis(release, **options))
        wider = mx.pool(analysis(release, resynthesized=again, **options))
        shares = {
            name: ((pooled.lower <= truth) & (truth <= pooled.upper)).mean("year")
            for name, pooled in (("coverage", plain), ("with re-syntheses", wider))
        }
        shares["their width"] = wider.std_error.mean("year") / plain.std_error.mean("year")
        tables.append(pd.DataFrame({name: each.to_pandas() for name, each in shares.items()}))
    return pd.concat(tables)


def real_panels(folder):
    firms = mx.read(folder / "EmplUK.rda", unit="firm", year="year")
    roles = {"employment": firms.emp, "payroll": firms.emp * firms.wage, "industry": firms.sector}
    plants = pd.read_csv(folder / "chilean.csv")
    plants["employment"] = np.rint(np.exp(plants.fX1) + np.exp(plants.fX2))
    plants = mx.read(plants[["idvar", "timevar", "employment"]], unit="idvar", year="timevar")
    return {"EmplUK": xr.Dataset(roles), "chilean": plants}


def features(data):
    growth, flows = np.log(data.employment).diff("year"), mx.business.job_flows(data).estimate
    found = {"SD of log growth": growth.std(), "lowest log growth": growth.min()}
    found |= {name: flows.sel(estimand=name).mean() for name in ("job_creation_rate", "entry_rate")}
    if "payroll" in data:
        wage = np.log(data.payroll / data.employment)
        found |= {"SD of log pay per head": wage.std(), "highest pay per head": np.exp(wage.max())}
        found["its correlation over 5 years"] = xr.corr(wage, wage.shift(year=5))
    return pd.Series({name: float(value) for name, value in found.items()})


def on_real_panels(folder):
    for name, panel in real_panels(folder).items():
        drawn = pd.DataFrame(
            features(mx.business.synthesize(panel, M, gaps="keep", seed=seed))
            for seed in range(1, 7)
        )
        table = pd.concat(
            [features(panel).rename("real"), drawn.agg(["mean", "min", "max"]).T], axis=1
        )
        print(f"\n{name}\n{table.round(3).to_string()}", flush=True)


def main(parts):
    warnings.filterwarnings("ignore", "Intervals from a synthetic census", mx.MixarrayWarning)
    for part, seeds in parts.items():
        tables = [coverage(seed) if part == "coverage" else accuracy(part, seed) for seed in seeds]
        print(f"\n{part}: {len(tables)} panels, m = {M}, in percent")
        print((100 * sum(tables) / len(tables)).round(1).to_string(), flush=True)


if __name__ == "__main__":
    if sys.argv[1:2] == ["real"]:
        on_real_panels(Path(sys.argv[2]))
    elif sys.argv[1:]:
        main({sys.argv[1]: [int(seed) for seed in sys.argv[2:]] or SEEDS[sys.argv[1]]})
    else:
        main(SEEDS)
