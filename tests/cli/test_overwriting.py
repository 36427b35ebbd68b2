"""No command writes over a file that it reads."""

import os
import subprocess
import sys

import numpy as np
import pytest
import xarray as xr

import mixarray as mx

MEAN = ("-e", "mean(y)", "--rule", "missing")


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    data = xr.Dataset({"y": (("implicate", "unit"), np.arange(12.0).reshape(2, 6) ** 2)})
    mx.save(data, "data.nc")
    mx.save(xr.Dataset({"estimate": ("implicate", [1.0, 2]), "variance": 1.0}), "fits.nc")
    os.mkdir("sets")
    for number in (1, 2):
        data.isel(implicate=number - 1).to_dataframe().to_csv(f"sets/imp{number}.csv")
    os.symlink("data.nc", "soft.nc")
    os.link("data.nc", "hard.nc")
    return lambda: {path: path.read_bytes() for path in tmp_path.rglob("*.*")}


@pytest.mark.parametrize(
    "words",
    [
        ("tabulate", "data.nc", *MEAN, "-o", "data.nc"),
        ("tabulate", "data.nc", *MEAN, "-o", "sets/../data.nc"),
        ("tabulate", "data.nc", *MEAN, "-o", "soft.nc"),
        ("tabulate", "soft.nc", *MEAN, "-o", "hard.nc"),
        ("tabulate", "data.nc", *MEAN, "--save-estimates", "soft.nc"),
        ("tabulate", "sets", *MEAN, "-o", "sets/imp2.csv"),
        ("tabulate", "sets/*.csv", *MEAN, "-o", "sets/imp2.csv"),
        ("tabulate", "sets/imp{implicate}.csv", *MEAN, "-o", "sets/imp1.csv"),
        ("pool", "fits.nc", "--rule", "missing", "-o", "fits.nc"),
        ("show", "fits.nc", "-o", "fits.nc"),
        ("export", "sets", "-o", "sets/imp1.csv"),
        ("convert", "soft.nc", "-o", "data.nc"),
        ("impute", "sets/imp1.csv", "-o", "sets/imp1.csv"),
    ],
    ids=" ".join,
)
def test_an_input_is_never_replaced(run, files, words):
    before = files()
    result = run(*words)
    assert result.code == 1
    assert "would replace the input" in result.err
    assert files() == before


def test_two_outputs_need_two_names(run):
    result = run("tabulate", "data.nc", *MEAN, "-o", "out.nc", "--save-estimates", "./out.nc")
    assert "two outputs" in result.err


def test_an_earlier_output_may_be_replaced(run):
    for _ in range(2):
        result = run("tabulate", "data.nc", *MEAN, "-o", "out.nc", "--save-estimates", "kept.nc")
        assert result.code == 0, result.err


def test_every_help_text_prints_on_a_windows_code_page():
    script = (
        "import contextlib, typer; from mixarray.cli import main, app\n"
        "with contextlib.suppress(SystemExit): main(['--help'])\n"
        "root = typer.main.get_command(app.app)\n"
        "for name in root.commands: root([name, '--help'], standalone_mode=False)"
    )
    root = os.path.dirname(os.path.dirname(os.path.dirname(__file__)))
    environment = os.environ | {"PYTHONIOENCODING": "cp1252"}
    done = subprocess.run(
        [sys.executable, "-c", script], cwd=root, env=environment, capture_output=True
    )
    assert done.returncode == 0, done.stderr
    assert b"--estimand" in done.stdout
