"""`mixarray run`: a plan gives what the same calls give in Python."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import mixarray as mx
from mixarray.cli.plans.plan_file import read_plan
from mixarray.cli.plans.plan_labels import variables_of
from mixarray.estimation.regression.formula.formulas import check_whitelisted
from tests.surface import commands

EXAMPLES = Path(__file__).parents[2] / "examples"
HEAD = """
[data]
source = "survey.csv"
implicate = "imp"
unit = "id"
rule = "missing"
[design]
weight = "w"
"""
DESIGN = mx.Design("w")


@pytest.fixture
def data(tmp_path):
    random = np.random.default_rng(2)
    units = pd.DataFrame({"id": range(120), "g": np.repeat(list("abcd"), [2, 28, 40, 50])})
    units = units.assign(w=random.uniform(1, 3, 120), x=random.normal(size=120), unused=0)
    copies = [units.assign(imp=k, y=units.x + random.normal(size=120)) for k in (1, 2, 3)]
    pd.concat(copies).to_csv(tmp_path / "survey.csv", index=False)
    return mx.read(tmp_path / "survey.csv", implicate="imp", unit="id", rule="missing")


@pytest.fixture
def planned(tmp_path, run, data):
    def run_plan(text, *outputs, head=HEAD):
        (tmp_path / "plan.toml").write_text(head + text)
        options = [part for name in outputs for part in ("-o", tmp_path / name)]
        return run("run", tmp_path / "plan.toml", *options)

    return run_plan


def test_every_kind_of_table_agrees_with_python(planned, data, tmp_path, run):
    done = planned(
        """
        [derive]
        twice = "2 * y"
        high = "twice > 0"
        [[table]]
        name = "means"
        estimands = ["mean(twice)"]
        by = "g"
        level = 0.9
        cell = "{estimate:.2f} [{std_error:.2f}]"
        [[table]]
        name = "gaps"
        estimands = "mean(y)"
        by = "g"
        compare = {across = "g", to = "d"}
        adjust = "holm"
        [[table]]
        name = "model"
        formula = "y ~ x + I(x**2)"
        [[table]]
        name = "joint"
        formula = "y ~ x + I(x**2)"
        test = true
        [[table]]
        name = "effects"
        formula = "high ~ x"
        family = "binomial"
        effects = ["x"]
        [[table]]
        name = "predictions"
        formula = "y ~ x"
        at = {x = [0, 1]}
        rows = "x"
        [[table]]
        name = "both"
        results = {Linear = "model", Logit = "effects"}
        """,
        *("book.nc", "book.md", "book.xlsx"),
    )
    assert done.code == 0, done.err
    data["high"] = (data.y > 0) * 1.0
    fit = mx.regress(data, "y ~ x + I(x**2)", design=DESIGN)
    means = mx.estimate(data, "mean(y)", by="g", design=DESIGN, covariance="g")
    expected = {
        "means": mx.tabulate(data, "mean(2 * y)", by="g", design=DESIGN, level=0.9),
        "gaps": mx.pool(mx.compare(means, "g", to="d"), adjust="holm"),
        "model": mx.pool(fit),
        "joint": mx.wald_test(fit, ["x", "I(x ** 2)"]),
        "effects": mx.pool(mx.effects(data, "high ~ x", ["x"], family="binomial", design=DESIGN)),
        "predictions": mx.pool(mx.predict(data, "y ~ x", at={"x": [0, 1]}, design=DESIGN)),
    }
    book = mx.load(tmp_path / "book.nc")
    for name, result in expected.items():
        for variable in result.data_vars:
            np.testing.assert_allclose(book[name][variable], result[variable], rtol=1e-9)
    for table in read_plan(tmp_path / "plan.toml", tmp_path).tables[:-1]:
        assert {*book[table.name].data_vars} <= {*variables_of(table)}
    stored = xr.load_dataset(tmp_path / "book.nc", group="means")
    assert stored.attrs["source_files"].startswith("survey.csv: ")

    (tmp_path / "survey.csv").unlink()
    assert run("export", tmp_path / "book.nc", "-o", tmp_path / "again.md").code == 0
    assert (tmp_path / "again.md").read_text() == (tmp_path / "book.md").read_text()
    assert "Table 7. both" in run("show", tmp_path / "book.nc").out
    run("export", tmp_path / "book.nc", "-o", tmp_path / "again.md", "--title", "All")
    assert (tmp_path / "again.md").read_text() == "# All\n\n" + (tmp_path / "book.md").read_text()


def test_crossed_fixed_effects_and_labels_that_add_to_the_defaults(planned):
    done = planned(
        """
        [derive]
        h = "w > 2"
        [defaults]
        labels = {x = "Age"}
        [[table]]
        formula = "y ~ x + w"
        absorb = "g:h"
        labels = {w = "Weight"}
        """
    )
    assert done.code == 0, done.err
    assert "Age" in done.out and "Weight" in done.out


def test_run_and_plan_point_to_each_other(run, data, tmp_path):
    assert "mixarray run" in run("plan", EXAMPLES / "pisa_report.toml").err
    assert "mixarray plan" in run("run", tmp_path / "survey.csv").err


def test_contrasts_tests_and_derived_ranks_without_a_design(planned, data, tmp_path):
    text = """
        [derive]
        half = "ntile(y, 2)"
        [[table]]
        estimands = "mean(y)"
        by = "g"
        contrast = {across = "g", weights = {c = 1, d = -1}}
        [[table]]
        estimands = "mean(y)"
        by = "g"
        test = {equal_across = "g"}
        [[table]]
        formula = "y ~ x + w"
        against = "y ~ x"
        [[table]]
        estimands = "mean(y)"
        by = "half"
        """
    done = planned(text, "book.nc", head="min_count = 2" + HEAD.partition("[design]")[0])
    assert done.code == 0, done.err
    assert "In table 'table 4': The standard error of mean(y) takes the limits" in done.err
    book, means = mx.load(tmp_path / "book.nc"), mx.estimate(data, "mean(y)", by="g")
    gap = mx.pool(mx.contrast(means, {"c": 1, "d": -1}, across="g"))
    np.testing.assert_allclose(book["table 1"].std_error, gap.std_error)
    test = mx.wald_test(mx.estimate(data, "mean(y)", by="g", covariance="g"), equal_across="g")
    np.testing.assert_allclose(book["table 2"].p_value, test.p_value)
    test = mx.lr_test(data, "y ~ x + w", "y ~ x")
    np.testing.assert_allclose(book["table 3"].p_value, test.p_value)


@pytest.mark.filterwarnings("ignore:.g. has no stated order")
def test_the_test_of_a_model_leaves_out_its_cut_points(planned, data, tmp_path):
    text = '[[table]]\nformula = "g ~ x"\nfamily = "ordinal"\ntest = true\n'
    done = planned(text, "book.nc", head=HEAD.partition("[design]")[0])
    assert done.code == 0, done.err
    test = mx.wald_test(mx.regress(data, "g ~ x", family="ordinal"), "x")
    np.testing.assert_allclose(mx.load(tmp_path / "book.nc")["table 1"].p_value, test.p_value)


def test_a_withheld_cell_is_in_no_table_and_no_difference(planned, tmp_path):
    table = '[[table]]\nestimands = "total(y)"\nby = "g"\nmargins = true\n'
    text = table + table + 'compare = {across = "g", to = "All"}\n'
    done = planned(text, "book.nc", head="min_count = 5" + HEAD)
    assert done.code == 0, done.err
    for name in ("table 1", "table 2"):
        result = xr.load_dataset(tmp_path / "book.nc", group=name)
        numbers = result.drop_vars(["flag", "suppressed"]).to_dataarray()
        # The second cell could be had from the margin.
        assert numbers.isel(g=[0, 1]).isnull().all()
        assert result.estimate.isel(g=[2, 3]).notnull().all()


@pytest.mark.parametrize(
    ("text", "key"),
    [
        ('estimands = "mean(y)"\nmargin = true', "margin"),
        ('estimands = "mean(y)"\nmargins = "yes"', "margins"),
        ('estimands = "meen(y)"', "estimands"),
        ('estimands = "mean(y)"\nwhere = "x = 1"', "where"),
        ('estimands = "mean(y)"\ncell = "{estimate.real}"', "cell"),
        ('estimands = "mean(y)"\nrows = "g"', "rows"),
        ('estimands = "mean(y)"\nby = "g"\ncompare = {across = "h"}', "compare"),
        ('estimands = "mean(y)"\nby = "g"\ncompare = {to = "a"}', "across"),
        ('estimands = "mean(y)"\nmin_count = 2', "min_count"),
        ('formula = "y ~ x"\nfamily = "normal-ish"', "family"),
        ('formula = "y ~ I(x.shift())"', "formula"),
        ('formula = "y ~ x"\nagainst = "y ~ 1"', "against"),
        ('results = ["absent"]', "results"),
        ('estimands = "mean(y)"\ncell = "{estimat}"', "cell"),
        ('estimands = "mean(y)"\ncell = "{p_adjusted}"', "cell"),
        ('estimands = "mean(y)"\nscale = {mean = "percent"}', "scale"),
        ('estimands = "mean(y)"\nby = "g"\nrows = "g"\ncolumns = "g"', "columns"),
        ('estimands = "mean(y)"\ncompare = {across = "wave"}', "compare"),
        ('formula = "y ~ x"\ntest = true\ncell = "{estimate}"', "cell"),
        ('formula = "y ~ x"\neffects = ["z"]', "effects"),
    ],
)
def test_a_fault_is_named_before_the_data_are_opened(planned, tmp_path, text, key):
    (tmp_path / "survey.csv").unlink()
    done = planned(f'[[table]]\nname = "faulty"\n{text}', head="min_count = 3" + HEAD)
    assert done.code == 1 and "table 'faulty'" in done.err and repr(key) in done.err


def test_a_missing_variable_is_named_before_any_table_is_made(planned, monkeypatch):
    monkeypatch.setattr("mixarray.cli.plans.plan_running._estimated", None)
    done = planned('[[table]]\nestimands = "mean(y)"\n[[table]]\nestimands = "mean(y)"\nby = "h"')
    assert "table 'table 2', key 'by'" in done.err and "'h'" in done.err


def test_outputs_are_all_written_or_none_and_never_an_input(planned, data, tmp_path, monkeypatch):
    table = '[[table]]\nestimands = "mean(y)"'
    assert "would replace the input" in planned(table, "survey.csv").err

    def full_disk(*_, **__):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("mixarray.io.export.exports.save", full_disk)
    assert planned(table, "book.md", "book.nc").code == 1
    assert sorted(path.name for path in tmp_path.iterdir()) == ["plan.toml", "survey.csv"]


def test_lazy_tables_share_their_passes(planned, data, tmp_path, computes):
    mx.save(data, tmp_path / "survey.nc")
    head = '[data]\nsource = "survey.nc"\nchunks = 50\n[design]\nweight = "w"\n'
    text = "".join(f'[[table]]\nestimands = "mean(y + {k})"\nby = "x > 0"\n' for k in range(4))
    with computes(2):  # One finds the levels, and one adds up.
        done = planned(text, "book.nc", head=head)
    assert done.code == 0, done.err
    expected = mx.tabulate(data, "mean(y + 3)", by="x > 0", design=DESIGN)
    np.testing.assert_allclose(mx.load(tmp_path / "book.nc")["table 4"].lower, expected.lower)


def test_more_tables_read_no_more_chunks(planned, data, tmp_path, monkeypatch):
    reads = []

    def counted(block):
        reads.append(block.size)
        return block

    lazy = data.chunk(unit=50)
    lazy["y"].data = lazy.y.data.map_blocks(counted, meta=lazy.y.data[:0, :0].compute())
    monkeypatch.setattr("mixarray.cli.plans.plan_data.read", lambda **_: lazy)
    pairs = [(estimand, by) for estimand in ("mean(y)", "ratio(y, w)") for by in ("g", "x > 0")]
    done = planned("".join(f'[[table]]\nestimands = "{e}"\nby = "{by}"\n' for e, by in pairs))
    assert done.code == 0 and "ratio(y, w)" in done.out
    assert sum(reads) == data.y.size


@pytest.mark.parametrize(
    "term",
    [
        *("np.load('a.npy')", "I(x.to_csv('a'))", "I(x.T)", "I([v for v in x])", "I(x[0])"),
        *("I((lambda: x)())", "np.log(x, z)", "log(x, out=z)", "I(x + 9**9**9)", "I(np)"),
        *("I(x == 'a' * 9)", "center(x, _state=1)", "I(f'{x}')", "Q(x)", "poly(*x)"),
    ],
)
def test_the_whitelist_refuses_python(term):
    with pytest.raises(mx.MixarrayError):
        check_whitelisted(f"y ~ {term}")


def test_the_whitelist_takes_ordinary_formulas():
    check_whitelisted(
        "np.log(y) ~ C(g, Treatment('north (rural)')) * I(x**2 / 10**3) + bs(x, df=4) + `a.b` "
        "+ C(h, contr.sum) + I((x > 1) & (g == 'a')) + scale(z) + offset(log(t))"
    )


@pytest.mark.parametrize("name", ["scf_bulletin", "pisa_report"])
def test_the_example_plans_are_sound(run, name):
    done = run("run", EXAMPLES / f"{name}.toml", "--check")
    assert done.code == 0, done.err


def example(name, run, shared, folder):
    options = ["--data-folder", shared / "data", "-o", folder / "book.nc"]
    done = run("run", EXAMPLES / f"{name}.toml", *options)
    assert done.code == 0, done.err
    return mx.load(folder / "book.nc")


def test_the_bulletin_has_the_weighted_means(run, shared, tmp_path):
    book = example("scf_bulletin", run, shared, tmp_path)
    everyone = book["by age"].estimate.sel(age="All", wave=2022)
    frame = pd.read_csv(shared / "data/scfp2022excel.zip", usecols=["Y1", "WGT", "NETWORTH"])
    means = [np.average(f.NETWORTH, weights=f.WGT) for _, f in frame.groupby(frame.Y1 % 10)]
    np.testing.assert_allclose(everyone.sel(estimand="Mean net worth"), np.mean(means) / 1000)
    change = book["change by age"].estimate.sel(age="All").squeeze()
    before = book["by age"].estimate.sel(age="All", wave=2019)
    np.testing.assert_allclose(change, everyone - before)


def test_the_pisa_report_has_the_weighted_means(run, shared, tmp_path):
    book = example("pisa_report", run, shared, tmp_path)
    values = [f"pv{k}math" for k in range(1, 11)]
    frame = pd.read_csv(shared / "data/pisa2018.csv.gz", usecols=["cnt", "w_fstuwt", *values])
    totals = (frame[values].mean(axis=1) * frame.w_fstuwt).groupby(frame.cnt).sum()
    means = totals / frame.groupby("cnt").w_fstuwt.sum()
    np.testing.assert_allclose(book["scores"].estimate.sel(estimand="Mean"), means)
    gaps = book["against the average"].estimate.squeeze()
    np.testing.assert_allclose(gaps, means - means.mean())
    np.testing.assert_allclose(book["levels"].estimate.sum("estimand"), 1)


def test_help_groups_every_command_and_their_options(run):
    listed = run("--help").out
    assert "Commands" not in listed
    assert (
        listed.index("Look at data") < listed.index("Estimate and test") < listed.index("Publish")
    )
    assert "Subgroups" in run("tabulate", "--help").out
    assert "Protection" in run("synthesize", "--help").out
    for command, parameters in commands().items():
        options = [each for each in parameters if each.param_type_name == "option"]
        assert sum(not each.rich_help_panel for each in options) <= 5, command


def test_a_step_derives_ratios_and_a_cell_names_estimands(planned, data, tmp_path):
    done = planned(
        """
        [[table]]
        name = "ratio"
        estimands = "mean(w)"
        by = "g"
        derive = {across = "g", functions = {ratio = "d / c"}}
        [[table]]
        estimands = {m = "mean(y)", s = "sd(y)"}
        by = "g"
        columns = "G"
        cell = {Both = "{m:.2f} ({s:.2f})"}
        """,
        "book.nc",
        "book.md",
    )
    assert done.code == 0, done.err
    means = mx.estimate(data, "mean(w)", by="g", design=DESIGN, covariance="g")
    expected = mx.pool(mx.derive(means, {"ratio": "d / c"}, across="g"))
    np.testing.assert_allclose(mx.load(tmp_path / "book.nc")["ratio"].lower, expected.lower)
    m, s = mx.tabulate(data, ["mean(y)", "sd(y)"], by="g", design=DESIGN).estimate.sel(g="d").values
    assert f"{m:.2f} ({s:.2f})" in (tmp_path / "book.md").read_text().replace("\\", "")


@pytest.mark.parametrize(
    "fault",
    [
        'compare = {across = "g", to = "z"}',
        'contrast = {across = "g", weights = {a = 1, z = -1}}',
        'test = {terms = ["z"]}',
        'omit = "z"',
    ],
)
def test_a_wrong_level_or_term_is_named_before_the_sums(planned, data, tmp_path, computes, fault):
    mx.save(data, tmp_path / "survey.nc")
    head = '[data]\nsource = "survey.nc"\nchunks = 50\n'
    table = '[[table]]\nestimands = "mean(y)"\nby = "g"\n'
    with computes(1):  # It finds the levels.
        done = planned(f"{table}{table}{fault}", head=head)
    assert done.code == 1 and "table 'table 2'" in done.err and "'z'" in done.err


def test_a_hidden_table_is_shown_only_beside_others(planned, run, tmp_path):
    model = '[[table]]\nname = "part"\nformula = "y ~ x"\nhidden = true\n'
    assert "Every table" in planned(model).err
    assert planned(model + '[[table]]\nname = "whole"\nresults = {A = "part"}', "b.nc").code == 0
    shown = run("show", tmp_path / "b.nc").out
    assert "Table 1. whole" in shown and "Intercept" in shown and "Table 2" not in shown
