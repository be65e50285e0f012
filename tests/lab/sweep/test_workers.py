import json
import signal
import socket
import subprocess
import sys
from contextlib import ExitStack

import psutil
import pytest
from distributed import Client

from support.sweeps import added_up, has_rows, sweep, sweep_command, wait_until

pytestmark = pytest.mark.slow

FLAGS = "--code pg1-2-3 pg1-2-4 --qber 2%:6%:1% --samples 6000 --max-errors 1500 --seed 7"
ENDLESS = "--code pg1-2-4 --qber 4% --samples 1e9"


@pytest.fixture(scope="module")
def on_one_worker(tmp_path_factory):
    path = tmp_path_factory.mktemp("reference") / "one.csv"
    assert sweep(path, FLAGS) == 0
    return added_up(path)


@pytest.fixture
def start(tmp_path):
    with ExitStack() as stack:

        def start(*command):
            process = subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.PIPE, text=True)
            stack.enter_context(process)
            stack.callback(process.kill)
            return process

        yield start


def test_a_seed_gives_the_same_counts_on_several_processes(tmp_path, on_one_worker):
    assert sweep(tmp_path / "two.csv", f"{FLAGS} --workers 2") == 0
    assert added_up(tmp_path / "two.csv") == on_one_worker


def test_a_killed_sweep_leaves_its_counts_and_no_worker(tmp_path, start, capsys):
    path = tmp_path / "a.csv"
    process = start(*sweep_command(path, f"{ENDLESS} --workers 2"))
    wait_until(lambda: has_rows(path))
    assert sweep(path, ENDLESS) == 2
    assert "another sweep is writing it" in capsys.readouterr().err
    children = psutil.Process(process.pid).children()
    assert len(children) >= 2
    process.kill()
    wait_until(lambda: not any(map(is_alive, children)), seconds=30)
    assert added_up(path)["PG1(2,4)", 0.04, "fast"]["samples"] > 0


def is_alive(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def test_a_cluster_that_loses_a_worker_gives_the_same_counts(tmp_path, start, on_one_worker):
    dask = (sys.executable, "-m", "dask")
    private = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")
    card = tmp_path / "scheduler.json"
    scheduler = start(*dask, "scheduler", *private, "--port", "0", "--scheduler-file", card)
    wait_until(lambda: card.exists() and card.read_text().rstrip().endswith("}"))
    address = json.loads(card.read_text())["address"]
    options = (*private, "--no-nanny", "--nthreads", "1", "--local-directory", tmp_path)
    victim, _survivor = (start(*dask, "worker", address, *options, "--name", n) for n in "ab")

    with Client(address, set_as_default=False) as client:
        client.wait_for_workers(2, timeout=200)
        workers = client.scheduler_info()["workers"]
        victim_address = next(at for at, worker in workers.items() if worker["name"] == "a")

        def victim_is_stopped_at_work():
            victim.send_signal(signal.SIGSTOP)
            if has_rows(path) and client.processing()[victim_address]:
                return True
            victim.send_signal(signal.SIGCONT)
            return False

        path = tmp_path / "cluster.csv"
        process = start(*sweep_command(path, f"{FLAGS} --scheduler {address}"))
        wait_until(lambda: has_rows(path))
        wait_until(victim_is_stopped_at_work)
        victim.kill()
        assert process.poll() is None
        assert process.wait(200) == 0, process.stderr.read()
        assert len(client.nthreads()) == 1
    assert added_up(path) == on_one_worker

    path = tmp_path / "orphan.csv"
    process = start(*sweep_command(path, f"{ENDLESS} --scheduler {address}"))
    wait_until(lambda: has_rows(path))
    scheduler.kill()
    assert process.wait(200) == 1
    lines = [line for line in process.stderr if not line.startswith("Sampling")]
    assert len(lines) == 1
    assert "lost the dask scheduler" in lines[0]


def test_a_scheduler_that_is_not_there_is_named(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("qke.lab.sweep.workers._CONNECT_SECONDS", 0.3)
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{held.getsockname()[1]}"
        assert sweep(tmp_path / "a.csv", f"{FLAGS} --scheduler {address}") == 1
    assert f"no dask scheduler answers at {address}" in capsys.readouterr().err
    assert not (tmp_path / "a.csv").exists()


def test_a_missing_extra_is_named(tmp_path, capsys, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    assert sweep(tmp_path / "a.csv", f"{FLAGS} --scheduler unused") == 2
    assert "qke[dask]" in capsys.readouterr().err
