"""The arguments of the commands that make one image of another."""

from dataclasses import dataclass
from pathlib import Path

from voxstat.declarations import values_by_name
from voxstat.errors import InputError
from voxstat.manifolds.harmonics import MOST_ORDER
from voxstat.options.groups import EIG_FLOOR


@dataclass(frozen=True, kw_only=True)
class ImageRequest:
    """What `convert`, `smooth` and `resample` all take."""

    image: Path
    out: Path
    axes: tuple[str, ...] = ()
    mask: Path | None = None
    eig_floor: float | None = None
    directions: Path | None = None
    odf_order: int | None = None
    components: int | None = None
    method: str | None = None
    overwrite: bool = False

    @property
    def inputs(self) -> list[Path]:
        """Every file that is named, but the output."""
        named = [value for name, value in vars(self).items() if name != "out"]
        return [value for value in named if isinstance(value, Path)]

    def gives(self, option: str) -> bool:
        """Whether the user set this option, be it to zero."""
        value = getattr(self, option)
        return value is not None and value is not False

    def axes_by_image(self, *names: str) -> dict[str, str]:
        """The entries of --axes. One without a name is of the first."""
        return values_by_name(self.axes, "--axes", list(names), "this command")

    def check_ranges(self) -> None:
        low, high = EIG_FLOOR.low, EIG_FLOOR.high
        if self.eig_floor is not None and not low <= self.eig_floor <= high:
            raise InputError(
                f"--eig-floor {self.eig_floor:g} must be between {low:g} and {high:g}."
            )
        if self.odf_order is not None and self.odf_order not in range(2, MOST_ORDER + 1, 2):
            raise InputError(f"--odf-order must be an even number from 2 to {MOST_ORDER}.")
