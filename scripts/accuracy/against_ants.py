"""Register one-head's scans with ANTs, and compare `resample --warp` with ANTs and MRtrix3.

It needs ANTsPy (pip install antspyx), and MRtrix3's commands on the PATH.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import ants
import click
import nibabel as nib
import numpy as np
from scipy import ndimage

from simulations.known_warps import (
    KnownWarp,
    degrees_between,
    distorted,
    fa_and_directions,
    positions,
    world_tensors,
)

WHITE_MATTER_FA = 0.4
RULES = {"default": [], "finite strain": ["--reorient", "finite-strain"]}


def run(*words):
    subprocess.run(list(map(str, words)), check=True, capture_output=True)


def load(path):
    return nib.load(path).get_fdata().squeeze()


def fa_file(image, path):
    fa = fa_and_directions(world_tensors(image))[0]
    nib.save(nib.Nifti1Image(np.float32(fa.clip(0, 1)), image.affine), path)
    return path


class Registration:
    """ANTs' SyN from the FA of the `axis` scan to a fixed image."""

    def __init__(self, scans, fixed, folder):
        self.scans = scans
        self.folder = folder
        self.fixed = ants.image_read(str(fixed))
        moving = ants.image_read(str(scans / "axis_fsl_FA.nii.gz"))
        found = ants.registration(self.fixed, moving, "SyN", outprefix=f"{folder}/", random_seed=1)
        self.transforms = found["fwdtransforms"]

    def by_ants(self, path):
        moving = ants.image_read(str(path))
        return ants.apply_transforms(self.fixed, moving, self.transforms).numpy()

    def tensors_by_ants(self):
        """Each entry on its own and not reoriented, which changes no FA."""
        image = nib.load(self.scans / "axis_fsl.nii.gz")
        moved = self.volumes_by_ants(image.get_fdata(), image.affine)
        return world_tensors(moved)

    def volumes_by_ants(self, volumes, affine):
        moved = []
        for values in np.moveaxis(volumes, -1, 0):
            nib.save(nib.Nifti1Image(np.float32(values), affine), self.folder / "volume.nii")
            moved.append(self.by_ants(self.folder / "volume.nii"))
        return nib.Nifti1Image(np.stack(moved, axis=-1), nib.load(self.transforms[0]).affine)

    def by_voxstat(self, name, kind, *more):
        warp, affine = self.transforms
        out = self.folder / "voxstat.nii"
        words = ["--type", kind, "--warp", warp, "--affine", affine, "--overwrite", *more]
        run(sys.executable, "-m", "voxstat", "resample", self.scans / name, out, *words)
        return out

    def by_mrtrix(self, name):
        """ANTs moves images of the coordinates, as MRtrix3's manual has it, so that voxstat reads
        none of this warp."""
        image = nib.load(self.scans / name)
        warp, out = self.folder / "deformation.nii", self.folder / "mrtrix.nii"
        nib.save(self.volumes_by_ants(positions(image), image.affine), warp)
        options = ["-reorient_fod", "yes", "-interp", "linear", "-force"]
        run("mrtransform", self.scans / name, out, "-warp", warp, *options)
        return out

    def peaks(self, path):
        run("sh2peaks", path, self.folder / "peaks.nii", "-num", 1, "-force")
        return nib.as_closest_canonical(nib.load(self.folder / "peaks.nii")).get_fdata()

    def compare(self):
        ants_fa = self.by_ants(self.scans / "axis_fsl_FA.nii.gz")
        scalar = load(self.by_voxstat("axis_fsl_FA.nii.gz", "scalar"))
        inside = ndimage.binary_erosion(scalar > 0, iterations=2)
        tensors = nib.load(self.by_voxstat("axis_fsl.nii.gz", "tensor-fsl"))
        fa = fa_and_directions(world_tensors(tensors))[0]
        cells = [f"{np.abs(scalar - ants_fa)[inside].max():.0e}"]
        for theirs in (fa_and_directions(self.tensors_by_ants())[0], ants_fa):
            correlation = np.corrcoef(fa[inside], theirs[inside])[0, 1]
            cells.append(f"r = {correlation:.3f}, {np.mean((fa - theirs)[inside]):+.3f}")
        white = np.float32(inside & (fa > WHITE_MATTER_FA))
        white = nib.as_closest_canonical(nib.Nifti1Image(white, tensors.affine)).get_fdata() > 0
        fods = "axis_fod-mrtrix.nii.gz"
        theirs = self.peaks(self.by_mrtrix(fods))
        for options in RULES.values():
            ours = self.peaks(self.by_voxstat(fods, "odf-mrtrix", *options))
            cells.append(f"{np.nanmedian(degrees_between(ours[white], theirs[white])):.1f}°")
        return cells


@click.command(help=__doc__)
@click.argument("data", type=click.Path(exists=True, file_okay=False, path_type=Path))
def main(data):
    scans = data / "one-head"
    header = ["Fixed image", "FA map", "FA of the tensors", "The same, against the FA map"]
    header += [f"Peaks, {rule}" for rule in RULES]
    print(f"| {' | '.join(header)} |\n" + "|---" * len(header) + "|")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        ortho = nib.load(scans / "ortho_fsl.nii.gz")
        warped = distorted(ortho, KnownWarp.random(np.random.default_rng(0)))
        targets = {
            "The FA of another scan of that head": fa_file(ortho, folder / "ortho.nii"),
            "The same, distorted": fa_file(warped, folder / "distorted.nii"),
            "The MNI T1 template": data / "ixi" / "template.nii.gz",
        }
        for title, fixed in targets.items():
            cells = Registration(scans, fixed, folder).compare()
            print(f"| {title} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
