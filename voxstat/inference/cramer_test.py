"""The two-sample Cramér test on geodesic distances (Baringhaus and Franz; thesis 6.6.2).

With q the centred group indicator at unit length and D the distances, the statistic is −qᵀDq/2.
That is linear in D, so shuffles again take one matrix product.
"""

import numpy as np

from voxstat.arrays import Array, norms, ratio
from voxstat.inference.normal_scores import tabulate_laws
from voxstat.inference.test import Summary, Test, effective_dimension, padded
from voxstat.models.base import Sample


class CramerTest(Test):
    scheme = "cramer"

    def summarise(self, sample: Sample) -> dict[str, Array]:
        space, (voxels, rows, _) = sample.space, sample.points.shape
        pairs = np.empty((rows * (rows - 1) // 2, voxels), dtype=np.float32)
        row_sums, squares, start = np.zeros((voxels, rows)), np.zeros(voxels), 0
        for row in range(rows - 1):
            frames = space.frames(sample.points[:, row])
            distances = norms(space.coordinates(frames, sample.points[:, row + 1 :]))
            pairs[start : start + rows - row - 1] = distances.T
            start += rows - row - 1
            row_sums[:, row] += distances.sum(1)
            row_sums[:, row + 1 :] += distances
            squares += 2 * np.sum(distances**2, axis=1)
        # The traces of G = −JDJ/2 and of G² give the mean and variance of qᵀGq, to which a
        # Beta law is matched.
        trace = row_sums.sum(1) / (2 * rows)
        trace_of_square = (squares - 2 * np.sum(row_sums**2, axis=1) / rows) / 4 + trace**2
        unevenness = np.maximum(ratio(self.freedom * trace_of_square, trace**2) - 1, 1e-6)
        spread = (self.freedom - 1) * (self.freedom + 2) / unevenness
        dims = effective_dimension((spread - 2) / self.freedom)
        laws = tabulate_laws(np.ones(voxels), dims / 2, dims * (self.freedom - 1) / 2)
        pairs *= ratio(np.ones(voxels), trace).astype(np.float32)
        return laws | {"pairs": pairs, "trace": trace}

    def shuffled(self, start: int, stop: int, width: int) -> tuple[Array, slice]:
        indicators = self.shuffled_bases(start, stop)[..., 0]
        first, second = np.triu_indices(indicators.shape[1], 1)
        return padded(-indicators[:, first] * indicators[:, second], start, width)

    def shares(self, summary: Summary, shuffled: tuple[Array, slice]) -> Array:
        return (shuffled[0] @ summary["pairs"])[shuffled[1]]

    def reported(self, summary: Summary, shares: Array) -> Array:
        return shares * summary["trace"]
