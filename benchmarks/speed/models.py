"""Ordinal and multinomial fits, marginal effects and absorbed factors, beside their peers.

    python -m benchmarks.speed.models [SCALE]

SCALE multiplies the numbers of rows, which are 200,000 for the fits and 5 million for the factors.
"""

import sys

import numpy as np
import pandas as pd
import statsmodels.api as sm
from statsmodels.miscmodels.ordinal_model import OrderedModel

import mixarray as mx
from benchmarks.speed.regress import PREDICTORS, TERMS, dataset
from benchmarks.timing import compare

M, LEVELS = 5, 4


def sample(rng, units):
    x = rng.normal(size=(PREDICTORS, M, units))
    y = np.digitize(x.sum(0) / 3 + rng.logistic(size=(M, units)), np.linspace(-1, 1, LEVELS - 1))
    return x, y, dataset(x, y, np.zeros(units))


def of_levels(rng, family, units):
    x, y, data = sample(rng, units)

    def peer(at):
        if family == "ordinal":
            fit = OrderedModel(y[at], x[:, at].T, distr="logit").fit(method="bfgs", disp=0)
            return fit.params[:PREDICTORS], fit.bse[:PREDICTORS]
        fit = sm.MNLogit(y[at], sm.add_constant(x[:, at].T)).fit(disp=0)
        return fit.params.ravel("F"), fit.bse.ravel("F")

    def check(ours, theirs):
        estimates, errors = np.swapaxes(theirs, 0, 1)
        np.testing.assert_allclose(ours.estimate[:, : errors.shape[1]], estimates, atol=1e-3)
        np.testing.assert_allclose(ours.variance[:, : errors.shape[1]], errors**2, rtol=1e-3)

    compare(
        f"{family}, {LEVELS} levels, {units:,} units × {M}",
        lambda: mx.regress(data, f"y ~ {TERMS}", family=family),
        {"statsmodels": lambda: [peer(at) for at in range(M)]},
        check,
    )


def effects(rng, family, units, terms=TERMS):
    data = sample(rng, units)[2]
    data["g"], data["k"] = (("unit", rng.integers(levels, size=units)) for levels in (4, 50))
    formula = f"{'I(y > 1)' if family == 'binomial' else 'y'} ~ {terms}"
    compare(
        f"All effects of {family} {formula}, {units:,} units × {M}",
        lambda: mx.effects(data, formula, family=family),
        {"the fit alone": lambda: mx.regress(data, formula, family=family)},
        lambda ours, fit: np.testing.assert_array_equal(ours.n[:, 0], fit.n[:, 0]),
    )


def absorbed(rng, units):
    import pyfixest

    worker, firm = rng.integers(units // 10, size=units), rng.integers(units // 500, size=units)
    x = [rng.normal(size=(M, units)) + np.sin(worker), rng.normal(size=units) + np.cos(firm)]
    y = sum(x) + np.cos(worker) + np.sin(firm) + rng.normal(size=(M, units))
    data = dataset(x, y, firm).rename(cell="firm").assign(worker=("unit", worker))

    def peer(at):
        frame = pd.DataFrame({"y": y[at], "x0": x[0][at], "x1": x[1], "w": worker, "f": firm})
        fit = pyfixest.feols("y ~ x0 + x1 | w + f", frame, {"CRV1": "w"}, fixef_rm="none")
        return fit.coef(), fit.se()

    def check(ours, theirs):
        estimates, errors = np.swapaxes(theirs, 0, 1)
        np.testing.assert_allclose(ours.estimate, estimates, rtol=1e-6)
        # pyfixest also multiplies by (n − 1)/(n − p), where p counts the firms.
        np.testing.assert_allclose(ours.variance, errors**2, rtol=3e-3)

    design = mx.Design(cluster="worker")
    compare(
        f"Workers and firms absorbed, clustered by worker, {units:,} rows × {M}",
        lambda: mx.regress(data, "y ~ x0 + x1", absorb=["worker", "firm"], design=design),
        {"pyfixest": lambda: [peer(at) for at in range(M)]},
        check,
        repeats=2,
    )


def main(scale=1.0):
    rng, units = np.random.default_rng(0), int(200_000 * scale)
    of_levels(rng, "ordinal", units // 10)
    of_levels(rng, "multinomial", units)
    for family in ("gaussian", "binomial", "ordinal", "multinomial"):
        effects(rng, family, units)
    for family in ("gaussian", "binomial"):
        effects(rng, family, units, "x0 * x1 + I(x0**2) + C(g)")
    absorbed(rng, int(5_000_000 * scale))


if __name__ == "__main__":
    main(*map(float, sys.argv[1:]))
