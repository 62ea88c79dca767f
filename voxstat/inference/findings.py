"""The connected regions that survive correction."""

from dataclasses import dataclass

import numpy as np

from voxstat.arrays import Array
from voxstat.inference import enhancement
from voxstat.inference.enhancement import CLUSTER_NEIGHBOURS, Lattice


@dataclass(frozen=True)
class Finding:
    voxels: int
    mass: float  # the sum of |z|
    peak: int  # an index into the mask's voxels


def _regions(heights: Array, lattice: Lattice, most: int | None = None) -> list[Finding]:
    """The connected regions above 0, the most massive first."""
    tree = lattice.tree(heights, 0.0, CLUSTER_NEIGHBOURS)
    roots, extents, masses = enhancement.clusters(tree)
    tops = np.unique(roots, return_index=True)[1]
    tops = tops[np.argsort(-masses[tops], kind="stable")[:most]]
    peaks = np.searchsorted(lattice.places, tree.places[tops])
    return [
        Finding(int(extents[top]), float(masses[top]), int(peak))
        for top, peak in zip(tops, peaks, strict=True)
    ]


def find_regions(z: Array, significant: Array, lattice: Lattice) -> list[Finding]:
    """Significant regions of one sign, the largest first."""
    kept = np.where(significant, z, np.float32(0))
    findings = _regions(kept, lattice) + _regions(-kept, lattice)
    return sorted(findings, key=lambda finding: -finding.voxels)


def largest_region(heights: Array, lattice: Lattice) -> Finding:
    return next(iter(_regions(heights, lattice, 1)), Finding(0, 0.0, 0))
