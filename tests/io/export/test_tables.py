"""`mx.table`, and the files that are written from it."""

import csv
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import mixarray as mx
from mixarray.core.flags import flag_attrs
from mixarray.io.export import report
from tests.io.export.test_exports import HOSTILE, Page, result

FORMATS = [".xlsx", ".docx", ".tex", ".html", ".md", ".csv"]


def body(table):
    return [list(row) for row in table.grids[0].rows]


def headers(table):
    return [column.full_header for column in table.grids[0].columns]


def model(**terms):
    estimate, p = np.array(list(terms.values())).T
    values = {"estimate": estimate, "std_error": np.full(len(p), 0.5), "p_value": p}
    return xr.Dataset({k: ("estimand", v) for k, v in values.items()}, {"estimand": list(terms)})


@pytest.fixture(scope="module")
def survey():
    rng = np.random.default_rng(0)
    sex = {"long_name": "Sex", "label_codes": [1, 2], "labels": ["Men", "Women"]}
    variables = {
        "y": (("implicate", "unit"), rng.normal(5, 1, (3, 60))),
        "x": ("unit", rng.normal(size=60), {"long_name": "Age"}),
        "g": ("unit", np.tile(["a", "b", "c"], 20)),
        "sex": ("unit", np.tile([1, 2], 30), sex),
        "w": ("unit", rng.uniform(1, 2, 60)),
    }
    return xr.Dataset(variables, attrs={"rule": "missing"})


@given(st.permutations("abc"), st.integers(0, 3), st.integers(0, 3), st.booleans())
def test_every_number_stands_under_its_own_labels(names, first, second, observed):
    labels = {"a": ["a0", "a1"], "b": ["b0", "b1", "b2"], "c": ["c0", "c1"]}
    values = np.arange(12).reshape(2, 3, 2)
    data = xr.Dataset({"estimate": (list(labels), values)}, labels)
    if observed:
        data = data.stack(cell=list(labels)).reset_index("cell").isel(cell=slice(None, 0, -1))
    first, second = sorted([first, second])
    panels, rows, columns = names[:first], names[first:second], names[second:]
    (grid,) = mx.table(data, panels=panels, rows=rows, columns=columns, cell="{estimate}").grids
    found, panel, stub = [], "", [""] * len(rows)
    for heading, row in grid.headed_rows():
        panel = heading or panel
        stub = [new or old for new, old in zip(row, stub, strict=False)]
        for column, text in zip(grid.body, row[len(rows) :], strict=True):
            where = " ".join([panel, *stub, column.full_header])
            at = [next(k for k, x in enumerate(labels[n]) if x in where) for n in labels]
            assert text == ("" if observed and at == [0, 0, 0] else str(values[tuple(at)]))
            found += [text] * bool(text)
    assert len(set(found)) == len(found) == 12 - observed


def test_models_stand_side_by_side_with_stars():
    models = {"A": model(x=(1.234, 0.05)), "B": model(z=(-0.001, 0.0009), x=(2, 0.049))}
    table = mx.table(models, cell=["{estimate:.2f}", "({std_error:.1f})"], stars=True)
    assert headers(table) == ["", "A", "B"]
    assert body(table) == [
        ["x", "1.23", "2.00*"],
        ["", "(0.5)", "(0.5)"],
        ["z", "", "0.00***"],
        ["", "", "(0.5)"],
    ]
    assert "* p < 0.05; ** p < 0.01; *** p < 0.001." in table.notes


def test_stars_follow_adjusted_p_values_and_small_ones_are_not_zero():
    data = model(x=(1, 0.0004)).assign(p_adjusted=("estimand", [0.07]))
    table = mx.table(data, cell={"b": "{estimate:+.0f}", "p": "{p_value:.3f}"}, stars=[0.05, 0.1])
    assert body(table) == [["x", "+1*", "<0.001"]]
    assert "* adjusted p < 0.1; ** adjusted p < 0.05." in table.notes


def test_results_by_different_variables_get_a_panel_each():
    by_year = result().isel(region=0, drop=True).assign_attrs(rule="partial")
    parts = {"Region": result().isel(year=1, drop=True), "Year": by_year}
    table = mx.table(parts, cell="{n}")
    assert table.grids[0].panels == {0: "Region", 2: "Year"}
    assert body(table)[1:4] == [["01", "70"], ["2020", "2 [1]"], ["2021", "40"]]
    for part in ["Region: Rule: nested", "Year: Rule: partial", "[1] flagged: too_few"]:
        assert part in str(table)


def test_scaling_reaches_errors_and_limits_but_not_counts():
    data = model(a=(0.25, 0.5), b=(4000, 0.5)).assign(n=("estimand", [7, 8]))
    data["total_variance"] = data.std_error**2
    cell = "{estimate:.0f} {std_error:.4f} {total_variance:.0f} {p_value:.1f} {n}"
    table = mx.table(data, cell=cell, scale={"a": "percent", "b": "thousands"})
    assert body(table) == [["a", "25 50.0000 2500 0.5 7"], ["b", "4 0.0005 0 0.5 8"]]
    assert "Values of b are in thousands." in table.notes


def test_a_mean_has_no_p_value_but_a_difference_has(survey):
    means = mx.estimate(survey, "mean(y)", by="sex", design=mx.Design("w"))
    table = mx.table(mx.pool(means), labels={"sex": {2: "Female"}})
    assert "p" not in headers(table)
    assert [headers(table)[0], body(table)[0][0], body(table)[1][0]] == ["Sex", "Men", "Female"]
    assert "Design: weight = w." in table.notes
    assert "p" in headers(mx.table(mx.pool(mx.compare(means, "sex", to="pairs"))))


def test_a_model_shows_its_reference_levels_and_labels_after_saving(survey, tmp_path):
    fit = mx.pool(mx.regress(survey, "y ~ x + C(sex) + C(g, contr.treatment('b'))"))
    mx.save(fit, tmp_path / "fit.nc")
    rows = body(mx.table(mx.load(tmp_path / "fit.nc"), cell="{estimate:.5f}"))
    names = ["Intercept", "Age", "Sex: Men", "Sex: Women", "g: b", "g: a", "g: c"]
    assert [row[0] for row in rows] == names
    assert [row[0] for row in rows if row[1] == "ref."] == ["Sex: Men", "g: b"]
    assert [row[1] for row in rows if row[1] != "ref."] == [f"{b:.5f}" for b in fit.estimate.values]
    assert len(body(mx.table(fit, references=False))) == 5
    for formula in ["y ~ 0 + g", "y ~ C(g, contr.sum)"]:
        assert "ref." not in str(mx.table(mx.pool(mx.regress(survey, formula))))


def test_excel_cells_hold_numbers_that_look_like_their_text(tmp_path):
    import openpyxl

    cell = {"b": "{estimate:,.1f}", "se": "({std_error:.2f})", "p": "{p_value:.1%}"}
    cell["both"] = "{estimate:.0f} ({std_error:.1f})"
    mx.export(mx.table(model(x=(-1234.567, 0.02)), cell=cell, stars=True), tmp_path / "t.xlsx")
    row = openpyxl.load_workbook(tmp_path / "t.xlsx").active[2]
    assert [each.value for each in row] == ["x", -1234.567, 0.5, 2, "-1235* (0.5)"]
    formats = [r"#,##0.0\*", r"\(0.00\);\(-0.00\)", r"0.0\%"]
    assert [each.number_format for each in row[1:4]] == formats


def texts_in(path):
    import docx
    import openpyxl
    from markdown_it import MarkdownIt

    if path.suffix == ".xlsx":
        cells = [cell for sheet in openpyxl.load_workbook(path) for row in sheet for cell in row]
        assert {cell.data_type for cell in cells} == {"s", "n"}
        return [str(cell.value) for cell in cells]
    if path.suffix == ".docx":
        document = docx.Document(path)
        cells = [cell for table in document.tables for row in table.rows for cell in row.cells]
        return [each.text for each in [*document.paragraphs, *cells]]
    text = path.read_text("utf-8")
    if path.suffix in (".tex", ".csv"):
        return text.splitlines()
    page = Page(MarkdownIt().enable("table").render(text) if path.suffix == ".md" else text)
    assert not page.tags & {"script", "r", "em", "code", "li"}
    return page.texts


def hostile_book():
    data = xr.Dataset({"estimate": (("a", "b", "c"), np.ones((7, 7, 1)))}, {"a": HOSTILE})
    data = data.assign_coords(b=HOSTILE, c=HOSTILE[:1])
    notes = [*HOSTILE, "- a", "1. b"]
    book = {text: mx.table(model(x=(1, 1)), title=text, notes=notes) for text in HOSTILE}
    book["contents"] = mx.table(data, rows="a", columns=["b", "c"], cell="={estimate}<r>")
    book["Contents"] = mx.table(data, panels="a", columns="b", labels={"a": "", "c": HOSTILE[3]})
    return book


@pytest.mark.parametrize("suffix", FORMATS)
def test_the_words_of_a_book_stay_text(suffix, tmp_path):
    mx.export(hostile_book(), tmp_path / f"b{suffix}", title=HOSTILE[3])
    texts = texts_in(tmp_path / f"b{suffix}")
    if suffix == ".tex":
        assert not any(r"\input" in line for line in texts)
    elif suffix == ".csv":
        assert not any(cell.startswith(("=", "@")) for row in csv.reader(texts) for cell in row)
    else:
        assert {*texts} >= {text.replace("\n", " ") for text in [*HOSTILE, "- a", "1. b"]}
    assert any("Table 9. Contents" in text for text in texts)


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs LaTeX")
def test_a_book_compiles(tmp_path):
    long = xr.Dataset({"estimate": ("k", -np.arange(90.0))})
    mx.export(hostile_book() | {"long": long, "wide": wide_table()}, tmp_path / "b.tex")
    command = ["pdflatex", "-draftmode", "-halt-on-error", "-interaction=nonstopmode", "b.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, errors="replace")
    assert done.returncode == 0, done.stdout[-2000:]
    assert "Overfull" not in done.stdout


def wide_table():
    labels = {"k": ["β ≥ 0, and a label that goes on " * 3, "b"], "year": range(2000, 2030)}
    values = 1e6 + np.arange(60).reshape(2, 30)
    data = xr.Dataset({"estimate": (list(labels), values)}, labels)
    return mx.table(data, rows="k", cell="{estimate:,.0f}")


def test_a_wide_table_continues_on_a_landscape_page(tmp_path):
    import docx
    import openpyxl

    book = {"narrow": mx.table(model(x=(1, 1))), "wide": wide_table()}
    mx.export(book, tmp_path / "b.docx")
    document = docx.Document(tmp_path / "b.docx")
    portrait, landscape = document.sections
    assert portrait.page_width < portrait.page_height == landscape.page_width
    room = landscape.page_width - landscape.left_margin - landscape.right_margin
    parts = document.tables[1:]
    assert all(sum(column.width for column in part.columns) <= room * 1.01 for part in parts)
    last_rows = [[cell.text for cell in part.rows[-1].cells] for part in parts]
    assert {row[0] for row in last_rows} == {"b"}
    assert [text for row in last_rows for text in row[1:]] == body(book["wide"])[1][1:]

    mx.export(book, tmp_path / "b.xlsx")
    sheet = openpyxl.load_workbook(tmp_path / "b.xlsx")["wide"]
    assert (sheet.page_setup.orientation, sheet.page_setup.fitToWidth) == ("landscape", len(parts))
    assert (sheet.print_title_rows, sheet.freeze_panes) == ("$3:$4", "B5")


def test_min_count_warns_that_it_cannot_see_into_a_difference(survey):
    gaps = mx.pool(mx.compare(mx.estimate(survey, "mean(y)", by="g"), "g", to="a"))
    with pytest.warns(mx.MixarrayWarning, match="cannot see a small one"):
        table = mx.table(gaps, min_count=25, labels={"g": {"a": "North", "b": "South"}})
    assert body(table)[0][0] == "South - North"


def test_a_level_has_one_row_however_the_models_spell_it():
    spellings = {"A": "C(k, levels=[1, 2])[T.2.0]", "B": "k[T.2]"}
    models = {
        name: model(**{label: (1, 1)}).assign_coords(term=("estimand", [label.split("[T")[0]]))
        for name, label in spellings.items()
    }
    assert body(mx.table(models, cell="{estimate:.0f}")) == [["k: 2", "1", "1"]]


def test_a_dash_stands_for_what_could_not_be_computed():
    data = model(a=(np.nan, 1), b=(2, 1)).assign(std_error=("estimand", [np.nan, np.nan]))
    table = mx.table(data, cell="{estimate:.0f} ({std_error})", stars=True)
    assert body(table) == [["a", "–"], ["b", "2 (–)"]]


def test_the_name_of_a_share_scales_all_its_parts():
    data = model(**{"Level: 1": (0.25, 1), "Level: 2": (0.75, 1), "Levels": (2, 1)})
    table = mx.table(data, cell="{estimate:.0f}", scale={"Level": "percent"})
    assert [row[1] for row in body(table)] == ["25", "75", "2"]


def test_a_table_holds_nothing_of_a_suppressed_cell():
    other = result().assign(p_value=lambda data: data.df * 0 + 0.5)
    tables = []
    for value in (0, 1):
        for name in other.data_vars:
            other[name][0, 0] = value
        table = mx.table(other, columns="year", cell="{estimate}", stars=True, min_count=3)
        tables.append(repr(vars(table)))
    assert tables[0] == tables[1]
    assert body(table)[0][:2] == ["Nörth", "x"]


@pytest.mark.parametrize("held", [0, 10**9])
@pytest.mark.parametrize("name", [None, "t.md", "t.csv", "t.nc"])
def test_a_lazy_result_is_computed_once_and_warns(name, held, tmp_path, computes, monkeypatch):
    monkeypatch.setattr(report, "_MOST_BYTES_HELD", held)
    lazy = result().chunk()
    lazy["flag"].attrs = flag_attrs()
    with computes(1), pytest.warns(mx.MixarrayWarning, match="2 of 6 cells are flagged") as caught:
        mx.export(lazy, tmp_path / name) if name else mx.table(lazy)
    assert len(caught) == 1


def test_a_notebook_gets_escaped_html_of_the_first_rows():
    table = mx.table(xr.Dataset({"estimate": ("k", np.arange(150))}), title="<script>")
    page = Page(table._repr_html_())
    assert "script" not in page.tags
    assert ("99" in page.texts, "149" in page.texts, "149" in str(table)) == (True, False, True)


def test_empty_and_scalar_results_make_tables(tmp_path):
    book = {"none": result().isel(year=[]), "one": result().isel(year=1, region=1, drop=True)}
    book["crossed"] = mx.table(book["none"], rows="region", columns="year")
    for suffix in FORMATS:
        mx.export(book, tmp_path / f"b{suffix}")
    assert pd.read_excel(tmp_path / "b.xlsx", "one", header=2, engine="openpyxl").iloc[0, 0] == -0.5


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"cell": "{estimate.__class__}"}, "only a variable's name"),
        ({"cell": "{estimate[0]}"}, "only a variable's name"),
        ({"cell": "{estimate!r}"}, "only a variable's name"),
        ({"cell": "{estimate:{n}}"}, "not a number format"),
        ({"cell": "{estimate:9999999999f}"}, "not a number format"),
        ({"cell": "{estimate"}, "do not pair"),
        ({"cell": "estimate"}, "names no variable"),
        ({"cell": "{estimat}"}, "Did you mean 'estimate'"),
        ({"rows": "yaer"}, "Did you mean 'year'"),
        ({"rows": "year", "columns": "year"}, "twice"),
        ({"scale": "thousand"}, "Did you mean 'thousands'"),
        ({"scale": -1}, "positive"),
        ({"scale": {"North": 10}}, "Did you mean 'Nörth'"),
        ({"stars": True}, "need a `p_value`"),
        ({"stars": [5]}, "between 0 and 1"),
        ({"labels": ["a"]}, "must be a dict"),
    ],
)
def test_bad_calls_are_refused_before_computing(options, cause, computes):
    with computes(0), pytest.raises(mx.MixarrayError, match=cause):
        mx.table(result().chunk(), **options)


def test_suppression_cannot_be_asked_of_a_finished_table(tmp_path):
    with pytest.raises(mx.MixarrayError, match=r"Pass min_count to mx\.table"):
        mx.export({"a": mx.table(result())}, tmp_path / "b.md", min_count=3)


def test_notes_name_the_design_and_headers_name_what_they_hold():
    designs = {
        "PISA": mx.Design.pisa(),
        "weight = w, strata = h": mx.Design("w", strata=["h"]),
    }
    for words, design in designs.items():
        data = result().assign_attrs(history=f"estimate('mean(y)', design={design}, margins=True)")
        assert f"Design: {words}." in mx.table(data).notes
    assert headers(mx.table(data, columns="year"))[:2] == ["region", "year 2020"]
    one = data.isel(year=0, drop=True).expand_dims(estimand=["mean(y)"])
    assert headers(mx.table(one, rows="region", cell="{estimate}")) == ["region", "mean(y)"]


def test_the_outcome_of_a_multinomial_model_is_not_taken_for_an_interaction():
    data = model(**dict.fromkeys(["1:g[T.b]", "1:x:g[T.b]", "2:g[T.b]"], (1, 1)))
    data.coords["term"] = "estimand", ["g", "x:g", "g"], {"reference_levels": "g[T.a]"}
    rows = body(mx.table(data, cell="{estimate:.0f}"))
    assert [row[0] for row in rows] == ["1: g: a", "1: g: b", "1: x × g: b", "2: g: a", "2: g: b"]
    assert [row[1] for row in rows] == ["ref.", "1", "1", "ref.", "1"]
    assert body(mx.table(data.isel(estimand=0), cell="{estimate:.0f}")) == [["1: g: b", "1"]]


@pytest.fixture(scope="module")
def described(survey):
    estimands = ["count()", "mean(y)", "sd(y)", "share(g)", "size = count() * share(g)"]
    return mx.tabulate(survey, estimands, by="sex", margins=True)


def test_templates_that_name_estimands_make_a_row_each(survey, described):
    cell = {
        "N": "{count():.0f}",
        "Y": "{mean(y):.2f} ({sd(y):.2f})",
        "Group": "{size:.0f} ({share(g):.0%})",
    }
    table = mx.table(described, cell=cell, labels={"size": {"a": "First"}})
    groups = [survey.y.values[:, ::2], survey.y.values[:, 1::2], survey.y.values]
    means = [f"{y.mean():.2f} ({y.std(1, ddof=1).mean():.2f})" for y in groups]
    counts = ["10 (33%)", "10 (33%)", "20 (33%)"]
    assert body(table) == [
        ["N", "30", "30", "60"],
        ["Y", *means],
        *([f"Group: {level}", *counts] for level in ("First", "b", "c")),
    ]
    assert table.grids[0].body[0].numbers[0] == 30


def test_a_row_has_the_flags_and_the_suppression_of_all_its_estimands(described):
    marked = described.copy(deep=True)
    marked["flag"].loc[{"estimand": "sd(y)", "sex": "Men"}] = mx.Flag.TOO_FEW
    marked["n"].loc[{"estimand": "sd(y)", "sex": "Women"}] = 2
    cell = {"Mean": "{mean(y):.0f}", "Both": "{mean(y):.0f} ({sd(y):.0f})"}
    marked = marked.drop_sel(sex="All")
    assert body(mx.table(marked, cell=cell, min_count=5)) == [
        ["Mean", "5", "5"],
        ["Both", "5 (1) [1]", "x"],
    ]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cell": "{mean(y)}"}, "give it a heading"),
        ({"cell": {"a": "{mean(yy)}"}}, r"Did you mean 'mean\(y\)'"),
        ({"cell": {"a": "{mean(y)}", "b": "{n}"}}, "'b' names no estimand"),
        ({"cell": {"a": "{mean(y)}"}, "scale": 2}, "scale does not apply"),
        ({"omit": "mean(x)"}, "to omit"),
        ({"sort": "down"}, "descending"),
    ],
)
def test_rows_that_cannot_be_made_are_refused(described, options, message):
    with pytest.raises(mx.MixarrayError, match=message):
        mx.table(described, **options)


def test_rows_are_sorted_by_the_first_column_with_gaps_and_the_margin_last():
    estimates = [[2, 9], [np.nan, 8], [5, 7], [3, 6], [9, 5]]
    labels = {"g": [*"abcd", "All"], "year": [1, 2]}
    data = xr.Dataset({"estimate": (("g", "year"), estimates)}, labels)
    for sort, order in [("descending", "cdab"), ("ascending", "adcb")]:
        rows = body(mx.table(data, rows="G", cell="{estimate:.0f}", sort=sort))
        assert [row[0] for row in rows] == [*order, "All"]
        assert {row[0]: row[2] for row in rows} == dict(zip(labels["g"], "98765", strict=True))


def test_effects_have_the_labels_and_references_of_their_model(survey):
    formula = "y ~ x + C(sex) + g"
    results = {"b": mx.regress(survey, formula), "effect": mx.effects(survey, formula)}
    pooled = {name: mx.pool(each) for name, each in results.items()}
    rows = body(mx.table(pooled, omit=["Intercept", "g"], cell="{estimate:.3f}"))
    assert [row[0] for row in rows] == ["Age", "Sex: Men", "Sex: Women"]
    assert all(row[1] == row[2] for row in rows)
    assert body(mx.table(pooled["effect"], omit="g", cell="{estimate:.3f}")) == [
        r[:2] for r in rows
    ]
    assert "mx.pool combines them" in str(mx.table(results))


def test_a_table_that_is_named_by_its_number_is_not_numbered_again(described, tmp_path):
    table = mx.table(described)
    mx.export({"Table 1": table, "Table S1": table, "means": table}, tmp_path / "book.md")
    text = (tmp_path / "book.md").read_text()
    assert "Table 3. means" in text and "Table S1" in text and ". Table" not in text


def test_joined_models_keep_their_labels_and_references(survey):
    fits = [mx.pool(mx.regress(survey, f"y ~ {term}")) for term in ("x", "C(sex)")]
    joined = mx.combine([fit.drop_sel(estimand="Intercept") for fit in fits], "estimand")
    assert [row[0] for row in body(mx.table(joined))] == ["Age", "Sex: Men", "Sex: Women"]


def test_an_estimand_that_is_named_like_a_variable_is_refused_in_a_row(survey):
    result = mx.tabulate(survey, ["n = count() * share(g)", "share(g)"])
    with pytest.raises(mx.MixarrayError, match="could mean either"):
        mx.table(result, cell={"Group": "{n} ({share(g):.0%})"})
