"""A cluster that fails ends the run with one message. Every process is on loopback."""

import contextlib
import json
import os
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import dask_jobqueue  # noqa: F401  (its defaults must be set before a test changes them)
import pytest
from dask import config
from helpers import assert_same_outputs, fit_words, make_cohort, run_cli

from voxstat.errors import InputError
from voxstat.execution.dask_cluster import Cluster, ClusterError, Jobs, queue_cluster

LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
SLURM = """
[scheduler]
system = "slurm"
jobs = 2
cores = 1
memory = "1GB"
scheduler-options = { host = "127.0.0.1" }
"""


@pytest.fixture(scope="module")
def table(tmp_path_factory):
    return make_cohort(tmp_path_factory.mktemp("cohort"))


@pytest.mark.parametrize(
    ("script", "words"),
    [
        ("echo 'invalid partition specified' >&2; exit 1", "invalid partition specified"),
        ("echo 'closed for maintenance'", "closed for maintenance"),
        (None, "No such file or directory: 'sbatch'"),
    ],
)
def test_a_failed_submission_ends_the_run(table, tmp_path, monkeypatch, script, words):
    monkeypatch.setenv("PATH", str(tmp_path))
    if script:
        (tmp_path / "sbatch").write_text(f"#!/bin/sh\n{script}\n")
        (tmp_path / "sbatch").chmod(0o755)
    (tmp_path / "slurm.toml").write_text(SLURM)
    run = run_cli(*fit_words(table, tmp_path / "out"), "--config", tmp_path / "slurm.toml")
    assert run.exit_code == 2 and words in run.output
    assert not (tmp_path / "out").exists()


def test_a_run_whose_jobs_all_ended_says_so_and_resumes(table, tmp_path, monkeypatch):
    """The stand-in for SLURM starts the job's worker here."""
    start = f'sh -c "exec $(grep dask_worker "$1")" >/dev/null 2>&1 &\necho $! | tee {tmp_path}/job'
    for name, script in {"sbatch": start, "scancel": ""}.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{script}\n")
        (tmp_path / name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")
    monkeypatch.setenv("PYTHONPATH", str(Path(__file__).parents[2]))
    monkeypatch.setattr("voxstat.execution.dask_cluster._SECONDS_TO_RESTART", 0.1)
    worker = f"nanny = false\nworker-extra-args = {json.dumps(LOOPBACK)}\n"
    (tmp_path / "slurm.toml").write_text(SLURM.replace("jobs = 2", "jobs = 1") + worker)
    run = Cluster.run

    def run_past_the_walltime(cluster, calls):
        os.kill(int((tmp_path / "job").read_text()), signal.SIGKILL)
        return run(cluster, calls)

    monkeypatch.setattr(Cluster, "run", run_past_the_walltime)
    words = fit_words(table, tmp_path / "out")
    stopped = run_cli(*words, "--config", tmp_path / "slurm.toml")
    assert stopped.exit_code == 1
    assert "walltime" in stopped.output and "--resume" in stopped.output
    assert run_cli(*words, "--resume").exit_code == 0


def test_jobs_that_are_yet_to_start_are_waited_for():
    jobs = Jobs(["queue-1", "queue-2", "queue-10", "queue-11"], refusals=["over the limit"])
    jobs.workers |= {"queue-1-0", "queue-1-1"}
    assert jobs.queued == 2
    jobs.workers |= {"queue-10", "queue-2"}
    assert jobs.queued == 0


@pytest.mark.parametrize("own", [{}, {"host": "127.0.0.1"}])
def test_the_scheduler_options_of_a_site_are_kept(own):
    section = {"system": "slurm", "cores": 1, "memory": "1GB", "scheduler-options": own}
    loopback = socket.if_indextoname(1)
    assert loopback.startswith("lo")
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        site = {"jobqueue.slurm.scheduler-options": {"port": port, "interface": loopback}}
        with config.set(site), pytest.raises(InputError, match="in use"):
            queue_cluster(section)
    with config.set(site), queue_cluster(section)[0] as cluster:
        assert f"tcp://127.0.0.1:{port} " in cluster.job_script()


def test_a_script_needs_no_main_guard(table, tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(Path(__file__).parents[2]))
    script = tmp_path / "study.py"
    script.write_text(
        "import voxstat\n"
        "print('started')\n"
        f"voxstat.fit({str(table)!r}, formula='image ~ age', type='tensor-fsl', report=False,\n"
        "    permutations=0, scheduler='local', jobs=1)\n"
    )
    run = subprocess.run([sys.executable, script], capture_output=True, text=True, timeout=240)
    assert run.returncode == 0 and run.stdout == "started\n", run.stderr


@contextlib.contextmanager
def dask(*words):
    command = [sys.executable, "-m", "dask", *map(str, words), *LOOPBACK]
    with subprocess.Popen(command, stderr=subprocess.DEVNULL) as process:
        try:
            yield process
        finally:
            process.kill()


@contextlib.contextmanager
def own_scheduler(folder):
    """The process and the address of a scheduler with one worker."""
    file = folder / "at"
    with dask("scheduler", "--port", 0, "--scheduler-file", file) as process:
        while not (file.exists() and file.read_text().endswith("}")):
            assert process.poll() is None
            time.sleep(0.01)
        address = json.loads(file.read_text())["address"]
        with dask("worker", address, "--nthreads", 1, "--no-nanny", "--local-directory", folder):
            yield process, address


@pytest.mark.parametrize("during_a_stage", [True, False])
def test_a_run_that_lost_its_scheduler_resumes(table, tmp_path, monkeypatch, during_a_stage):
    out = tmp_path / "out"
    run = Cluster.run

    def run_and_lose(cluster, calls):
        if during_a_stage:
            results = run(cluster, [*calls, lambda: time.sleep(2)])
            yield next(results)
        else:
            results = run(cluster, calls)
        scheduler.kill()
        scheduler.wait()
        with pytest.raises(ClusterError) as lost:
            list(results)
        raise lost.value

    monkeypatch.setattr(Cluster, "run", run_and_lose)
    with own_scheduler(tmp_path) as (scheduler, address):
        stopped = run_cli(*fit_words(table, out), "--scheduler", address)
    assert stopped.exit_code == 1
    assert "scheduler was lost" in stopped.output and "--resume" in stopped.output
    assert run_cli(*fit_words(table, out), "--resume").exit_code == 0
    run_cli(*fit_words(table, tmp_path / "whole"))
    assert_same_outputs(out, tmp_path / "whole")
