"""Imports point up the list of packages in docs/architecture.md, wherever in a file they stand."""

import ast
from collections import Counter, defaultdict
from graphlib import TopologicalSorter
from importlib.util import resolve_name
from itertools import pairwise
from pathlib import Path

import pytest

import mixarray

SOURCE = Path(mixarray.__file__).parent
PACKAGES = [
    "core",
    "execution",
    "kernels",
    "io",
    "estimation",
    "inference",
    "imputation",
    "selection",
    "evaluation",
    "business",
    "plot",
    "cli",
]
FOLDERS = {
    "kernels": [
        "linalg",
        "estimation",
        "inference",
        "imputation",
        "selection",
        "evaluation",
        "business",
    ],
    "io": ["store", "read", "export"],
    "io.read": ["formats", "layouts"],
    "estimation": ["designs", "sample", "variance", "sums", "estimands", "regression"],
    "estimation.regression": ["formula", "fitting", "effects", "own_estimators"],
    "inference": ["pool", "hypotheses", "derive"],
    "imputation": ["models", "planning", "engine", "links"],
    "cli": ["plans", "commands"],
}
UNKNOWN_TO_KERNELS = {"xarray", "dask", "distributed", "pandas"}
PEERS = {"statsmodels", "duckdb", "flox", "polars", "hypothesis", "pytest", "benchmarks", "tests"}


def imports(text, package):
    """The line and full dotted name of each import, those made from a literal string included."""
    for node in ast.walk(ast.parse(text)):
        if isinstance(node, ast.Import):
            yield from ((node.lineno, alias.name) for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            yield from ((node.lineno, f"{module}.{alias.name}") for alias in node.names)
        elif isinstance(node, ast.Call) and node.args and isinstance(node.args[0], ast.Constant):
            called = getattr(node.func, "attr", None) or getattr(node.func, "id", None)
            if called in ("import_module", "require"):
                yield node.lineno, node.args[0].value


def is_allowed(name, home):
    library, _, inside = name.partition(".")
    if library != "mixarray":
        return library not in PEERS and not (home == "kernels" and library in UNKNOWN_TO_KERNELS)
    first = inside.partition(".")[0]
    if first == "__version__":
        return True
    # A public name counts as its home, and the bare package reaches every package below `cli`.
    reached = mixarray._HOMES.get(first, first or "cli").partition(".")[0]
    return PACKAGES.index(reached) <= PACKAGES.index(home)


def violations(text, package):
    home = package.split(".")[1]
    return [(line, name) for line, name in imports(text, package) if not is_allowed(name, home)]


def test_every_package_has_a_place_in_the_list():
    assert {path.parent.name for path in SOURCE.glob("*/__init__.py")} == set(PACKAGES)
    assert {path.name for path in SOURCE.glob("*.py")} == {"__init__.py", "__main__.py"}


@pytest.mark.parametrize("home", PACKAGES)
def test_imports_point_up_the_list(home):
    found = []
    for path in sorted((SOURCE / home).rglob("*.py")):
        relative = path.relative_to(SOURCE.parent)
        text, package = path.read_text(encoding="utf-8"), ".".join(relative.parent.parts)
        found += [f"{relative}:{line} imports {name}" for line, name in violations(text, package)]
    assert not found, "\n".join(found)


@pytest.mark.parametrize(
    ("package", "text"),
    [
        ("mixarray.io", "def late():\n    from mixarray.inference.pool.pooling import pool"),
        ("mixarray.io.read", "from ...inference import pooling"),
        ("mixarray.io", "from mixarray import pool"),
        ("mixarray.io", "import mixarray as mx"),
        ("mixarray.core", "import_module('mixarray.kernels.estimation.numbering')"),
        ("mixarray.kernels", "import dask.array as da"),
        ("mixarray.cli", "import statsmodels.api"),
    ],
)
def test_the_check_sees_each_way_to_import(package, text):
    assert len(violations(text, package)) == 1


def test_type_checkers_see_every_public_name_where_it_lives():
    text = (SOURCE / "__init__.py").read_text(encoding="utf-8")
    static = {name for _, name in imports(text, "mixarray") if name.startswith("mixarray")}
    functions = {f"mixarray.{home}.{name}" for name, home in mixarray._HOMES.items()}
    assert static == functions | {f"mixarray.{name}" for name in mixarray._PACKAGES}


def test_every_folder_has_a_place_in_its_package():
    found = {
        ".".join(p.parent.relative_to(SOURCE).parts) for p in SOURCE.glob("*/*/**/__init__.py")
    }
    assert found == {f"{parent}.{name}" for parent, names in FOLDERS.items() for name in names}


@pytest.mark.parametrize("parent", [*PACKAGES, *sorted(set(FOLDERS) - set(PACKAGES))])
def test_a_packages_files_and_folders_import_in_one_direction(parent):
    """The listed order of the folders and the imports among them and the files form no circle."""
    folder, prefix = SOURCE.joinpath(*parent.split(".")), f"mixarray.{parent}."
    needs = defaultdict(set)
    for earlier, later in pairwise(FOLDERS.get(parent, [])):
        needs[later].add(earlier)
    for path in folder.rglob("*.py"):
        own = path.relative_to(folder).parts[0].removesuffix(".py")
        package = ".".join(path.relative_to(SOURCE.parent).parent.parts)
        names = [name for _, name in imports(path.read_text(encoding="utf-8"), package)]
        inside = [name.removeprefix(prefix) for name in names if name.startswith(prefix)]
        needs[own] |= {name.partition(".")[0] for name in inside} - {own}
    assert len(list(TopologicalSorter(needs).static_order())) >= len(needs)


def test_every_file_and_class_has_a_name_of_its_own():
    paths = [path for path in SOURCE.rglob("*.py") if path.stem != "__init__"]
    # A command's file is named after the command.
    names = Counter(path.name for path in paths if path.parent.name != "commands")
    for path in paths:
        body = ast.parse(path.read_text(encoding="utf-8")).body
        names.update(node.name.lstrip("_") for node in body if isinstance(node, ast.ClassDef))
    assert not [name for name, count in names.items() if count > 1]
