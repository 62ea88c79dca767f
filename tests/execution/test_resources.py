"""Memory, cores, disk and the kernel cache."""

import os
import re
import shutil
import subprocess
import sys
from types import SimpleNamespace

import pandas as pd
import pytest
from helpers import fit_words, make_cohort, run_cli
from runs import fit

from voxstat.analyses.voxelwise import trial
from voxstat.execution.resources import Budget, allotted_memory


def python(code, **environment):
    command = [sys.executable, "-c", code]
    return subprocess.check_output(command, env=os.environ | environment, text=True).strip()


@pytest.mark.parametrize(
    ("membership", "limits"),
    [
        ("0::/batch/job", {"batch/memory.max": 2**30, "batch/job/memory.max": "max"}),
        ("4:memory:/job\n3:cpu:/other", {"memory/job/memory.limit_in_bytes": 2**30}),
        ("0::/", {"memory.max": 2**30, "memory.high": "max"}),
        ("0::/job", {"job/memory.max": 2**31, "job/memory.high": 2**30}),
    ],
)
def test_the_tightest_control_group_limits_memory(tmp_path, membership, limits):
    for name, content in (limits | {"membership": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{content}\n")
    assert allotted_memory(tmp_path, tmp_path / "membership") == 2**30


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="needs CPU affinity")
def test_workers_follow_cpu_affinity():
    pin = "import os; os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])"
    ask = "from voxstat.execution.resources import Budget; print(Budget.of(None, None).jobs)"
    assert python(f"{pin}; {ask}") == "1"


@pytest.mark.parametrize(
    ("variables", "cores"),
    [
        ("NSLOTS=3", 3),
        ("SLURM_CPUS_PER_TASK=3 SLURM_CPUS_ON_NODE=6", 3),
        ("SLURM_CPUS_ON_NODE=6", 6),
        ("NCPUS=3", 3),
        ("PBS_NUM_PPN=3", 3),
        ("LSB_DJOB_NUMPROC=3", 3),
        ("_CONDOR_SCRATCH_DIR=job OMP_NUM_THREADS=3", 3),
        ("OMP_NUM_THREADS=1", 16),
        ("NSLOTS=64", 16),
        ("NSLOTS=0 NCPUS=all", 16),
    ],
)
def test_workers_follow_the_batch_job(monkeypatch, variables, cores):
    monkeypatch.setattr("joblib.cpu_count", lambda: 16)
    monkeypatch.setattr(os, "environ", dict(one.split("=") for one in variables.split()))
    assert Budget.of(None, None).jobs == cores
    assert Budget.of(None, 5).jobs == 5


@pytest.mark.parametrize(
    "variables",
    [{"SLURM_MEM_PER_NODE": "512"}, {"SLURM_MEM_PER_CPU": "128", "SLURM_CPUS_ON_NODE": "4"}],
)
def test_memory_follows_the_batch_job(monkeypatch, variables):
    monkeypatch.setattr(os, "environ", variables)
    assert allotted_memory() == 2**29


def test_shards_never_exceed_the_budget(rng):
    for fixed, per_piece, jobs in rng.integers(1, 400, (200, 3)).tolist():
        allocation = Budget(1000, jobs, held=100).allocate(fixed, per_piece, most=8)
        workers, pieces = allocation.workers, allocation.pieces
        assert 1 <= workers <= jobs and 1 <= pieces <= 8
        assert 100 + workers * (fixed + pieces * per_piece) <= 1000


def test_too_little_memory_or_disk_is_refused_before_reading(tmp_path, monkeypatch):
    words = fit_words(make_cohort(tmp_path / "data"), tmp_path / "out")
    refusals = {"Raise --memory": run_cli(*words, "--memory", "100M")}
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=1000))
    refusals["Too little disk"] = run_cli(*words)
    for message, run in refusals.items():
        assert run.exit_code == 2 and message in run.output and "Reading" not in run.output
    assert not (tmp_path / "out").exists()


def test_a_log_file_gets_few_lines(tmp_path):
    run = run_cli(*fit_words(make_cohort(tmp_path / "data"), tmp_path / "out"))
    assert run.exit_code == 0 and "\r" not in run.output and run.output.count("\n") < 25


def test_kernels_are_cached_without_a_writable_home(tmp_path):
    use = "from voxstat.manifolds import SPD; import numpy; SPD(3).pack(numpy.eye(3))"
    unset = dict.fromkeys(("VOXSTAT_CACHE_DIR", "NUMBA_CACHE_DIR", "XDG_CACHE_HOME"), "")
    python(use, HOME=os.devnull, TMPDIR=str(tmp_path), **unset)
    assert list(tmp_path.glob("voxstat-cache-*/**/*.nbc"))


def test_outputs_do_not_depend_on_workers_or_memory(tmp_path):
    tensors = make_cohort(tmp_path, subjects=40)
    one, two = (
        fit(tensors, jobs=1, permutations=300),
        fit(tensors, jobs=2, memory="2G", permutations=300),
    )
    for name in one.run["outputs"]:
        assert (one.folder / name).read_bytes() == (two.folder / name).read_bytes(), name


def test_the_estimate_counts_the_shuffles_and_the_report(tmp_path, monkeypatch):
    """With made-up timings, since no test depends on a clock."""
    words = ["check", make_cohort(tmp_path), "--formula", "image ~ group", "--type", "tensor-fsl"]
    monkeypatch.setattr("voxstat.execution.workers.Workers.elapsed", 0)
    monkeypatch.setattr(trial, "_cost", lambda *_: trial._CostPerVoxel(0, 0, 0, 0))
    monkeypatch.setattr(trial, "seconds_taken", lambda *_: 0.01)
    monkeypatch.setattr(trial, "interpreter_seconds", lambda: 0.02)

    def seconds(*options):
        said = re.search(r"about (.+?) in all", run_cli(*words, *options).output)[1]
        return pd.Timedelta(said.replace(" and", "")).total_seconds()

    few = "--permutations", 256
    assert seconds(*few, "--no-report") < seconds(*few) < seconds("--permutations", 5000)


@pytest.fixture(scope="module")
def visits(tmp_path_factory):
    return make_cohort(tmp_path_factory.mktemp("visits"), subjects=16, visits=3, voxel_size=24)


@pytest.mark.parametrize(
    "options",
    [
        *(f"--model {model}" for model in ("palmr", "tukey", "kernel", "local", "rcca")),
        "--model mixed --subject participant_id",
        "--model mixed-nonlinear --subject participant_id --time time",
        "--model dirichlet --iterations 15 --null refit",
        "--model huber --measures auto,fa --smooth 24 --cluster-z 2",
        "--statistic cramer",
        "--null refit",
    ],
)
def test_every_kind_of_run_has_an_estimate(visits, options):
    """The tests of other folders leave the timing out."""
    words = ["check", visits, "--formula", "image ~ group", "--type", "tensor-fsl"]
    people = [] if "--subject" in options else ["--accept", "repeated-ids"]
    run = run_cli(*words, "--test", "group", *people, *options.split())
    assert run.exit_code == 0 and re.search(r"about \d+ [\w ]+ in all", run.output), run.output
