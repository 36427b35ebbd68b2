"""Real processes and threads: a Dask cluster, a killed worker, and the kernel cache."""

import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import dask
import dask.array as da
import distributed
import numpy as np
import pytest
import xarray as xr

import mixarray as mx
from mixarray.estimation.estimands import order_replicates, order_summary
from mixarray.execution.dask_clients import connected
from tests.estimation.plain import release
from tests.estimation.test_chunks import DESIGNS

ESTIMANDS = ["mean(x)", "share(h)", "median(x)"]


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    cluster = distributed.LocalCluster(n_workers=2, **options)
    with cluster, distributed.Client(cluster, set_as_default=False) as client:
        yield client


@pytest.mark.parametrize("design", [DESIGNS[0], DESIGNS[3], DESIGNS[5]])
def test_a_cluster_gives_the_same_answer(client, design):
    data = release(units=600)
    with dask.config.set(scheduler=client):
        found = mx.tabulate(data.chunk(unit=250, implicate=2), ESTIMANDS, by="g", design=design)
        found = found.compute()
    xr.testing.assert_allclose(found, mx.tabulate(data, ESTIMANDS, by="g", design=design))


def test_the_command_uses_a_running_cluster(client, run, tmp_path):
    mx.save(release(), tmp_path / "data.nc")
    with distributed.get_task_stream(client) as stream:
        address = client.scheduler.address
        done = run(
            "tabulate",
            tmp_path / "data.nc",
            "-e",
            "mean(x)",
            "--scheduler",
            address,
            "-o",
            tmp_path / "t.nc",
        )
    assert done.code == 0 and stream.data
    xr.testing.assert_allclose(mx.load(tmp_path / "t.nc"), mx.tabulate(release(), "mean(x)"))


def test_killing_a_worker_changes_nothing(client, tmp_path):
    marker, parent = tmp_path / "killed", os.getpid()

    def die_once(block, block_id):
        if block_id == (0, 7) and os.getpid() != parent and not marker.exists():
            marker.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return block

    data = release(units=1000)
    x = da.from_array(data.x.values, (3, 100)).map_blocks(die_once, meta=np.empty((0, 0)))
    table = mx.tabulate(data.assign(x=(data.x.dims, x)), "mean(x)", by="g")
    found = table.compute(scheduler=client)
    assert marker.exists()
    xr.testing.assert_identical(found, table.compute(scheduler="sync"))


def test_several_threads_at_once():
    data = release(units=5000)
    with ThreadPoolExecutor(6, "user") as threads:
        tables = list(threads.map(lambda _: mx.tabulate(data, ESTIMANDS, by="g"), range(12)))
    for table in tables:
        xr.testing.assert_identical(table, tables[0])


@pytest.mark.parametrize("writable", [True, False])
def test_several_processes_on_a_cold_cache(tmp_path, writable):
    program = (
        "import mixarray as mx, xarray as xr\n"
        "data = xr.Dataset({'x': ('unit', [1.0, 4] * 150_000)})\n"  # Small data compiles nothing.
        "print(mx.estimate(data, 'mean(x)').estimate.item())"
    )
    # Nothing can be created below a file, whoever runs the tests.
    (tmp_path / "file").touch()
    environment = os.environ | {
        "NUMBA_CACHE_DIR": str(tmp_path / ("cache" if writable else "file/cache")),
        "NUMBA_CACHE_LOCATOR_CLASSES": "UserProvidedCacheLocator",
    }
    children = [
        subprocess.Popen([sys.executable, "-c", program], env=environment, stdout=subprocess.PIPE)
        for _ in range(2)
    ]
    assert [child.communicate()[0].strip() for child in children] == [b"2.5"] * 2
    assert any(tmp_path.rglob("*.kernel")) == writable


def test_a_worker_with_another_version_says_so(client, run, tmp_path):
    mx.save(release(), tmp_path / "data.nc")
    words = ("tabulate", tmp_path / "data.nc", "-e", "mean(x)")
    pretend = (
        "import mixarray as mx, mixarray.execution.graphs as graphs\n"
        "mx.__version__ = graphs.__version__ = {!r}"
    )
    client.run(exec, pretend.format("0.0.1"), {})
    try:
        assert "has mixarray 0.0.1" in run(*words, "--scheduler", client.scheduler.address).err
        with pytest.raises(mx.MixarrayError, match=r"has mixarray 0\.0\.1"):
            mx.tabulate(release().chunk(unit=100), "mean(x)").compute(scheduler=client)
    finally:
        client.run(exec, pretend.format(mx.__version__), {})


def test_a_task_that_kills_every_worker_gets_advice_on_memory():
    fragile = dask.config.set({"distributed.scheduler.allowed-failures": 0})
    advice = pytest.raises(mx.MixarrayError, match="Raise --memory-limit")
    with advice, fragile, connected(None, 1, None, print) as client:
        client.submit(os._exit, 1).result()


def test_order_statistics_that_are_too_large_to_load(client, monkeypatch):
    monkeypatch.setattr(order_summary, "_MOST_BYTES_LOADED", 0)
    monkeypatch.setattr(order_replicates, "_RANGE_WEIGHTS", 1200)
    estimands = ["median(x)", "gini(x)", "poverty_gap(x, 0.6)"]
    call = {"by": "h", "design": mx.Design("w", replicates="r", method="brr")}
    with client.as_current(), dask.config.set(scheduler=client):
        found = mx.estimate(release().chunk(unit=100), estimands, **call).compute()
    xr.testing.assert_allclose(found, mx.estimate(release(), estimands, **call))
