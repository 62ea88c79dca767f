"""The options of `simulate` and `demo`."""

from dataclasses import dataclass
from pathlib import Path

from voxstat.declarations import Choice, Integer, Number, Text, option
from voxstat.options import shared


@dataclass(frozen=True)
class NewFolder:
    out: Path = shared.new_folder()


@dataclass(frozen=True)
class Simulation:
    type: str = option("tensor-fsl", Text("TYPE"), "The type of the images to write.")
    subjects: int = option(40, Integer(4), "The number of people. Half of them are patients.")
    effect: float = option(
        0.3,
        Number(0, 3),
        "The distance between the groups. With visits, it is reached after 3 years.",
    )
    change: str = option(
        "shape",
        Choice(("shape", "size", "orientation")),
        "What changes in the tensors. A large change of orientation also raises their FA. "
        "Warps always expand.",
    )
    noise: float = option(0.08, Number(0, 1), "The SD of the noise on each coordinate.")
    gross_errors: float = option(0.0, Number(0, 1), "The fraction of images with a damaged region.")
    visits: int = option(1, Integer(1), "The number of visits of each person, a year apart.")
    paired_type: str | None = option(
        None,
        Text("TYPE"),
        "Add a second image of this type, which varies with the first in the region of the effect.",
    )
    voxel_size: int = option(4, Integer(1, 30), "The size of the voxels, in mm.")
    seed: int = shared.seed()
