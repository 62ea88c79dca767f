"""The eigenvalues of a tensor, taken along axes that hold little of its own noise.

Sorting spreads noisy eigenvalues apart, so a noisier group would seem more anisotropic. Instead,
each scan's difference from the cohort's mean is smoothed, the mean is added back, and the axes are
those of that. The values are the diagonal of the unsmoothed tensor in those axes. They do not
depend on the design.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from voxstat.arrays import Array
from voxstat.io.parts.combining import LOCAL_FWHM_IN_VOXELS
from voxstat.manifolds.eigensystems import diagonal_in_axes_of
from voxstat.manifolds.gaussian import Gaussian
from voxstat.manifolds.tensors import mean_diffusivity

_REACH_IN_SIGMAS = 3


@dataclass(frozen=True, eq=False)
class LocalAxes:
    gaussian: Gaussian
    mean: Array  # (v, 6)
    floors: Array  # (v, 1)
    unit: float  # the median MD over the mask

    @classmethod
    def of(cls, coordinates: Array, mean: Array, floors: Array) -> Self:
        gaussian = Gaussian.of(coordinates, LOCAL_FWHM_IN_VOXELS, _REACH_IN_SIGMAS)
        unit = float(np.median(np.maximum(mean_diffusivity(mean), floors)))
        return cls(gaussian, mean.astype(np.float32), floors.astype(np.float32)[:, None], unit)

    def eigenvalues(self, tensors: Array) -> Array:
        """(v, 3) in `unit`, from one scan's (v, 6) float32 tensors as read; NaN where missing."""
        near = self.gaussian.smoothed(tensors - self.mean)
        near += self.mean
        return np.maximum(diagonal_in_axes_of(near, tensors), self.floors) / self.unit
