"""p maps that are corrected over all the tests and measures of a run."""

import numpy as np

from voxstat.analyses.voxelwise.p_maps import JOINT, add_p_map
from voxstat.inference.multiplicity import jointly_corrected
from voxstat.inference.run import FAMILY_WISE, Inference
from voxstat.results.outputs import Outputs
from voxstat.results.record import Joint
from voxstat.study.cohort import Cohort


def add_joint_maps(
    outputs: Outputs, cohort: Cohort, inferences: list[Inference], alpha: float
) -> list[Joint]:
    records = [Joint(len(inferences), significant={}, smallest_p=1.0) for _ in inferences]
    for column, name in enumerate(inferences[0].evidence):
        kind = FAMILY_WISE[name]
        maps = jointly_corrected(
            [inference.evidence[name] for inference in inferences],
            [inference.tally.maxima[:, column] for inference in inferences],
        )
        for inference, p, record in zip(inferences, maps, records, strict=True):
            add_p_map(outputs, cohort, inference.observed.test.hypothesis.name, kind + JOINT, p)
            record.significant[kind.removeprefix("p-")] = int(np.sum(p <= alpha))
            record.smallest_p = float(p.min())  # the last kind is the one that is reported
    return records
