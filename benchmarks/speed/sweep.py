"""Every kind of estimate under every design, as the cost of a value relative to plain means.

A value is one unit of one implicate, and the cost is processor time. The run ends with the worst
entries. `python -m benchmarks.speed.sweep 200000 mean ratio` takes fewer units, and only some rows.
"""

import itertools
import sys
import time
import warnings

import numpy as np
import xarray as xr

import mixarray as mx

IMPLICATES, REPLICATES = 5, 32
ESTIMANDS = {
    "mean": "mean(y)",
    "gaps": "mean(patchy)",
    "float32": "mean(single)",
    "total": "total(y)",
    "ratio": "ratio(y, x)",
    "sd": "sd(y)",
    "correlation": "correlation(y, x)",
    "share": "share(kind)",
    "median": "median(y)",
    "gini": "gini(y)",
}
MODELS = {
    "linear": {"formula": "y ~ x + patchy"},
    "indicators": {"formula": "y ~ x + C(kind)"},
    "logit": {"formula": "I(y > 1) ~ x + w", "family": "logit"},
}
DESIGNS = {
    "weights": mx.Design("w"),
    "strata": mx.Design("w", strata="area"),
    "clusters": mx.Design("w", strata="area", cluster="psu"),
    "scattered": mx.Design("w", cluster="school"),
    "households": mx.Design("w", strata="area", cluster="household"),
    "replicates": mx.Design("w", replicates="r", method="fay", rho=0.5),
}
TABLES = {
    "20 cells": {"by": ["few", "sex"]},
    "with margins": {"by": ["few", "sex"], "margins": True},
    "5,000 cells": {"by": ["many", "sex"]},
}


def survey(units):
    rng, both, row = np.random.default_rng(0), ("implicate", "unit"), np.arange(units)
    y, w = rng.lognormal(size=(IMPLICATES, units)), rng.uniform(1, 3, units)
    sizes = {"few": 10, "many": 2500, "sex": 2, "school": 2000}
    return xr.Dataset(
        {
            "y": (both, y),
            "x": (both, rng.lognormal(size=y.shape)),
            "patchy": (both, np.where(rng.random(y.shape) < 0.3, np.nan, y)),
            "single": (both, y.astype(np.float32)),
            "kind": (both, rng.integers(20, size=y.shape, dtype=np.int8)),
            "w": ("unit", w),
            "r": (("replicate", "unit"), w * rng.choice([0.5, 1.5], (REPLICATES, units))),
            "area": ("unit", row * 100 // units),
            "psu": ("unit", row * 2000 // units),
            "household": ("unit", row * 2 // 5),
            **{name: ("unit", rng.integers(size, size=units)) for name, size in sizes.items()},
        },
        attrs={"rule": "missing"},
    )


def cost(data, name, design, table):
    """The less of two runs, the first of which may compile."""
    times = []
    for _ in range(2):
        start = time.process_time()
        if name in MODELS:
            mx.pool(mx.regress(data, design=design, **MODELS[name], **table)).compute()
        else:
            mx.tabulate(data, ESTIMANDS[name], design=design, **table).compute()
        times.append(time.process_time() - start)
    return min(times)


def main(units, names):
    warnings.simplefilter("ignore", mx.MixarrayWarning)
    data, found = survey(units), {}
    plain = min(cost(data, "mean", DESIGNS["weights"], TABLES["20 cells"]) for _ in range(3))
    nanoseconds = plain / data.y.size * 1e9
    print(f"{units:,} units × {IMPLICATES}: plain means take {nanoseconds:.1f} ns a value")
    places = {"in memory": data, "on Dask": data.chunk(unit=-(-units // 4))}
    for place, table in itertools.product(places, TABLES):
        print(f"\n{f'{table}, {place}':<26}" + "".join(f"{design:>11}" for design in DESIGNS))
        for name in names:
            print(f"  {name:<24}", end="")
            for design in DESIGNS:
                seconds = cost(places[place], name, DESIGNS[design], TABLES[table])
                found[name, design, table, place] = seconds / plain
                print(f"{seconds / plain:11.1f}", end="", flush=True)
            print()
    print("\nThe worst")
    for entry in sorted(found, key=found.get, reverse=True)[:10]:
        print(f"  {found[entry]:7.0f}×  {', '.join(entry)}")


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 500_000, sys.argv[2:] or [*ESTIMANDS, *MODELS])
