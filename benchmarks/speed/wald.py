"""One million Wald tests with k = 5 and m = 10, beside batched np.linalg."""

import numpy as np
import xarray as xr
from scipy import special

import mixarray as mx
from benchmarks.timing import compare

CELLS, M, K = 1_000_000, 10, 5


def with_numpy(q, u):
    centre = q.mean(1)
    deviations = q - centre[:, None]
    inverse = np.linalg.inv(u.mean(1))
    riv = (1 + 1 / M) * np.einsum("cij,cij->c", deviations.mT @ deviations, inverse) / (K * (M - 1))
    statistic = np.einsum("ci,cij,cj->c", centre, inverse, centre) / (K * (1 + riv))
    t = K * (M - 1)
    df2 = 4 + (t - 4) * (1 + (1 - 2 / t) / riv) ** 2
    return {"statistic": statistic, "df2": df2, "p_value": special.fdtrc(K, df2, statistic)}


def check(ours, theirs):
    for name, values in theirs.items():
        np.testing.assert_allclose(ours[name], values, rtol=1e-9)


def main():
    rng = np.random.default_rng(0)
    q = rng.normal(size=(CELLS, M, K)) * 0.5 + rng.normal(size=(CELLS, 1, K))
    roots = rng.normal(size=(CELLS, 1, K, K)) * 0.3
    u = (roots @ roots.mT + np.eye(K)) * rng.uniform(0.8, 1.2, (CELLS, M, 1, 1))
    dims = ("cell", "implicate", "estimand")
    estimates = xr.Dataset({"estimate": (dims, q), "covariance": ((*dims, "estimand2"), u)})
    by_implicate = estimates.transpose("implicate", ...)
    for title, laid in (("cell", estimates), ("implicate", by_implicate)):
        laid = laid.map(lambda v: v.copy(data=np.ascontiguousarray(v)))
        views = [laid[name].transpose("cell", ...).values for name in ("estimate", "covariance")]
        compare(
            f"{CELLS:,} tests, k = {K}, m = {M}, stored by {title}",
            lambda laid=laid: mx.wald_test(laid, rule="missing"),
            {"batched np.linalg": lambda views=views: with_numpy(*views)},
            check,
            repeats=3,
        )
    designed = laid.assign(df_complete=30)
    compare(
        "The same with 30 design degrees of freedom, which the peer does not allow for",
        lambda: mx.wald_test(designed, rule="missing"),
        {"batched np.linalg": lambda: with_numpy(*views)},
        lambda ours, theirs: np.testing.assert_array_less(ours["df2"], theirs["df2"]),
        repeats=3,
    )


if __name__ == "__main__":
    main()
