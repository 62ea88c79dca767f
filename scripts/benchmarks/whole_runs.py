"""Whole runs of `voxstat fit`.

Usage: python -m scripts.benchmarks.whole_runs FOLDER NAME ...
The names are standard, models, thesis, thesis_subjects, start and ixi.
`ixi` finds the real data through VOXSTAT_TEST_DATA. `thesis` needs 15 GB of disk.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import nibabel as nib
import numpy as np
from scipy import ndimage

from scripts.benchmarks.common import (
    REPEATS,
    STANDARD,
    compile_kernels,
    enlarged,
    first_release,
    seconds,
    show_ratios,
    standard_study,
    study,
    whole_run,
)
from voxstat.commands.simulation_settings import Simulation

THESIS_VOXELS, THESIS_SUBJECTS = 1_300_000, 343


def standard(folder):
    """Default options, from files to report."""
    words = standard_study(folder), folder / "out", *STANDARD
    rounds = []
    for _ in range(REPEATS):
        old = whole_run(*words, code=first_release(folder)).show("first release")
        new = whole_run(*words).show("today")
        measures = whole_run(*words, "--measures", "fa,md,rd,ad").show("four measures")
        rounds.append(
            {
                "Times faster than the first release": old.seconds / new.seconds,
                "Disk, over that of the first release": new.disk / old.disk,
                "Four measures, over none": measures.seconds / new.seconds,
            }
        )
    show_ratios(rounds)


def models(folder):
    """Robust models beside the default, and one worker beside all."""
    words = standard_study(folder), folder / "out", *STANDARD
    default = whole_run(*words).show("mmglm")
    for more in (["--model", "huber"], ["--model", "palmr"], ["--jobs", "1"]):
        run = whole_run(*words, *more).show(" ".join(more))
        print(f"    {run.seconds / default.seconds:.2f} times as long")


def thesis(folder):
    """The size of the largest study in Kim's thesis: the innermost voxels of the 1 mm brain."""
    table = study(folder / "thesis", Simulation(subjects=20, voxel_size=1))
    brain = nib.load(table.with_name("mask.nii.gz"))
    depth = ndimage.distance_transform_edt(brain.get_fdata() > 0)
    inner = np.zeros(depth.shape, np.uint8)
    inner.flat[np.argsort(depth, axis=None)[-THESIS_VOXELS:]] = 1
    nib.save(nib.Nifti1Image(inner, brain.affine), mask := table.with_name("inner.nii.gz"))
    words = enlarged(table, THESIS_SUBJECTS), folder / "out", *STANDARD, "--memory", "8G"
    new = whole_run(*words, "--permutations", 2048, mask=mask).show("today")
    print(f"    20,000 shuffles, projected: {(new.seconds + 17_952 * new.shuffle) / 60:.0f} min")


def thesis_subjects(folder):
    """As many subjects at 2 mm, beside the first release. Only the shuffles are compared."""
    words = enlarged(standard_study(folder), THESIS_SUBJECTS), folder / "out", *STANDARD
    words += "--permutations", 1024, "--solver", "tangent", "--no-report"
    old = whole_run(*words, code=first_release(folder)).show("first release")
    new = whole_run(*words).show("today")
    print(f"A shuffle is {old.shuffle / new.shuffle:.2f} times faster")


def start(folder):
    command = [sys.executable, "-m", "voxstat"]
    print(
        "--help: "
        f"{seconds(lambda: subprocess.run([*command, '--help'], capture_output=True)):.2f} s"
    )
    with tempfile.TemporaryDirectory(dir=folder) as scratch:
        environment = os.environ | {"VOXSTAT_CACHE_DIR": scratch}
        for name in ("first", "later"):
            began = time.perf_counter()
            subprocess.run(
                [*command, "demo", "-o", f"{scratch}/{name}"],
                env=environment,
                capture_output=True,
                check=True,
            )
            print(f"{name} demo: {time.perf_counter() - began:.1f} s")
        began = time.perf_counter()
        words = ["check", f"{scratch}/later/data/participants.csv", *STANDARD]
        with subprocess.Popen(
            [*command, *words], env=environment, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE
        ) as run:
            next(line for line in run.stderr if line.startswith(b"Checksums"))
            print(
                f"from the command to its first stage: {time.perf_counter() - began:.1f} s",
                flush=True,
            )
            run.terminate()


def ixi(folder):
    """Fits without permutations, and the held-out error on every 50th voxel."""
    data = Path(os.environ["VOXSTAT_TEST_DATA"]) / "ixi"
    mask = nib.load(data / "mask.nii.gz")
    some = np.zeros(mask.shape, np.uint8)
    some[tuple(np.argwhere(mask.get_fdata())[::50].T)] = 1
    nib.save(nib.Nifti1Image(some, mask.affine), folder / "some.nii")
    words = [data / "participants.csv", folder / "out", "--formula", "warp ~ age + sex"]
    words += ["--type", "warp-ants", "--permutations", 0, "--no-report", "--model"]
    for model in ("mmglm", "local", "kernel"):
        whole_run(*words, model).show(model)
        held_out = whole_run(*words, model, "--cv", 5, mask=folder / "some.nii")
        print("   ", held_out.record["cross_validation"], flush=True)


if __name__ == "__main__":
    every = standard, models, thesis, thesis_subjects, start, ixi
    benchmarks = {one.__name__: one for one in every}
    compile_kernels()
    for name in sys.argv[2:]:
        benchmarks[name](Path(sys.argv[1]))
