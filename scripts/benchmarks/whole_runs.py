"""Whole runs of `voxstat fit`.

Usage: python scripts/benchmarks/whole_runs.py FOLDER standard|workers|scaling|start|ixi ...
`ixi` finds the real data through VOXSTAT_TEST_DATA.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from common import STANDARD, seconds, standard_study, whole_run


def show(name, run, baseline=None):
    wall, peak, record = run
    ratio = f" ({wall / baseline[0]:.2f}x)" if baseline else ""
    stages = {stage: round(value, 1) for stage, value in record["timings"].items()}
    print(
        f"{name}: {wall:.0f} s{ratio}, {peak:.2f} GB, {record['voxels']['not_converged']} not "
        f"converged, {stages}",
        flush=True,
    )
    return run


def standard(folder):
    """5,000 permutations on two workers, with the report."""
    table, baseline = standard_study(folder), None
    for model in ("mmglm", "huber", "palmr"):
        run = show(
            model,
            whole_run(table, folder / model, *STANDARD, "--jobs", 2, "--model", model),
            baseline,
        )
        print(f"    report: {(folder / model / 'report.html').stat().st_size / 1e6:.1f} MB")
        baseline = baseline or run


def workers(folder):
    """The standard study without its report, which is drawn by one thread."""
    words = [*STANDARD, "--no-report", "--jobs"]
    two = show("two workers", whole_run(standard_study(folder), folder / "out", *words, 2))
    show("one worker", whole_run(standard_study(folder), folder / "out", *words, 1), two)


def scaling(folder):
    """Up to ten times the subjects: hard links to the same images, with new covariates."""
    table = standard_study(folder)
    rows = pd.concat([pd.read_csv(table)] * 10, ignore_index=True)
    for row, path in enumerate(rows["image"]):
        if not (link := table.parent / f"images/link-{row}.nii.gz").exists():
            link.hardlink_to(table.parent / path)
    rows["image"] = [f"images/link-{row}.nii.gz" for row in rows.index]
    rows["participant_id"], rows["age"] = (
        rows.index,
        np.random.default_rng(0).uniform(20, 80, len(rows)),
    )
    words = [
        *STANDARD,
        "--solver",
        "tangent",
        "--permutations",
        128,
        "--no-report",
        "--memory",
        "4G",
    ]
    baseline = None
    for count in (100, 300, 1000):
        rows[:count].to_csv(large := table.with_name("large.csv"), index=False)
        run = show(f"{count} subjects", whole_run(large, folder / "out", *words), baseline)
        baseline = baseline or run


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
    import nibabel as nib

    data, baseline = Path(os.environ["VOXSTAT_TEST_DATA"]) / "ixi", None
    mask = nib.load(data / "mask.nii.gz")
    some = np.zeros(mask.shape, np.uint8)
    some[tuple(np.argwhere(mask.get_fdata())[::50].T)] = 1
    nib.save(nib.Nifti1Image(some, mask.affine), folder / "some.nii")
    for model in ("mmglm", "local", "kernel"):
        words = [
            "--formula",
            "warp ~ age + sex",
            "--type",
            "warp-ants",
            "--permutations",
            0,
            "--no-report",
            "--model",
            model,
        ]
        run = show(model, whole_run(data / "participants.csv", folder / "out", *words), baseline)
        baseline = baseline or run
        held_out = whole_run(
            data / "participants.csv", folder / "out", *words, "--cv", 5, mask=folder / "some.nii"
        )
        print("   ", held_out[2]["cross_validation"], flush=True)


if __name__ == "__main__":
    benchmarks = {one.__name__: one for one in (standard, workers, scaling, start, ixi)}
    for name in sys.argv[2:]:
        benchmarks[name](Path(sys.argv[1]))
