"""People made from one tensor image by known warps, with the files that ANTs would leave."""

import nibabel as nib
import numpy as np
import pandas as pd
from helpers import run_cli
from scipy import ndimage

from simulations.known_warps import (
    KnownWarp,
    ants_affine,
    ants_warp,
    distorted,
    fsl_image,
    positions,
)


def phantom(rng=None, side=26, voxel_mm=6.0):
    """A ball of curving fibres whose anisotropy varies; with `rng`, a noisy scan of it."""
    zooms = np.array([-voxel_mm, voxel_mm, voxel_mm])
    affine = nib.affines.from_matvec(np.diag(zooms), -zooms * (side - 1) / 2)
    fields = np.random.default_rng(1).standard_normal((4, side, side, side))
    fibres = np.moveaxis(ndimage.gaussian_filter(fields[:3], (0, 3, 3, 3)), 0, -1)
    fibres /= np.linalg.norm(fibres, axis=-1, keepdims=True)
    strength = ndimage.gaussian_filter(fields[3], 1.3)
    strength = 1 + np.tanh(strength / strength.std())
    tensors = 0.5 * np.eye(3) + (strength**2 / 3)[..., None, None] * (
        fibres[..., :, None] * fibres[..., None, :]
    )
    if rng is not None:
        factors = np.eye(3) + rng.normal(0, 0.04, tensors.shape)
        tensors = factors @ tensors @ factors.mT
    radius = np.linalg.norm(positions(nib.Nifti1Image(strength, affine)), axis=-1)
    return fsl_image(1e-3 * tensors * (radius < 0.36 * side * voxel_mm)[..., None, None], affine)


def native_cohort(folder, images, template, rng, **warp_options):
    """Returns the table. Each row also has a warp in the wrong direction."""
    folder.mkdir(parents=True, exist_ok=True)
    here = positions(template)
    rows = []
    for number, image in enumerate(images, 1):
        name = f"sub-{number:02}"
        warp = KnownWarp.random(rng, **warp_options)
        files = {role: f"{name}_{role}.nii.gz" for role in ("dti", "warp", "other")}
        nib.save(distorted(image, warp), folder / files["dti"])
        displacement = warp.nonlinear_displacement(here)
        nib.save(ants_warp(displacement, template.affine), folder / files["warp"])
        backwards = warp(nib.affines.apply_affine(np.linalg.inv(warp.matrix), here)) - here
        nib.save(ants_warp(backwards, template.affine), folder / files["other"])
        (folder / f"{name}.txt").write_text(ants_affine(np.linalg.inv(warp.matrix)))
        covariates = {"group": "ab"[number % 2], "score": round(rng.normal(), 2)}
        rows.append({"participant_id": name, **covariates, **files, "affine": f"{name}.txt"})
    pd.DataFrame(rows).to_csv(folder / "people.csv", index=False)
    return folder / "people.csv"


def prepare(table, out, *more, warp="warp", type="tensor-fsl"):
    words = ["--images", "dti", "--type", type, "--warp", warp, "--affine", "affine", "-o", out]
    return run_cli("prepare", table, *words, *more)
