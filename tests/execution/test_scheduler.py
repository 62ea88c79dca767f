"""The same shards on Dask, with every process on loopback."""

import contextlib
import json
import subprocess
import sys
import time
from pathlib import Path

import pytest
from helpers import assert_same_outputs, fit_words, make_cohort, run_cli

from voxstat import InputError
from voxstat.execution.dask_cluster import queue_cluster, worker_check
from voxstat.options.parsing import resolve

CONFIGS = Path(__file__).parents[2] / "configs"
MANY = ["--permutations", "4000"]


@pytest.fixture(scope="module")
def table(tmp_path_factory):
    table = make_cohort(tmp_path_factory.mktemp("cohort"), voxel_size=8)
    assert run_cli(*fit_words(table, table.parent / "local", *MANY)).exit_code == 0
    return table


@contextlib.contextmanager
def running(*words, cwd=None):
    with subprocess.Popen([sys.executable, "-m", *map(str, words)], cwd=cwd) as process:
        try:
            yield process
        finally:
            process.kill()


def wait_until(condition):
    deadline = time.monotonic() + 240
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def test_a_local_cluster_gives_the_same_outputs(table, tmp_path):
    words = [*fit_words(table, tmp_path, *MANY), "--scheduler", "local", "--jobs", "2"]
    subprocess.run([sys.executable, "-m", "voxstat", *words], check=True)
    assert_same_outputs(tmp_path, table.parent / "local")


def test_the_shards_of_a_killed_worker_are_redone(table, tmp_path):
    from distributed import Client

    loopback = ["--host", "127.0.0.1", "--no-dashboard"]
    file = tmp_path / "at"
    out = tmp_path / "out"
    with contextlib.ExitStack() as stack:
        ports = ["--port", 0, "--dashboard-address", "127.0.0.1:0"]
        stack.enter_context(
            running("dask", "scheduler", *loopback, *ports, "--scheduler-file", file)
        )
        wait_until(lambda: file.exists() and file.read_text().endswith("}"))
        address = json.loads(file.read_text())["address"]
        worker = ["dask", "worker", address, *loopback, "--nthreads", 1, "--no-nanny"]
        worker += ["--dashboard-address", "127.0.0.1:0", "--local-directory", tmp_path]
        doomed, _ = (stack.enter_context(running(*worker)) for _ in range(2))
        client = stack.enter_context(Client(address, set_as_default=False))
        client.wait_for_workers(2, timeout=240)

        # Relative paths, from a folder that the workers are not in.
        words = [*fit_words(Path(table.name), out, *MANY), "--scheduler", address]
        fit = stack.enter_context(running("voxstat", *words, cwd=table.parent))
        wait_until(lambda: any(out.glob(".*/null0-*")) and all(client.processing().values()))
        doomed.kill()
        assert fit.wait(240) == 0
    assert_same_outputs(out, table.parent / "local")


def test_workers_must_see_the_files(tmp_path):
    token, image = tmp_path / "token", tmp_path / "image.nii"
    assert "cannot see" in worker_check(token, [image])()
    token.touch()
    assert worker_check(token, [image])() == f"cannot read {image}"
    image.touch()
    assert worker_check(token, [image])() == ""


@pytest.mark.parametrize("config", sorted(CONFIGS.glob("*.toml")), ids=lambda path: path.stem)
def test_example_configs_are_valid(config):
    table, settings = resolve(None, config, {})
    if settings.execution.scheduler is None:
        assert table.parent == CONFIGS and settings.input.formula
        return
    cluster, jobs = queue_cluster(
        settings.execution.scheduler | {"scheduler-options": {"host": "127.0.0.1"}}
    )
    with cluster:
        marks = {"slurm": "#SBATCH", "sge": "#$ -q", "htcondor": "RequestDisk"}
        assert marks[config.stem] in cluster.job_script() and jobs > 1


def test_a_wrong_queue_is_explained():
    with pytest.raises(InputError, match="Did you mean 'slurm'"):
        queue_cluster({"system": "slurn"})
    with pytest.raises(InputError, match="cores"):
        queue_cluster({"system": "slurm"})
