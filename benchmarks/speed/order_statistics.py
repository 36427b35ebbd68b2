"""Order statistics beside peers: weighted medians, a distribution, and replicate percentiles."""

import sys

import numpy as np
import polars as pl
import xarray as xr

import mixarray as mx
from benchmarks.timing import best_time, compare

DECILES = [k / 10 for k in range(1, 10)]
DISTRIBUTION = ["gini(x)", f"quantile(x, {DECILES})", "top_share(x, [0.01, 0.1])"]


def sample(units, implicates, cells):
    rng = np.random.default_rng(0)
    columns = {"w": rng.uniform(1, 5, units), "g": rng.integers(cells, size=units)}
    data = xr.Dataset(
        {name: ("unit", each) for name, each in columns.items()}, attrs={"rule": "missing"}
    )
    return data.assign(x=(("implicate", "unit"), rng.lognormal(10, 1, (implicates, units))))


def cell_rows(data):
    order = np.argsort(data.g.values.astype(np.int16), kind="stable")
    return np.split(order, np.bincount(data.g.values).cumsum()[:-1])


def weighted_medians(units=2_000_000):
    """Polars has none of its own, so it sorts each group. It gives no standard error."""
    data = sample(units, 10, 1000)
    columns = {f"x{k}": each for k, each in enumerate(data.x.values)}
    frame = pl.DataFrame({**columns, "w": data.w.values, "g": data.g.values})

    def median(name):
        reached = pl.col("w").sort_by(name).cum_sum() >= pl.col("w").sum() / 2
        return pl.col(name).sort().filter(reached).first()

    compare(
        f"Weighted medians of {units:,} × 10 in 1,000 cells",
        lambda: mx.tabulate(data, "median(x)", by="g", design=mx.Design("w")),
        {"Polars": lambda: frame.group_by("g").agg(map(median, columns)).sort("g").drop("g")},
        lambda found, expected: np.testing.assert_allclose(
            found.estimate[:, 0], expected.to_numpy().mean(1), 1e-4
        ),
        repeats=3,
    )


def distribution(units):
    """The peer stops at the Gini itself, with no standard error."""
    data = sample(units, 5, 1000).assign(psu=("unit", np.arange(units) // 500))
    x, weights = data.x.values, data.w.values

    def gini(values, w):
        order = np.argsort(values)
        w, weighted = w[order], (w * values)[order]
        reached, held = w.cumsum(), weighted.cumsum()
        return (2 * reached - w) @ weighted / (reached[-1] * held[-1]) - 1

    def in_numpy():
        return np.mean([[gini(each[at], weights[at]) for each in x] for at in cell_rows(data)], 1)

    for name, design in {
        "weights": mx.Design("w"),
        "clusters": mx.Design("w", cluster="psu"),
    }.items():

        def table(estimands, design=design):
            return mx.tabulate(data, estimands, by="g", design=design)

        ours = compare(
            f"Gini, deciles and top shares of {units:,} × 5 in 1,000 cells, with {name}",
            lambda: table(DISTRIBUTION),
            {"NumPy's sort and sums": in_numpy},
            lambda found, expected: np.testing.assert_allclose(found.estimate[:, 0], expected),
            repeats=2,
        )
        median = best_time(lambda: table("median(x)"), 2)[0]
        print(f"  {'the median alone':<28}{median:9.3f} s  {median / ours:7.1f}× ours")


def replicate_percentiles(units=200_000, shares=(0.1, 0.25, 0.5, 0.75, 0.9)):
    data = sample(units, 10, 30).sortby("g")
    factors = np.random.default_rng(1).choice([0.5, 1.5], (80, units))
    data["r"] = ("replicate", "unit"), data.w.values * factors
    design = mx.Design("w", replicates="r", method="fay", rho=0.5)
    weights = np.c_[data.w.values, data.r.values.T].copy(order="C")

    def variances(values, w):
        order = np.argsort(values)
        reached = w[order].cumsum(0)
        found = values[order[[(reached >= p * reached[-1]).argmax(0) for p in shares]]]
        return 4 * ((found[:, 1:] - found[:, :1]) ** 2).mean(1)

    def in_numpy():
        parts = [(data.x.values[:, at], weights[at]) for at in cell_rows(data)]
        return np.mean([[variances(each, w) for each in x] for x, w in parts], 1)

    compare(
        f"Five percentiles of {units:,} × 10 in 30 cells, with 80 replicate weights",
        lambda: mx.tabulate(data, f"quantile(x, {list(shares)})", by="g", design=design),
        {"NumPy": in_numpy},
        lambda found, expected: np.testing.assert_allclose(found.sampling_variance, expected, 1e-2),
        repeats=3,
    )


if __name__ == "__main__":
    weighted_medians()
    distribution(int(sys.argv[1]) if len(sys.argv) > 1 else 5_000_000)
    replicate_percentiles()
