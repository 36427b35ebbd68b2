"""The kernels of pooling and testing, beside NumPy and SciPy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from mixarray import Flag
from mixarray.kernels.inference.combining_rules import PoolPolicy, pool_cells
from mixarray.kernels.inference.f_statistics import MOMENT, FPolicy, f_statistics
from mixarray.kernels.inference.t_and_f import f_tail, t_test
from mixarray.kernels.inference.wald_forms import quadratic_forms


def test_t_and_f_are_good_to_nine_digits():
    rng = np.random.default_rng(0)
    df, t = 10 ** rng.uniform(-1, 7, 20_000), 10 ** rng.uniform(-4, 1.5, 20_000)
    for level in (0.5, 0.95, 0.9999):
        p_value, critical = t_test(t, df, level)
        assert_allclose(p_value, 2 * special.stdtr(df, -t), rtol=1e-9)
        assert_allclose(2 * special.stdtr(df, -critical), 1 - level, rtol=1e-9)
    k = rng.choice([1, 2, 3, 4, 7, 30, 199, 500, 2.5], len(df))
    assert_allclose(f_tail(t, k, df), stats.f.sf(t, k, df), rtol=1e-7, atol=1e-150)
    assert_allclose(f_tail(t, k, df * np.inf), stats.chi2.sf(t * k, k), rtol=1e-9, atol=1e-150)
    ends = f_tail(np.array([0, np.inf, np.inf]), np.array([3.0, 2, 3]), df[:3])
    assert ends.tolist() == [1, 0, 0]


@pytest.mark.parametrize("cells", [1, 127, 128, 300])
@pytest.mark.parametrize("shared_variance", [False, True])
def test_pooling_around_the_edges_of_a_tile(cells, shared_variance):
    rng, m, n = np.random.default_rng(cells), 4, 3
    q = 1e6 + rng.normal(size=(cells, m, n))
    u = rng.uniform(1, 2, (cells, 1, 1) if shared_variance else q.shape)
    nested = PoolPolicy(1.0, 0.0, 1.0, 1.0, 1.0, -1.0, 0.0, False, False, False)
    found = pool_cells(q, u, np.full((cells, 1, 1), np.inf), nested)
    tb, tw = (1 + 1 / m) * q.mean(2).var(1, ddof=1), (1 - 1 / n) * q.var(2, ddof=1).mean(1)
    total = u.mean((1, 2)) + tb + tw
    assert_allclose(found["estimate"], q.mean((1, 2)), rtol=1e-14)
    assert_allclose(found["total_variance"], total)
    assert_allclose(found["df"], total**2 / (tb**2 / (m - 1) + tw**2 / (m * (n - 1))))
    assert not found["flag"].any()


def test_pooling_the_available_implicates():
    q = np.random.default_rng(0).normal(size=(200, 6, 1))
    q[::3, 0], q[::5, 4] = np.nan, np.nan
    missing = PoolPolicy(1.0, 0.0, 1.0, 1.0, 0.0, 0.0, 0.0, False, False, True)
    found = pool_cells(q, np.ones((200, 1, 1)), np.full((200, 1, 1), np.inf), missing)
    m = np.isfinite(q).sum((1, 2))
    assert_allclose(found["total_variance"], 1 + (1 + 1 / m) * np.nanvar(q, (1, 2), ddof=1))
    assert (found["flag"] == Flag.ABSENT_IN_SOME * (m < 6)).all()


@pytest.mark.parametrize("cells", [3, 53])
@pytest.mark.parametrize(("m", "n", "k"), [(1, 1, 1), (2, 1, 5), (4, 3, 3)])
def test_quadratic_forms(cells, m, n, k):
    rng = np.random.default_rng(k)
    q, null = rng.normal(size=(cells, m, n, k)), rng.normal(size=(cells, k))
    roots = rng.normal(size=(cells, m, n, k, k + 2))
    u = roots @ roots.mT
    inverse, nests = np.linalg.inv(u.mean((1, 2))), q.mean(2, keepdims=True)
    centre = nests.mean(1, keepdims=True)

    def squares(x):
        return np.einsum("cmni,cij,cmnj->c", x, inverse, x)

    found = quadratic_forms(q, u, null, 1e12, with_scatter=True)
    assert_allclose(found["form"], squares(centre - null[:, None, None]))
    assert_allclose(found["b"], squares(nests - centre) / (k * max(m - 1, 1)))
    assert_allclose(found["w"], squares(q - nests) / (k * m * max(n - 1, 1)))
    traces = np.einsum("cij,cmnij->cmn", inverse, u)
    assert_allclose(found["scatter"], traces.var((1, 2)), atol=1e-20)
    assert not found["flag"].any()
    if k > 1:
        assert (quadratic_forms(q, np.ones_like(u), null, 1e12)["flag"] == Flag.SINGULAR).all()
    q[0, 0, 0, 0], u[1, 0, 0, 0, 0] = np.inf, -1
    spoilt = quadratic_forms(q, u, null, 1e12)
    assert spoilt["flag"][:3].tolist() == [Flag.NOT_FINITE, Flag.INVALID_VARIANCE, 0]
    assert_allclose(spoilt["form"], [np.nan, np.nan, *found["form"][2:]])


@pytest.mark.parametrize(("m", "n", "k"), [(3, 1, 2), (5, 1, 3), (2, 3, 2), (4, 2, 5)])
def test_f_statistics_have_the_papers_degrees_of_freedom(m, n, k):
    form, b, w = np.random.default_rng(m).uniform(0.1, 2, (3, 20))
    cb, cw = 1 + 1 / m, 1 - 1 / n
    cells = np.array(np.broadcast_arrays(form, b, w, np.inf, 0, 1, k))
    out, flags = np.empty((2, 20)), np.zeros(20, np.int32)
    f_statistics(cells, FPolicy(m, n, 1.0, cb, cw, True, False, MOMENT), out, flags)
    terms = [(cb * b, k * (m - 1)), (cw * w, k * m * (n - 1))][: min(n, 2)]
    total = 1 + cb * b + cw * w
    if k * (m - 1) > 4:
        mean = 1 + sum(r * df / (df - 2) for r, df in terms)
        df2 = 4 + mean**2 / sum((r * df / (df - 2)) ** 2 / (df - 4) for r, df in terms)
    else:
        df2 = total**2 / sum(r * r / df for r, df in terms)
    assert_allclose(out, [form / total, df2])
    assert not flags.any()
