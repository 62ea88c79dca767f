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


def find_regions(z: Array, significant: Array, lattice: Lattice) -> list[Finding]:
    """Regions of one sign, the largest first."""
    findings = []
    for side in (z, -z):
        tree = lattice.tree(np.where(significant, side, np.float32(0)), 0.0, CLUSTER_NEIGHBOURS)
        roots, extents, masses = enhancement.clusters(tree)
        for top in np.unique(roots, return_index=True)[1]:
            peak = int(np.flatnonzero(lattice.places == tree.places[top])[0])
            findings.append(Finding(int(extents[top]), float(masses[top]), peak))
    return sorted(findings, key=lambda finding: (-finding.voxels, -finding.mass))
