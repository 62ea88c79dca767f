"""Carrying a within-subject warp into template space (Kim's thesis, A.3.3).

With ψ from the template into the subject and φ from one visit into another, the same change as
the template would undergo it is ψ⁻¹ ∘ φ ∘ ψ. The thesis transports velocity fields instead, which
registration tools do not save.
"""

import numpy as np
from scipy import ndimage

from voxstat.arrays import Array, norms, with_intercept
from voxstat.io.conventions.warps import jacobians_at
from voxstat.io.grid import Grid, transform
from voxstat.pipeline.store import spans

_MOST_STEPS = 30
_TOLERANCE_IN_VOXELS = 1e-5
_VOXELS_AT_ONCE = 2**16


class Field:
    """A warp at any position: its best affine, and a cubic spline through the rest.

    Taking out the affine keeps the spline from ringing at the edges of the field.
    """

    def __init__(self, grid: Grid, displacement: Array) -> None:
        self.grid, self.displacement = grid, displacement
        known = np.isfinite(displacement[:, 0])
        some = np.flatnonzero(known)[:: known.sum() // 100_000 + 1]
        self._trend = np.linalg.lstsq(with_intercept(grid.positions(some)), displacement[some])[0]
        everywhere = np.arange(grid.size)
        rest = displacement - with_intercept(grid.positions(everywhere)) @ self._trend
        if not known.all():
            unknown = ~known.reshape(grid.shape, order="F")
            nearest = ndimage.distance_transform_edt(
                unknown, return_distances=False, return_indices=True
            )
            rest = rest[grid.index_of(np.moveaxis(nearest, 0, -1)).ravel("F")]
        self._splines = [
            ndimage.spline_filter(part.reshape(grid.shape, order="F"), mode="reflect")
            for part in rest.T
        ]

    def _coordinates(self, positions: Array) -> Array:
        return transform(np.linalg.inv(self.grid.affine), positions)

    def nearest(self, positions: Array) -> Array:
        last = np.array(self.grid.shape) - 1
        return self.grid.index_of(self._coordinates(positions).round().clip(0, last).astype(int))

    def covers(self, positions: Array) -> Array:
        half = np.array(self.grid.shape) / 2
        inside = (np.abs(self._coordinates(positions) + 0.5 - half) <= half).all(1)
        return inside & np.isfinite(self.displacement[self.nearest(positions), 0])

    def __call__(self, positions: Array) -> Array:
        at = self._coordinates(positions).T
        rest = [
            ndimage.map_coordinates(spline, at, mode="reflect", prefilter=False)
            for spline in self._splines
        ]
        return positions + with_intercept(positions) @ self._trend + np.column_stack(rest)

    def inverse(self, targets: Array, start: Array) -> Array:
        """The positions that map to `targets`, by Newton's method; NaN where none is found."""
        found, guesses = np.full(start.shape, np.nan), start.copy()
        active, voxel = np.arange(len(start)), self.grid.zooms.min()
        for attempt in range(_MOST_STEPS):
            jacobians = jacobians_at(self.displacement, self.grid, self.nearest(guesses[active]))
            usable = np.linalg.det(np.nan_to_num(jacobians)) > 1e-6
            active, jacobians = active[usable], jacobians[usable]
            gaps = targets[active] - self(guesses[active])
            steps = np.linalg.solve(jacobians, gaps[..., None])[..., 0]
            # The Jacobian is that of the nearest voxel, so full steps can go round in circles.
            guesses[active] += steps / (1 + attempt // 10)
            done = norms(steps) < _TOLERANCE_IN_VOXELS * voxel
            found[active[done]], active = guesses[active[done]], active[~done]
            if not len(active):
                break
        solved = np.flatnonzero(np.isfinite(found[:, 0]))
        found[solved[~self.covers(found[solved])]] = np.nan
        return found


def carried(within: Field, template: Field, index: Array) -> Array:
    """The displacement on the template's whole grid; NaN outside `index` and where undefined."""
    result = np.full((template.grid.size, 3), np.nan)
    index = index[np.isfinite(template.displacement[index, 0])]
    for start, stop in spans(len(index), _VOXELS_AT_ONCE):
        part = index[start:stop]
        here = template.grid.positions(part)
        in_subject = here + template.displacement[part]
        known = within.covers(in_subject)
        result[part[known]] = template.inverse(within(in_subject[known]), here[known]) - here[known]
    return result
