import json
import os
import socket
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import pytest
import torch

from isv_xai import IsvError
from tests.evaluation.tiny import Watched, class_folders, study

distributed = pytest.importorskip("distributed")
pytestmark = pytest.mark.usefixtures("no_pages")
QUIET = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


def wait_until(condition):
    deadline = time.monotonic() + 90
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


@pytest.fixture
def start(pytestconfig):
    """Starts a Dask program, and ends it after the test."""
    with ExitStack() as stack:

        def run(program, *arguments, **environment):
            command = [sys.executable, "-m", f"distributed.cli.dask_{program}", *map(str, arguments), *QUIET]
            options = {
                "cwd": pytestconfig.rootpath,
                "env": os.environ | environment,
                "stderr": subprocess.DEVNULL,
            }
            process = stack.enter_context(subprocess.Popen(command, **options))
            stack.callback(process.kill)
            return process

        yield run


def same_as_in_process(tmp_path):
    study(tmp_path / "images", tmp_path / "alone", Watched(tmp_path / "unwatched"))
    return all(
        (tmp_path / "out" / name).read_bytes() == (tmp_path / "alone" / name).read_bytes()
        for name in ("results.csv", "summary.json")
    )


@pytest.mark.slow
def test_two_local_workers_load_the_model_once_each_and_change_nothing(tmp_path):
    environment = dict(os.environ)
    study(class_folders(tmp_path / "images", 6), tmp_path / "out", Watched(tmp_path), workers=2)
    loads = [path.name.split("-")[1:3] for path in tmp_path.glob("loaded-*")]
    assert len({process for process, _ in loads} - {str(os.getpid())}) == 2
    assert len(loads) == 4  # on each, the object that was sent and the explainer's copy
    assert {int(threads) for _, threads in loads} == {max(1, distributed.deploy.utils.CPU_COUNT // 2)}
    assert dict(os.environ) == environment
    assert same_as_in_process(tmp_path)


@pytest.fixture
def address(tmp_path, start):
    file = tmp_path / "scheduler.json"
    start("scheduler", "--port", 0, "--scheduler-file", file)
    wait_until(lambda: file.exists() and file.read_text().rstrip().endswith("}"))
    return json.loads(file.read_text())["address"]


@pytest.mark.slow
def test_waiting_ends_and_a_broken_worker_is_set_aside(tmp_path, start, address):
    images, news = class_folders(tmp_path / "images", 10), []
    with pytest.raises(IsvError, match="No worker joined the scheduler within 2 seconds"):
        study(images, tmp_path / "out", scheduler=address, wait=2)
    for broken in ("1", ""):
        start("worker", address, "--no-nanny", "--nthreads", 1, BROKEN=broken)
    with distributed.Client(address) as client:
        client.wait_for_workers(2, timeout=90)
    summary = study(images, tmp_path / "out", Watched(tmp_path), scheduler=address, notify=news.append)
    assert (summary["images"], summary["skipped"]) == (10, [])
    assert sum("gets no more" in each and "CUDA error" in each for each in news) == 1


UNGUARDED = """
import sys
from isv_xai import IsvError
from tests.evaluation.tiny import picture, study
try:
    study([picture(0)], sys.argv[1], workers=1)
except IsvError as error:
    sys.exit(str(error))
"""


@pytest.mark.slow
def test_a_script_without_a_main_guard_is_told_so_in_one_line(tmp_path, pytestconfig):
    (tmp_path / "script.py").write_text(UNGUARDED)
    command = [sys.executable, tmp_path / "script.py", tmp_path / "out"]
    environment = os.environ | {"PYTHONPATH": str(pytestconfig.rootpath)}
    said = subprocess.run(command, env=environment, capture_output=True, text=True, check=False).stderr
    assert '__name__ == "__main__"' in said
    assert said.count("\n") == 1, said


@pytest.mark.slow
def test_a_killed_worker_loses_nothing_and_a_late_one_takes_over(tmp_path, start, address):
    worker = ("worker", address, "--no-nanny", "--nthreads", 2)
    victim = start(*worker, STALL="1")

    def replace_the_victim():
        try:
            wait_until((tmp_path / "stalled").exists)
        finally:
            victim.kill()
            start(*worker)

    with ThreadPoolExecutor() as pool:
        replaced = pool.submit(replace_the_victim)
        images = class_folders(tmp_path / "images", 4)
        summary = study(images, tmp_path / "out", Watched(tmp_path), scheduler=address)
        replaced.result()
    assert (summary["images"], summary["skipped"]) == (4, [])
    assert len({tuple(path.name.split("-")[1::2]) for path in tmp_path.glob("loaded-*")}) == 4
    assert same_as_in_process(tmp_path)
    with distributed.Client(address) as client:  # the cluster lives on, without our model
        plugins = client.run(lambda dask_worker: [name for name in dask_worker.plugins if "isv" in name])
    assert list(plugins.values()) == [[]]


def test_a_scheduler_that_does_not_answer_is_one_line(tmp_path):
    import dask

    with socket.socket() as closed, dask.config.set({"distributed.comm.timeouts.connect": "0.3s"}):
        closed.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{closed.getsockname()[1]}"
        with pytest.raises(IsvError, match="Cannot reach a Dask scheduler"):
            study(class_folders(tmp_path / "images", 1), tmp_path / "out", scheduler=address)


def test_each_worker_on_a_machine_gets_its_own_gpu_also_after_a_restart(monkeypatch):
    from isv_xai.runs.cluster import rank_on_hosts, share_machine

    ranks = rank_on_hosts(["tcp://a:5", "tcp://a:7", "tcp://b:6"], {})
    assert ranks == {"tcp://a:5": 0, "tcp://a:7": 1, "tcp://b:6": 0}
    assert rank_on_hosts(["tcp://a:7", "tcp://a:9"], ranks) == {"tcp://a:7": 1, "tcp://a:9": 0}
    chosen = []
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    monkeypatch.setattr(torch.cuda, "set_device", chosen.append)
    free = {"device": None, "threads": None, "backend": "auto"}
    for usable in (False, True):  # a driver that is too old still lists its GPUs
        monkeypatch.setattr(torch.cuda, "is_available", lambda usable=usable: usable)
        for rank in range(3):
            assert share_machine(free, rank, 4) == free | {"threads": 4}
    share_machine(free | {"device": "cpu"}, 1, 4)
    assert chosen == [0, 1, 0]
