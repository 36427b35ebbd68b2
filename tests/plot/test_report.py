import base64
import sys
from html.parser import HTMLParser
from xml.etree import ElementTree

import pandas as pd
import pytest
import xarray as xr

import mixarray as mx
from tests.evaluation.making import panel, release, survey
from tests.plot.conftest import HOSTILE

pytestmark = pytest.mark.filterwarnings("ignore:.*cells are flagged")


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.links += [value for name, value in attrs if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_the_page_stands_alone_and_shows_labels_as_text(evaluated, tmp_path):
    import matplotlib.pyplot as plt

    with plt.rc_context({"text.usetex": True}):
        mx.plot.report(tmp_path / "report.html", *evaluated, title="<i>Mine</i>")
    page = Page(tmp_path / "report.html")
    assert not page.tags & {"script", "link", "i"} and not plt.get_fignums()
    for text in [*map(repr, HOSTILE), "<i>Mine</i>", "<b>$_$", "no guarantee of privacy"]:
        assert text in page.text
    assert f"{100 * evaluated[1]['mode_success_rate'].item():.1f}%" in page.text
    assert len(page.links) == 8
    drawn = ""
    for link in page.links:
        kind, _, content = link.partition(",")
        assert kind == "data:image/svg+xml;base64"
        drawn += "".join(ElementTree.fromstring(base64.b64decode(content)).itertext())
    assert all(text in drawn for text in HOSTILE)


def test_a_failed_report_leaves_the_earlier_one(evaluated, tmp_path):
    path = tmp_path / "report.html"
    path.write_text("earlier")
    for options, message in [
        ({}, "nothing to report"),
        ({"utility": evaluated[1]}, "result of mx.utility"),
        ({"comparisons": {"x": xr.Dataset({"estimate": 1})}}, "mx.interval_overlap"),
    ]:
        with pytest.raises(mx.MixarrayError, match=message):
            mx.plot.report(path, **options)
    assert path.read_text() == "earlier" and len(list(tmp_path.iterdir())) == 1


def test_evaluate_and_plot_from_the_command_line(run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    frames = [survey(200, seed).drop(columns="grade") for seed in range(3)]
    frames = [frame.assign(age=frames[0].age).rename_axis("id") for frame in frames]
    frames[0].to_csv("original.csv")
    pd.concat({1: frames[1], 2: frames[2]}, names=["copy"]).to_csv("release.csv")
    done = run(
        *("evaluate", "original.csv", "release.csv", "--implicate", "copy", "--unit", "id"),
        *("--rule", "partial", "--keys", "age,region", "--target", "income", "-o", "out.nc"),
    )
    assert done.code == 0, done.err
    expected = mx.utility(frames[0], release(frames[1:]))
    assert mx.load("out.nc")["utility/pmse"].item() == pytest.approx(expected["pmse"].item())
    assert f"{expected['pmse_ratio'].item():.3g}" in done.out and "no guarantee" in done.out
    assert "utility/distances" in run("show", "out.nc").out
    for name, start, *options in [
        ("a.png", b"\x89PNG", "--variable", "region", "--title", "$^^$"),
        ("b.pdf", b"%PDF", "--kind", "risk"),
        ("c.svg", b"<?xml", "--node", "values", "--variable", "true_given_synthetic"),
        ("d.png", b"\x89PNG", "--node", "summaries", "--select", "kind=mean", "--dpi", "40"),
    ]:
        assert run("plot", "out.nc", "-o", name, *options).code == 0
        assert (tmp_path / name).read_bytes().startswith(start)


def test_a_panel_gets_its_job_flows(run, tmp_path):
    original = panel(years=3)
    synthetic = xr.concat([panel(years=3, seed=seed) for seed in (1, 2)], "implicate")
    mx.save(original, tmp_path / "original.nc")
    mx.save(synthetic.assign_attrs(rule="population_partial"), tmp_path / "release.nc")
    files = tmp_path / "original.nc", tmp_path / "release.nc"
    done = run(
        "evaluate", *files, "--job-flows", "jobs", "--df-floor", "-o", tmp_path / "report.html"
    )
    assert done.code == 0, done.err
    assert "job_creation_rate" in Page(tmp_path / "report.html").text


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("plot table.nc -o a.jpg", ".png"),
        ("plot table.nc -o a.png --kind pie", "heatmap"),
        ("plot table.nc -o a.png --kind risk --hue g", "no use for '--hue'"),
        ("plot table.nc -o a.png --node pairs", "no node 'pairs'"),
        ("plot data.nc -o a.png", "no plot of its own"),
        ("evaluate data.nc data.nc --keys age", "both --keys and --target"),
        ("evaluate data.nc data.nc -o a.csv", ".html"),
        ("evaluate data.nc data.nc -o data.nc", "would replace the input"),
    ],
)
def test_bad_commands(run, tmp_path, monkeypatch, arguments, message):
    monkeypatch.chdir(tmp_path)
    mx.save(mx.read(survey(20)), "data.nc")
    mx.save(xr.Dataset({"estimate": ("g", [1.0, 2.0])}), "table.nc")
    done = run(*arguments.split())
    assert done.code == 1 and message in done.err
    assert len(list(tmp_path.iterdir())) == 2


def test_a_missing_matplotlib_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(mx.MixarrayError, match="pip install matplotlib"):
        mx.plot.estimates(xr.Dataset({"estimate": 1.0}))
