import os
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace

import dask
import pytest
from hypothesis import HealthCheck, settings

from mixarray.kernels import compile as compile_policy

# For pytest's workers and the commands that they start, whose idle BLAS threads would spin.
os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "4")

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=30,
    database=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def shared():
    """The folder of real data and R's answers, which is not part of the project."""
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not (folder / "data").is_dir():
        pytest.skip("the real data is not beside this checkout")
    return folder


def pytest_addoption(parser):
    parser.addoption("--twins", action="store_true", help="let all small data skip compiled code")


@pytest.fixture(autouse=True)
def compiled_code(request):
    """The tests of kernels and estimators reach compiled code, however small their data."""
    folders = request.path.relative_to(Path(__file__).parent).parts
    with pytest.MonkeyPatch.context() as patch:
        if request.config.getoption("--twins"):
            patch.setattr(compile_policy, "_TWIN_SECONDS", float("inf"))
        elif folders[0] in ("kernels", "estimation"):
            patch.setattr(compile_policy, "SMALL_VALUES", -1)
        yield


@pytest.fixture
def computes():
    """`with computes(0): ...` fails if Dask computes more often than that."""

    @contextmanager
    def at_most(limit):
        count = 0

        def scheduler(graph, keys, **options):
            nonlocal count
            count += 1
            assert count <= limit, f"Dask computed more than {limit} times"
            return dask.get(graph, keys, **options)

        with dask.config.set(scheduler=scheduler):
            yield

    return at_most


@pytest.fixture
def run(capsys):
    """Run a command in this process; gives its exit `code`, `out` and `err`."""
    from mixarray.cli import main

    def run_command(*arguments):
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        printed = capsys.readouterr()
        return SimpleNamespace(code=stop.value.code or 0, out=printed.out, err=printed.err)

    return run_command
