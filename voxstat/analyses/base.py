"""What `fit` and `check` ask of an analysis."""

from abc import ABC, abstractmethod
from pathlib import Path

from voxstat.models.base import Model
from voxstat.results.outputs import Outputs
from voxstat.results.record import Run


class Analysis(ABC):
    """A study whose images have been read and checked, ready to be computed."""

    @property
    @abstractmethod
    def model(self) -> Model:
        """The model as it will be fitted, after any tuning."""

    @abstractmethod
    def describe(self) -> list[str]:
        """Its size and cost, in lines for `check`."""

    def check_disk(self, out: Path) -> None:  # noqa: B027  (most results are small)
        """Refuse to go on if the checkpoints or the results would not fit."""

    @abstractmethod
    def planned_files(self) -> list[str]:
        """Every file that `compute` may write."""

    @abstractmethod
    def compute(self, outputs: Outputs, run: Run, earlier: Path | None) -> None:
        """Write the results, and add what was found to `run`.

        `earlier` is a finished folder of the same run with fewer shuffles.
        """
