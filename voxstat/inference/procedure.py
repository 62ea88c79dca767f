"""How the user asked for tests to be done."""

from dataclasses import dataclass

from voxstat.inference.statistics import statistic_named
from voxstat.inference.statistics.base import DistanceStatistic


@dataclass(frozen=True)
class Procedure:
    permutations: int
    seed: int = 0
    statistic: str = "pillai"
    null: str = "score"
    shuffle: str = "auto"
    alternative: str = "auto"

    @property
    def compares_distances(self) -> bool:
        return isinstance(statistic_named(self.statistic), DistanceStatistic)
