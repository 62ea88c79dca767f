"""The cost of one more shuffle inside `voxstat fit`, on all cores.

Usage: python -m scripts.benchmarks.shuffles FOLDER peer|subjects ... [--avx2]
`peer` needs MRtrix3.
"""

import subprocess
import tempfile
import time
from pathlib import Path

import nibabel as nib
import numpy as np

from scripts.benchmarks.common import (
    COPIES,
    DESIGN,
    REPEATS,
    STANDARD,
    compile_kernels,
    enlarged,
    run_named,
    show_ratios,
    standard_study,
    study,
    whole_run,
)
from voxstat.commands.phantom import brain
from voxstat.options.simulating import Simulation

SUBJECTS = 100
MIXED = ["--formula", "image ~ time * group + age", "--test", "time:group", "--type", "tensor-fsl"]
MIXED += ["--model", "mixed", "--subject", "participant_id"]


def write_scalar_study(folder):
    """The standard study's mask, noise and number of covariates, for `mrclusterstats`."""
    rng = np.random.default_rng(0)
    phantom = brain(2)
    grid, index = phantom.grid, phantom.index
    mask = grid.volume(index, np.ones(len(index), np.uint8))
    nib.save(nib.Nifti1Image(mask, grid.affine), folder / "mask.nii")
    for row, values in enumerate(phantom.noise(rng, SUBJECTS).astype(np.float32).T):
        nib.save(nib.Nifti1Image(grid.volume(index, values), grid.affine), folder / f"{row}.nii")
    (folder / "files.txt").write_text("".join(f"{row}.nii\n" for row in range(SUBJECTS)))
    design = np.column_stack([rng.standard_normal((SUBJECTS, 3)), np.ones(SUBJECTS)])
    np.savetxt(folder / "design.txt", design)
    (folder / "contrast.txt").write_text("1 0 0 0\n")


def mrclusterstats(folder, shuffles):
    """Seconds of the whole command."""
    words = ["files.txt", "design.txt", "contrast.txt", "mask.nii", "out", "-force", "-quiet"]
    start = time.perf_counter()
    subprocess.run(["mrclusterstats", *words, "-nshuffles", str(shuffles)], cwd=folder, check=True)
    return time.perf_counter() - start


def peer(folder):
    compile_kernels()
    tensors = standard_study(folder)
    odfs = study(folder / "odfs", Simulation("odf-mrtrix", SUBJECTS, voxel_size=2))
    out = folder / "out"
    rounds = []
    with tempfile.TemporaryDirectory(dir=folder) as scalars:
        write_scalar_study(Path(scalars))
        for _ in range(REPEATS):
            theirs = (mrclusterstats(scalars, 28) - mrclusterstats(scalars, 4)) / 24
            print(f"mrclusterstats: {theirs * 1e3:.0f} ms a shuffle")
            many = whole_run(tensors, out, *STANDARD).show("tensors")
            few = whole_run(tensors, out, *STANDARD, "--permutations", 512).show("tensors, 512")
            marginal = (many.seconds - few.seconds) / (5000 - 512)
            words = [*DESIGN, "--type", "odf-mrtrix", "--permutations", 2048, "--no-report"]
            odf = whole_run(odfs, out, *words).show("ODFs")
            rounds.append(
                {
                    "Tensors, by the difference of two commands": theirs / marginal,
                    "Tensors, by the stage": theirs / many.shuffle,
                    "ODFs, by the stage": theirs / odf.shuffle,
                }
            )
    show_ratios(rounds)


def subjects(folder):
    """At 4 mm, and with the tangent solver, which shortens the fit but not the shuffles."""
    compile_kernels()
    table = study(folder / "coarse", Simulation(subjects=SUBJECTS, voxel_size=4))
    words = ["--no-report", *COPIES]
    plain = [*STANDARD, "--solver", "tangent", *words]
    out = folder / "out"
    rounds = []
    for _ in range(REPEATS):
        small = whole_run(table, out, *plain).show("100 subjects")
        large = whole_run(enlarged(table, 1000), out, *plain).show("1,000 subjects")
        mixed = whole_run(enlarged(table, 228, 3), out, *MIXED, *words).show("mixed, 228 x 3")
        rounds.append(
            {
                "A shuffle of 1,000 subjects over one of 100": large.shuffle / small.shuffle,
                "A shuffle of mixed over that": mixed.shuffle / small.shuffle,
                "The whole run of 1,000 subjects over that of 100": large.seconds / small.seconds,
            }
        )
    show_ratios(rounds)


if __name__ == "__main__":
    run_named(peer, subjects)
