"""Draw the README's picture: a simulated turn of the fibres, tested by FA and by voxstat.

Usage: python -m scripts.docs.turn
"""

import tempfile
from pathlib import Path

import nibabel as nib
import numpy as np
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure

import voxstat
from voxstat.commands.phantom import EFFECT_CENTRE
from voxstat.commands.simulate import write_cohort
from voxstat.options.simulating import Simulation
from voxstat.report.figures import BLUE, RED

PICTURE = Path(__file__).parents[2] / "docs/turn.png"
STUDY = Simulation(change="orientation", effect=0.15, voxel_size=2)


def main(folder):
    table = write_cohort(folder / "study", STUDY)
    options = {"type": STUDY.type, "mask": table.with_name("mask.nii.gz"), "test": "group"}
    options |= {"formula": "image ~ age + sex + group", "permutations": 1000, "report": False}
    result = voxstat.fit(table, measures="fa", **options)
    truth = nib.load(table.with_name("truth_effect.nii.gz"))
    z = round(nib.affines.apply_affine(np.linalg.inv(truth.affine), EFFECT_CENTRE)[2])
    panels = [
        ("Turned in 20 of 40 people", truth.get_fdata() > 0, BLUE),
        ("Found by a test of FA", result.array("test-group_measure-fa_p-tfce") <= 0.05, RED),
        ("Found by voxstat", result.array("test-group_p-tfce") <= 0.05, RED),
    ]
    figure = Figure((7.5, 3), facecolor="black", layout="constrained")
    for axes, (title, marked, colour) in zip(figure.subplots(1, 3), panels, strict=True):
        axes.imshow(result.array("background")[..., z].T, "gray", vmin=0, vmax=0.9, origin="lower")
        overlay = np.ma.masked_equal(marked[..., z].T, False)
        axes.imshow(overlay, ListedColormap([colour]), origin="lower", alpha=0.85)
        axes.set_title(f"{title}\n{marked.sum():,} voxels", color="white", size=11)
        axes.set_axis_off()
    figure.savefig(PICTURE, dpi=100)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
