"""A scheduler and two workers, each with its own network, working folder and copy of the data."""

import shutil
import sys
from contextlib import ExitStack
from types import SimpleNamespace

import pytest
import xarray as xr

import mixarray as mx
from tests.estimation.plain import release
from tests.execution.namespaces import host, needs, wait_until

SCHEDULER = "tcp://10.0.0.1:8786"
MIXARRAY = (sys.executable, "-m", "mixarray")
IMPATIENT = {
    "DASK_DISTRIBUTED__SCHEDULER__WORKER_TTL": "20s",
    "DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT": "10s",
    "DASK_DISTRIBUTED__COMM__TIMEOUTS__TCP": "15s",
}
# Loaded by a worker: it holds up its tasks while the file `hold` exists, and says that it does.
HOLDING = """
import functools, pathlib, time

def held(function, *arguments, **options):
    if pathlib.Path("hold").exists():
        pathlib.Path("holding").touch()
    while pathlib.Path("hold").exists():
        time.sleep(0.1)
    return function(*arguments, **options)

def dask_setup(worker):
    executor = worker.executors["default"]
    executor.submit = functools.partial(executor.submit, held)
"""
COMMANDS = {
    "tabulate": "tabulate data.nc -e mean(x) -e median(x) --by g --chunks 100",
    "regress": "regress data.nc -f x~y --by g --chunks 100",
    "impute": "impute gaps.csv -m 4 --seed 1 --iterations 2",
    "business": "synthesize-panel panel.nc -m 2 --seed 1",
}


@pytest.fixture(scope="module")
def hosts(tmp_path_factory):
    needs("mount")
    root = tmp_path_factory.mktemp("hosts")
    (data := root / "data").mkdir()
    mx.save(release(units=1000), data / "data.nc")
    mx.save(mx.business.simulate(1500, seed=1), data / "panel.nc")
    frame = release(units=300)[["x", "y"]].isel(implicate=0).to_dataframe()[["x", "y"]]
    frame.assign(x=frame.x.mask(frame.index % 5 == 0)).to_csv(data / "gaps.csv", index=False)
    (root / "holding.py").write_text(HOLDING)
    with ExitStack() as stack:
        head = stack.enter_context(host(data, **IMPATIENT))
        head.run("ip", "link", "add", "switch", "up", "type", "bridge")
        head.run("ip", "address", "add", "10.0.0.1/24", "dev", "switch")
        daemon = (sys.executable, "-m", "distributed.cli.dask_scheduler", "--no-dashboard")
        head.start(*daemon, "--host", "10.0.0.1", log="scheduler.log")

        def join(number):
            node = stack.enter_context(host(root / f"node{number}", **IMPATIENT))
            node.port, address = f"port{number}", f"10.0.0.{number + 1}"
            head.run(
                "ip", "link", "add", node.port, "type", "veth", "peer", "eth0", "netns", node.pid
            )
            head.run("ip", "link", "set", node.port, "master", "switch", "up")
            node.run("ip", "address", "add", f"{address}/24", "dev", "eth0")
            node.run("ip", "link", "set", "eth0", "up")
            node.run("mount", "--bind", shutil.copytree(data, node.folder / "copy"), data)
            words = ("--host", address, "--nthreads", 1, "--no-nanny", "--no-dashboard")
            worker = (sys.executable, "-m", "distributed.cli.dask_worker", SCHEDULER, *words)
            node.worker = node.start(*worker, "--preload", root / "holding.py", log="worker.log")
            return node

        nodes = [join(number) for number in (1, 2, 3)]
        wait_until(lambda: all("Registered to" in node.said("worker.log") for node in nodes))
        yield SimpleNamespace(head=head, nodes=nodes)


def on_cluster(hosts, name, output):
    words = (*COMMANDS[name].split(), "--scheduler", SCHEDULER, "-o", output)
    return hosts.head.start(*MIXARRAY, *words, log=f"{output}.log")


def assert_as_on_one_machine(hosts, name, output, command, run, monkeypatch):
    assert command.wait(400) == 0, hosts.head.said(f"{output}.log")
    monkeypatch.chdir(hosts.head.folder)
    assert run(*COMMANDS[name].split(), "-o", "alone.nc").code == 0
    xr.testing.assert_allclose(mx.load(output), mx.load("alone.nc"), rtol=1e-12)


def interrupted(hosts, name, output, fault):
    """Start a command, and bring about the fault on a node that is working on one of its tasks."""
    for each in hosts.nodes:
        (each.folder / "holding").unlink(missing_ok=True)
        (each.folder / "hold").touch()
    command = on_cluster(hosts, name, output)

    def working():
        return [each for each in hosts.nodes if (each.folder / "holding").exists()]

    wait_until(working, 200)
    fault(working()[0])
    for each in hosts.nodes:
        (each.folder / "hold").unlink()
    return command


def test_a_worker_without_the_file_says_so(hosts):
    shutil.copy(hosts.head.folder / "data.nc", hosts.head.folder / "late.nc")
    words = ("tabulate", "late.nc", "-e", "mean(x)", "--scheduler", SCHEDULER)
    said = hosts.head.run(*MIXARRAY, *words, code=1)
    assert "late.nc" in said and "worker" in said and "Traceback" not in said


@pytest.mark.parametrize("name", ["regress", "business"])
def test_separate_hosts_give_the_same_answer(hosts, name, run, monkeypatch):
    command = on_cluster(hosts, name, f"{name}.nc")
    assert_as_on_one_machine(hosts, name, f"{name}.nc", command, run, monkeypatch)


def test_a_cancelled_worker_costs_only_time(hosts, run, monkeypatch):
    command = interrupted(hosts, "impute", "cancelled.nc", lambda node: node.worker.kill())
    assert_as_on_one_machine(hosts, "impute", "cancelled.nc", command, run, monkeypatch)


def test_a_cut_link_costs_only_time(hosts, run, monkeypatch):
    def cut(node):
        hosts.head.run("ip", "link", "set", node.port, "down")

    command = interrupted(hosts, "tabulate", "cut.nc", cut)
    assert_as_on_one_machine(hosts, "tabulate", "cut.nc", command, run, monkeypatch)
