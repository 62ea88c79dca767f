"""DataFrames and nibabel images, turned into the table and files that the pipeline reads."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import nibabel as nib
from nibabel.spatialimages import SpatialImage

from voxstat.errors import InputError
from voxstat.io.table import Table, from_frame


class Stash:
    """Saves images in a temporary folder. Equal images give equal files, so runs can resume."""

    def __init__(self, folder: Path) -> None:
        self.folder, self._paths = folder, dict[int, tuple[str, Any]]()

    def path(self, value: Any) -> Any:
        if not isinstance(value, SpatialImage):
            return value
        if id(value) not in self._paths:
            path = self.folder / f"in-memory-{len(self._paths) + 1}.nii"
            image = (
                value if isinstance(value, nib.Nifti1Image) else nib.Nifti1Image.from_image(value)
            )
            path.write_bytes(image.to_bytes())
            self._paths[id(value)] = str(path), value
        return self._paths[id(value)][0]

    def option(self, name: str, value: Any) -> Any:
        if isinstance(value, Mapping):
            return {key: self.option(name, entry) for key, entry in value.items()}
        images = isinstance(value, list | tuple) and any(isinstance(x, SpatialImage) for x in value)
        if images:
            raise InputError(
                f"Put a list of images in a column of the table, or give {name}= one stacked image."
            )
        return self.path(value)

    def table(self, table: Any) -> Table | Path | None:
        if table is None or isinstance(table, str | Path):
            return None if table is None else Path(table)
        if not hasattr(table, "columns"):
            raise InputError(
                f"The table must be a path or a pandas DataFrame, not {type(table).__name__}."
            )
        frame = table.copy()
        for name in frame.columns[frame.dtypes == "object"]:
            frame[name] = [self.path(value) for value in frame[name]]
        return from_frame(frame)
