"""Real processes, and a real Dask cluster on loopback."""

import os
import signal
import socket
import subprocess
import sys
import time
from functools import partial
from pathlib import Path

import pytest
from click.testing import CliRunner

from qaoi.cli import main
from qaoi.explore import cluster
from qaoi.explore.local import LocalWorkers
from qaoi.explore.tasks import CRASHED
from qaoi_offline.base.errors import CheckFailed, InputError, log

SWEEP = "sweep", "orbit.toml", "--vary", "energy.bucket=1,2,3", "--vary", "channel.latitude=57,-20"
FLEET = "build", "orbit.toml", "--sites", "sites.csv"


@pytest.fixture(scope="module")
def scheduler(tmp_path_factory):
    """Its worker has another working folder, so it cannot find the tests' files."""
    distributed = pytest.importorskip("distributed")
    import dask

    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        distributed.LocalCluster(
            n_workers=1,
            threads_per_worker=2,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
            local_directory=tmp_path_factory.mktemp("dask"),
            silence_logs=50,
        ) as local_cluster,
    ):
        yield local_cluster.scheduler_address


@pytest.fixture(params=["local", "cluster"])
def workers(request):
    if request.param == "local":
        return LocalWorkers(2)
    return cluster.ClusterWorkers(request.getfixturevalue("scheduler"))


def test_a_crash_or_an_exception_loses_no_other_task(workers):
    tasks = [partial(os._exit, 9), partial(int, "x"), partial(log.warning, "mind")]
    tasks += [partial(pow, 2, power) for power in range(6)]
    outcomes = dict(workers.run(enumerate(tasks)))
    assert outcomes[0] == CRASHED
    assert outcomes[1].error.startswith("unexpected ValueError")
    assert outcomes[2].warnings == ["mind"]
    assert [outcomes[number].value for number in range(3, 9)] == [1, 2, 4, 8, 16, 32]


def test_local_tasks_spread_over_the_processes():
    outcomes = LocalWorkers(3).run(enumerate([os.getpid] * 6))
    assert len({outcome.value for _, outcome in outcomes} - {os.getpid()}) == 3


def files_in(folder):
    paths = [path for path in Path(folder).rglob("*") if path.is_file()]
    return {path.relative_to(folder): path.read_bytes() for path in paths}


def test_a_cluster_gives_the_same_bytes_as_local_processes(scheduler, folder):
    Path("sites.csv").write_text("name,latitude,longitude\nnorth,57,10\nsouth,-20,140\n")
    for place, options in (("local", ["--jobs", "1"]), ("cluster", ["--scheduler", scheduler])):
        for command, name in ((SWEEP, "sweep.csv"), (FLEET, "fleet")):
            result = CliRunner().invoke(main, [*command, "-o", f"{place}/{name}", *options])
            assert result.exit_code == 0, result.output
    assert files_in("local") == files_in("cluster")
    assert Path("fleet/south/manifest.json") in files_in("cluster")


def test_a_cluster_with_another_release_is_refused(scheduler, monkeypatch):
    monkeypatch.setattr(cluster, "release", lambda: "99.0")
    with pytest.raises(CheckFailed, match=r"install qaoi 99\.0"):
        list(cluster.ClusterWorkers(scheduler).run([]))


def test_a_scheduler_that_does_not_answer(monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr(cluster, "CONNECT_TIMEOUT_S", 0.3)
    with socket.create_server(("127.0.0.1", 0)) as silent:
        workers = cluster.ClusterWorkers(f"tcp://127.0.0.1:{silent.getsockname()[1]}")
        with pytest.raises(CheckFailed, match="no Dask scheduler answered"):
            list(workers.run([]))


def test_without_dask_the_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(InputError, match=r"\[dask\]"):
        list(cluster.ClusterWorkers("unused").run([]))


@pytest.mark.skipif(os.name != "posix", reason="it signals a process group")
def test_ctrl_c_stops_the_workers_and_keeps_the_finished_points(folder):
    losses = ",".join(str(step / 2000) for step in range(1000))
    arguments = ["sweep", "stationary.toml", "--vary", f"channel.loss={losses}", "-o", "out.csv"]
    command, journal = [sys.executable, "-m", "qaoi", *arguments], Path("out.csv.resume")
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, process_group=0) as sweep:
        while sweep.poll() is None and not (journal.exists() and "qaoi_p50" in journal.read_text()):
            time.sleep(0.02)
        os.killpg(sweep.pid, signal.SIGINT)
        # The workers hold the pipe too, so it ends only when all have gone.
        errors = sweep.communicate(timeout=60)[1]
    assert sweep.returncode == 130
    assert errors.endswith("error: interrupted\n") and "Traceback" not in errors
    assert "qaoi_p50" in journal.read_text()
