"""One core: TFCE, a fit and a smoothing, each beside its peer.

Usage: python -m scripts.benchmarks.against_peers   (needs the test extra)
"""

from dataclasses import replace

import numpy as np
import tfce
from pyriemann.geometry.mean import mean_riemann
from pyriemann.geometry.tangentspace import tangent_space
from threadpoolctl import threadpool_limits

from scripts.benchmarks.common import seconds
from voxstat.commands.phantom import brain
from voxstat.inference.adjacency import Lattice
from voxstat.inference.enhancement import Tfce
from voxstat.manifolds import SPD
from voxstat.manifolds.filtering import smooth_points
from voxstat.manifolds.gaussian import Gaussian
from voxstat.models.data import Covariates, Sample
from voxstat.models.registry import build_model

N, TILE = 100, 512
rng = np.random.default_rng(0)
phantom, tensors = brain(2), SPD(3)
grid, voxels = phantom.grid, len(phantom.index)
X = rng.standard_normal((N, 3))
X -= X.mean(0)


def tile_of(space, subject=None, size=TILE):
    """Noise as `voxstat simulate` makes it; TILE and 64 are fit's tile sizes for these rows."""
    if subject is None:
        steps = rng.normal(0, 0.08, (size, N, space.dim))
    else:
        steps = rng.normal(0, 0.08, (size, subject.max() + 1, space.dim))[:, subject]
        steps += rng.normal(0, 0.04, steps.shape)
    centre = space.frames(np.tile(space.project(np.ones(space.size) / 9), (size, 1)))
    return Sample(space, space.points_at(centre, steps), np.ones(steps.shape[:2]))


def enhancement():
    """Exact TFCE of one map of smooth noise, here and by the `tfce` package."""
    z = phantom.noise(rng, 1)[:, 0].astype(np.float32)
    volume = grid.volume(phantom.index, z)
    ours = Tfce(Lattice(grid.coordinates(phantom.index), 6), 0.5)
    peer = seconds(lambda: tfce.tfce(volume, connectivity=6, two_sided=False))
    for name, work in {"the map": ours.enhance, "its maximum": ours.maxima}.items():
        taken = seconds(lambda work=work: work(z), 10)
        print(f"TFCE, {name}: {taken * 1e3:.1f} ms, {peer / taken:.1f}x tfce ({peer * 1e3:.0f} ms)")


def fits():
    def per_voxel(name, sample, covariates, **options):
        model = build_model(name, options)
        return seconds(lambda: model.fit(replace(sample), covariates), 20) / len(sample.points)

    sample = tile_of(tensors)
    tangent, geodesic = (
        per_voxel("mmglm", sample, Covariates(X), solver=s) for s in ("tangent", "geodesic")
    )

    def pyriemann():
        for points in tensors.unpack(sample.points[:30]):
            np.linalg.lstsq(X, tangent_space(points, mean_riemann(points)))

    peer = seconds(pyriemann, 1) / 30
    print(
        f"tangent fit {tangent * 1e6:.0f} µs, {peer / tangent:.0f}x pyriemann ({peer * 1e3:.1f} ms)"
    )
    print(f"geodesic fit {geodesic * 1e6:.0f} µs, {geodesic / tangent:.1f}x the tangent fit")
    image, coordinates = phantom.tensors(), grid.coordinates(phantom.index)
    smoothing = seconds(
        lambda: smooth_points(tensors, image, Gaussian.of(coordinates, 6.0 / grid.zooms)), 2
    )
    print(f"smoothing at 6 mm: {smoothing * N / (geodesic * voxels):.2f}x the geodesic fit")

    subject = np.repeat(np.arange(228), 3)
    time_of_visit = np.tile([-1.0, 0, 1], 228) + rng.standard_normal(228)[subject]
    time_of_visit -= time_of_visit.mean()
    visits, sample = (
        Covariates(time_of_visit[:, None], ("t",), subject, time_of_visit),
        tile_of(tensors, subject, 64),
    )
    plain = per_voxel("mmglm", sample, visits, solver="tangent")
    for name in ("mixed", "mixed-nonlinear"):
        print(f"{name}, 228 x 3: {per_voxel(name, sample, visits) / plain:.1f}x tangent MMGLM")


if __name__ == "__main__":
    with threadpool_limits(1):
        enhancement()
        fits()
