"""A tensor image onto the 2 mm MNI grid through a warp: voxstat beside mrtransform, on one core.

Both read the same gzipped files and write a gzipped one. mrtransform does not reorient tensors.
"""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import click
import nibabel as nib
import numpy as np

from simulations.known_warps import KnownWarp, positions

MNI = nib.Nifti1Image(
    np.zeros((91, 109, 91), np.uint8), nib.affines.from_matvec(np.diag([-2, 2, 2]), [90, -126, -72])
)
SCANS = 12
REPEATS = 5


def write_inputs(image, folder):
    """A warp that takes the template's brain to this one, and a table of copies of both."""
    brain = positions(image)[image.get_fdata().any(-1)].mean(0)
    here = positions(MNI) - [0, -20, 10]
    field = KnownWarp.random(np.random.default_rng(0)).inverse(here) + brain
    lines = ["dti,warp"]
    nib.save(nib.Nifti1Image(np.float32(field), MNI.affine), folder / "warp.nii.gz")
    for number in range(SCANS):
        nib.save(image, folder / f"{number}.nii.gz")
        lines.append(f"{number}.nii.gz,warp.nii.gz")
    (folder / "table.csv").write_text("\n".join(lines))


def commands():
    """Each with the number of images that it warps."""
    theirs = ["mrtransform", "0.nii.gz", "out.nii.gz", "-warp", "warp.nii.gz", "-force"]
    theirs += ["-reorient_fod", "no", "-nthreads", "0"]
    ours = [sys.executable, "-m", "voxstat"]
    types = ["--type", "tensor-fsl", "--warp-type", "warp-mrtrix", "--overwrite"]
    cohort = ["table.csv", "--images", "dti", "--warp", "warp", "-o", "prepared"]
    return {
        "mrtransform": (theirs, 1),
        "mrtransform -interp linear": ([*theirs, "-interp", "linear"], 1),
        "voxstat resample": ([*ours, "resample", *theirs[1:3], "--warp", "warp.nii.gz", *types], 1),
        f"voxstat prepare, each of {SCANS}": ([*ours, "prepare", *cohort, *types], SCANS),
    }


@click.command(help=__doc__)
@click.argument("tensors", type=click.Path(exists=True, dir_okay=False))
def main(tensors):
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    seconds = {name: [] for name in commands()}
    with tempfile.TemporaryDirectory() as folder:
        write_inputs(nib.load(tensors), Path(folder))
        for _ in range(REPEATS):
            for name, (words, images) in commands().items():
                start = time.perf_counter()
                subprocess.run(words, cwd=folder, check=True, capture_output=True)
                seconds[name].append((time.perf_counter() - start) / images)
    medians = {name: statistics.median(times) for name, times in seconds.items()}
    print("| Command | Seconds | Ratio to mrtransform |\n|---|---|---|")
    for name, median in medians.items():
        print(f"| {name} | {median:.2f} | {median / medians['mrtransform']:.2f} |")


if __name__ == "__main__":
    main()
