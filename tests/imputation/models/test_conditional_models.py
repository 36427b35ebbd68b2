"""The conditional models on plain arrays, against statsmodels, SciPy and the papers' formulas."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.special import softmax

from mixarray import MixarrayError
from mixarray.imputation import (
    Bootstrap,
    Cart,
    Dirichlet,
    Logistic,
    Multinomial,
    Normal,
    Ordinal,
    Pmm,
    Poisson,
    TwoPart,
)
from mixarray.imputation.models.kde_transform import NormalScores
from mixarray.imputation.models.linear_posterior import fit_line


@pytest.fixture
def rng():
    return np.random.default_rng(7)


def nothing(n):
    return np.empty((n, 0))


def with_intercept(x):
    return np.column_stack([np.ones(len(x)), x])


def coefficients(line):
    return np.append(line.level - line.centre @ line.slopes, line.slopes)


def test_normal_draws_follow_the_exact_posterior(rng):
    x = rng.normal(5, 2, (20, 2))
    y = x @ [1, -2] + rng.normal(size=20)
    design = with_intercept(x)
    beta, (rss,), *_ = np.linalg.lstsq(design, y)
    lines = [Normal().fit(y, x, rng).line for _ in range(3000)]
    drawn = np.array([coefficients(line) for line in lines])
    covariance = rss / (17 - 2) * np.linalg.inv(design.T @ design)
    assert np.all(abs(drawn.mean(0) - beta) < 0.08 * np.sqrt(np.diag(covariance)))
    np.testing.assert_allclose(drawn.var(0), np.diag(covariance), rtol=0.1)
    assert stats.kstest([rss / line.sigma**2 for line in lines], stats.chi2(17).cdf).pvalue > 0.01


@pytest.mark.parametrize("n", [0, 1, 2, 12])
def test_unit_information_posterior_is_that_of_the_thesis(rng, n):
    x0, x = rng.normal(size=(60, 3)), rng.normal(1, 1, (n, 3))
    y0, y = x0 @ [1, 2, 3] + rng.normal(size=60), rng.normal(4, 1, n)
    design0, design = with_intercept(x0), with_intercept(x)
    beta0, (rss0,), *_ = np.linalg.lstsq(design0, y0)
    precision = design0.T @ design0 / 60
    beta = np.linalg.solve(precision + design.T @ design, precision @ beta0 + design.T @ y)
    squares = rss0 + np.sum((y - design @ beta) ** 2) + (beta - beta0) @ precision @ (beta - beta0)
    line = Normal(parameter_draws=False).fit(y, x, rng, prior=(y0, x0)).line
    np.testing.assert_allclose(coefficients(line), beta)
    assert line.sigma**2 == pytest.approx(squares / (n + 60 - 4))


def test_bic_selection_finds_the_best_subset(rng):
    x = rng.normal(size=(200, 6))
    y = x @ [1, 0, 0.4, 0, 0, 0.05] + rng.normal(size=200)

    def bic(keep):
        rss = np.linalg.lstsq(with_intercept(x[:, list(keep)]), y)[1][0]
        return 200 * np.log(rss) + sum(keep) * np.log(200)

    best = min(itertools.product([False, True], repeat=6), key=bic)
    assert tuple(Normal(select=True).fit(y, x, rng).line.slopes != 0) == best


def test_least_squares_keeps_its_digits_far_from_zero_and_over_many_tiles(rng):
    x = rng.normal(size=(40_000, 2))
    y = x @ [1, 2] + rng.normal(size=40_000)
    extra = np.column_stack([x + 1e8, x.sum(1), np.full(40_000, 0.1)])
    line = fit_line(y, extra, rng)[0]
    np.testing.assert_allclose(line.slopes[:2], np.linalg.lstsq(with_intercept(x), y)[0][1:], 1e-6)
    assert not line.slopes[2:].any()


def test_the_transform_is_the_exact_kernel_estimate(rng):
    y = rng.normal(size=400)
    width = 1.3 * min(y.std(), stats.iqr(y) / 1.34) * 400 ** (-1 / 3)
    exact = stats.norm.ppf(stats.norm.cdf((y[:, None] - y) / width).mean(1))
    scores = NormalScores(y)
    np.testing.assert_allclose(scores.forward(y), exact, atol=0.01)
    np.testing.assert_allclose(scores.inverse(scores.forward(y)), y, atol=1e-9)


@pytest.mark.parametrize("shape", ["skewed", "counts", "two humps", "long tails"])
def test_the_transform_keeps_the_distribution(rng, shape):
    y = {
        "skewed": rng.lognormal(3, 2, 5000),
        "counts": np.ceil(rng.lognormal(0.5, 1.3, 5000)),
        "two humps": rng.normal(size=5000) + 8 * (rng.random(5000) < 0.3),
        "long tails": rng.standard_t(1.5, 5000),
    }[shape]
    model = Normal(kde=True, integer=shape == "counts", lower=1 if shape == "counts" else None)
    drawn = model.fit(y, nothing(5000), rng).draw(nothing(20_000), rng)
    assert stats.ks_2samp(y, drawn).statistic < 0.03
    assert shape == "counts" or not np.isin(drawn, y).any()


def test_bounds_truncate_and_do_not_clip(rng):
    sampler = Normal(parameter_draws=False, lower=1).fit(rng.normal(size=500), nothing(500), rng)
    mean, sigma = sampler.line.level, sampler.line.sigma
    drawn = sampler.draw(nothing(5000), rng, upper=np.full(5000, 2.0))
    exact = stats.truncnorm((1 - mean) / sigma, (2 - mean) / sigma, mean, sigma)
    assert stats.kstest(drawn, exact.cdf).pvalue > 0.01
    far = sampler.draw(nothing(3), rng, lower=np.array([50, np.nan, 1e6]))
    assert np.all(far >= [50, 1, 1e6]) and np.all(far < [51, 6, 1e6 + 1])


def natural(sampler):
    slopes = sampler.coefficients[..., 1:] / sampler.scaling.scale
    intercept = sampler.coefficients[..., 0] - slopes @ sampler.scaling.centre
    return np.concatenate([intercept[..., None], slopes], axis=-1)


@pytest.mark.parametrize("n", [600, 30_000])
@pytest.mark.parametrize("family", ["logistic", "poisson"])
def test_glm_posterior_matches_statsmodels(rng, family, n):
    import statsmodels.api as sm

    x = np.column_stack([rng.normal(3, 2, n), rng.random(n) < 0.3])
    eta = x @ [0.3, -0.5] - 1
    model, peer, y = {
        "logistic": (Logistic, sm.Logit, (rng.logistic(size=n) < eta) * 1.0),
        "poisson": (Poisson, sm.Poisson, rng.poisson(np.exp(eta))),
    }[family]
    fit = peer(y, with_intercept(x)).fit(disp=0)
    mode = natural(model(parameter_draws=False, prior_scale=1e3).fit(y, x, rng))
    assert np.all(abs(mode - fit.params) < 0.01 * fit.bse)
    if n < 1000:
        drawn = np.array([natural(model().fit(y, x, rng)) for _ in range(500)])
        np.testing.assert_allclose(drawn.std(0), fit.bse, rtol=0.12)


def test_multinomial_posterior_matches_statsmodels(rng):
    import statsmodels.api as sm

    x = rng.normal(size=(600, 2))
    y = np.argmax(x @ [[0, 1, -1], [0, 0.5, 0.5]] + [1.5, 0.5, 0] + rng.gumbel(size=(600, 3)), 1)
    fit = sm.MNLogit(y, with_intercept(x)).fit(disp=0)
    mode = natural(Multinomial(parameter_draws=False, prior_scale=1e3).fit(y, x, rng))
    np.testing.assert_allclose(mode[1:], fit.params.T, atol=2e-3)
    drawn = np.array([natural(Multinomial().fit(y, x, rng))[1:] for _ in range(400)])
    np.testing.assert_allclose(drawn.std(0), fit.bse.T, rtol=0.13)


def test_ordinal_posterior_matches_statsmodels(rng):
    from statsmodels.miscmodels.ordinal_model import OrderedModel

    x = rng.normal(size=(600, 2))
    x -= x.mean(0)
    y = np.searchsorted([-1, 0.5, 2], x @ [1, -0.5] + rng.logistic(size=600))
    peer = OrderedModel(y, x, distr="logit")
    fit = peer.fit(method="newton", disp=0)
    mode = Ordinal(parameter_draws=False, prior_scale=1e3).fit(y, x, rng)
    np.testing.assert_allclose(natural(mode)[1:], fit.params[:2], atol=2e-3)
    cuts = peer.transform_threshold_params(fit.params)[1:-1]
    np.testing.assert_allclose(mode.cuts, cuts, atol=2e-3)
    samplers = [Ordinal().fit(y, x, rng) for _ in range(400)]
    drawn = np.array([[*natural(each)[1:], each.cuts[0]] for each in samplers])
    np.testing.assert_allclose(drawn.std(0), fit.bse[:3], rtol=0.13)


@pytest.mark.parametrize("model", [Logistic(), Multinomial(), Ordinal()])
def test_separation_and_collinearity_keep_the_pattern(rng, model):
    x = np.linspace(-1, 1, 200)
    table = np.column_stack([x, 2 * x, x > 0, np.ones(200)])
    drawn = [model.fit(x > 0, table, rng).draw(table, rng) for _ in range(20)]
    assert np.mean(drawn == (x > 0)) > 0.95


def test_dirichlet_posterior_adds_the_coarsened_prior(rng):
    state_county = np.array([[0, 0]] + [[0, 1]] * 3 + [[1, 2]] * 4)
    y = np.array([0, 1, 1, 0, 2, 2, 2, 2])
    sampler = Dirichlet(parameter_draws=False, prior_units=2).fit(y, state_county, rng)

    def shares(cell):
        return np.bincount(sampler.draw(np.tile(cell, (20_000, 1)), rng).astype(int), None, 3) / 2e4

    np.testing.assert_allclose(shares([0, 0]), [2 / 3, 1 / 3, 0], atol=0.012)
    np.testing.assert_allclose(shares([0, 9]), np.array([2.5, 2.5, 1]) / 6, atol=0.012)
    np.testing.assert_allclose(shares([7, 0]), [0.25, 0.25, 0.5], atol=0.012)


def test_dirichlet_shares_vary_as_a_beta(rng):
    y, model = np.repeat([0, 1], [6, 3]), Dirichlet(prior="flat", prior_units=2)
    shares = [model.fit(y, nothing(9), rng).draw(nothing(4000), rng).mean() for _ in range(300)]
    assert stats.kstest(shares, stats.beta(4, 7).cdf).pvalue > 0.01


def test_structural_zeros_collapse_cells_and_renormalize(rng):
    model = Dirichlet(prior="flat", prior_units=0, parameter_draws=False, levels=range(5))
    sampler = model.fit([0, 1, 2, 2, 2], np.array([[0], [1], [1], [1], [1]]), rng)
    x = np.zeros((4000, 1))
    assert np.mean(sampler.draw(x, rng, lower=1) == 2) == pytest.approx(0.75, abs=0.03)
    assert set(sampler.draw(x, rng, allowed=np.arange(5) > 2)) == {3, 4}
    with pytest.raises(MixarrayError, match="rule out every value"):
        sampler.draw(x, rng, lower=5)


def test_bootstrap_mean_has_rubins_variance(rng):
    y = rng.exponential(size=10)
    draws = (Bootstrap().fit(y, nothing(10), rng).draw(nothing(1000), rng) for _ in range(2000))
    assert np.var([each.mean() for each in draws]) == pytest.approx(y.var() / 11, rel=0.12)


def test_pmm_takes_the_nearest_donors(rng):
    x, new = rng.normal(size=(300, 1)), rng.normal(0, 2, (500, 1))
    y = 2 * x[:, 0]
    drawn = Pmm(donors=3, parameter_draws=False).fit(y, x, rng).draw(new, rng)
    nearest = y[np.argsort(abs(new - x[:, 0]), axis=1)[:, :3]]
    np.testing.assert_allclose((nearest == drawn[:, None]).mean(0), 1 / 3, atol=0.07)
    assert (nearest == drawn[:, None]).any(1).all()


def test_pmm_uses_all_the_donors_that_tie(rng):
    x = np.repeat([[0.0], [1.0]], 200, axis=0)
    y = 100 * x[:, 0] + rng.normal(size=400)
    drawn = Pmm().fit(y, x, rng).draw(np.zeros((2000, 1)), rng)
    assert len(set(drawn)) > 150 and drawn.max() < 10


@pytest.mark.parametrize("classify", [False, True])
def test_cart_splits_a_predictor_with_forty_levels(rng, classify):
    codes = rng.integers(40, size=(3000, 1))
    y = rng.integers(6, size=40)[codes[:, 0]]
    sampler = Cart(classify=classify, unordered=(0,)).fit(y, codes, rng)
    assert np.array_equal(sampler.draw(codes, rng), y)
    assert np.isin(sampler.draw(np.array([[77.0], [np.nan]]), rng), y).all()


MODELS = [
    Normal(),
    Normal(kde=True, select=True, lower=0, integer=True),
    *(Multinomial(), Ordinal(), Poisson(), Dirichlet(), Bootstrap(), Pmm(), Cart(), TwoPart()),
]


@pytest.mark.parametrize("model", MODELS, ids=lambda model: model.name)
@given(n=st.integers(1, 25), p=st.integers(0, 8), seed=st.integers(0, 99), prior=st.booleans())
def test_any_small_sample_gives_finite_draws(model, n, p, seed, prior):
    rng = np.random.default_rng(seed)
    x = rng.integers(3, size=(n + 5, p)) * 10.0 ** rng.integers(-6, 9, p)
    y = rng.integers(rng.integers(1, 6), size=n + 5) * 1.0
    options = {"prior": (y, x)} if prior and model.takes_prior else {}
    sampler = model.fit(y[:n], x[:n], rng, **options)
    drawn = sampler.draw(x, rng)
    assert drawn.shape == (n + 5,) and np.isfinite(drawn).all()
    assert sampler.draw(x[:0], rng).shape == (0,)


@pytest.mark.parametrize("model", [Normal(), Normal(kde=True), Logistic(), Pmm(), Dirichlet()])
def test_a_missing_response_is_refused(rng, model):
    with pytest.raises(MixarrayError, match="missing, infinite"):
        model.fit([0, 1, np.nan], np.eye(3), rng)


def test_models_are_drawn_by_their_posterior_probability(rng):
    x = rng.normal(size=(2000, 4))
    x[:, 1] = x[:, 0] + 0.02 * x[:, 1]
    y = x @ [0.5, 0.5, 0.06, 0] + rng.normal(size=2000)
    models = list(itertools.product([False, True], repeat=4))
    rss = np.array([np.linalg.lstsq(with_intercept(x[:, list(m)]), y)[1][0] for m in models])
    exact = softmax(-(2000 * np.log(rss) + np.sum(models, 1) * np.log(2000)) / 2)
    drawn = [tuple(Normal(select="draw").fit(y, x, rng).line.slopes != 0) for _ in range(1500)]
    assert exact.max() < 0.8
    np.testing.assert_allclose([drawn.count(each) / 1500 for each in models], exact, atol=0.035)


def test_a_large_multinomial_logit_matches_statsmodels(rng):
    import statsmodels.api as sm

    x = rng.normal(size=(2000, 20))
    y = np.argmax(x @ rng.normal(0, 0.3, (20, 7)) + rng.gumbel(size=(2000, 7)), 1)
    sampler = Multinomial(parameter_draws=False, prior_scale=1e3).fit(y, x, rng)
    fit = sm.MNLogit(np.argsort(sampler.levels)[y], with_intercept(x)).fit(disp=0)
    np.testing.assert_allclose(natural(sampler)[1:], fit.params.T, atol=5e-3)


@pytest.mark.parametrize("model", [Multinomial(), Ordinal()])
def test_brackets_of_a_predictor_keep_their_edges(rng, model):
    x = np.column_stack([rng.normal(size=800), rng.integers(18, 80, 800)])
    y = np.searchsorted([24.5, 44.5, 64.5], x[:, 1])
    assert np.array_equal(model.fit(y, x, rng).draw(x, rng), y)


def test_distant_donors_do_not_flatten_the_slope_with_residuals(rng):
    x = rng.normal(size=(2000, 1))
    y = x[:, 0] + 2 * rng.normal(size=2000)
    seen, new = abs(x[:, 0]) < 1, np.full((200, 1), 2.0)
    drawn = [Pmm(residuals=True).fit(y[seen], x[seen], rng).draw(new, rng) for _ in range(50)]
    plain = [Pmm().fit(y[seen], x[seen], rng).draw(new, rng) for _ in range(50)]
    assert np.mean(drawn) - np.mean(plain) == pytest.approx(1, abs=0.4) and np.isin(drawn, y).all()


@pytest.fixture
def heaped(rng):
    """Pay that is mostly reported in hundreds, and is more spread out where x is 1."""
    x = rng.integers(2, size=(4000, 1)) * 1.0
    pay = np.exp(7.5 + rng.normal(size=4000) * (0.3 + 0.4 * x[:, 0]))
    return np.where(rng.random(4000) < 0.7, pay.round(-2), pay.round(2)), x


def test_heaps_and_spreads_are_kept_without_rare_values(rng, heaped):
    y, x = heaped
    drawn = (
        Normal(kde=True, heaps=True, classes=8, parameter_draws=False).fit(y, x, rng).draw(x, rng)
    )
    for share in (lambda v: v % 100 == 0, lambda v: v == 1500):
        assert share(drawn).mean() == pytest.approx(share(y).mean(), abs=0.02)
    assert np.isin(drawn, y[y % 100 != 0]).mean() < 0.005
    for rows in (x[:, 0] == 0, x[:, 0] == 1):
        assert stats.iqr(drawn[rows]) == pytest.approx(stats.iqr(y[rows]), rel=0.1)


def test_heaped_draws_keep_each_units_bounds(rng, heaped):
    y, x = heaped
    lower = rng.choice([np.nan, 1000, 1234.5, 1e6], len(y))
    sampler = Normal(kde=True, heaps=True, classes=8).fit(y, x, rng)
    drawn = sampler.draw(x, rng, lower=lower, upper=lower + 500)
    assert not np.any((drawn < lower) | (drawn > lower + 500))
    inside = y[(y >= 1000) & (y <= 1500)]
    assert np.mean(drawn[lower == 1000] == 1000) == pytest.approx(np.mean(inside == 1000), abs=0.04)


@given(
    n=st.integers(2, 700), digits=st.integers(-3, 4), seed=st.integers(0, 99), prior=st.booleans()
)
def test_any_rounded_sample_gives_draws_within_the_bounds(n, digits, seed, prior):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(n, 2))
    y = np.exp(rng.normal(3) + x[:, 0] + rng.normal(size=n) * rng.integers(2)).round(digits)
    model = Normal(kde="auto", heaps=True, classes=8, bands=5, lower=0, integer=digits <= 0)
    sampler = model.fit(y[:3], x[:3], rng, prior=(y, x)) if prior else model.fit(y, x, rng)
    drawn = sampler.draw(2 * x, rng)
    assert np.all((drawn >= 0) & (drawn < np.inf)) and sampler.draw(x[:0], rng).shape == (0,)


def test_refitting_heaps_barely_moves_the_mean_of_the_draws(heaped):
    """Implicates that share a fit cannot show its noise, so that must be far below a draw's."""
    y, x = heaped
    model, many = Normal(kde="auto", heaps=True, parameter_draws=False), np.tile(x, (10, 1))
    samplers = [model.fit(y, x, np.random.default_rng(seed)) for seed in range(8)]
    means = [each.draw(many, np.random.default_rng(0)).mean() for each in samplers]
    assert np.var(means, ddof=1) < 0.02 * y.var() / len(y)
