"""A result folder as the report reads it."""

import functools
from pathlib import Path
from typing import Any

import numpy as np

from voxstat.arrays import Array
from voxstat.io.files import read_json
from voxstat.io.images import OUTPUT_SUFFIX
from voxstat.report.sampling import Volume
from voxstat.results.record import Json, TestRecord
from voxstat.results.stored import PEAKS_FILE, StoredResult

_COARSEST_SKELETON_MM = 1.5
_NARROWEST_SKELETON = 20  # voxels
_THICK_FRACTION = 0.05


class ReportedResult(StoredResult):
    """What sections and panels draw from."""

    def __init__(self, folder: Path) -> None:
        super().__init__(folder)
        self.settings = self.record.settings
        self.alpha = self.record.alpha
        self.background: Volume | None = None  # the user's image, once the page has read it
        self._images: dict[str, Any] = {}

    def image(self, name: str) -> Any:
        """Several figures draw from one map, which is read once. Stacks are too large to keep."""
        image = self._images[name] if name in self._images else super().image(name)
        if image.ndim == 3:
            self._images[name] = image
        return image

    def volume(self, name: str) -> Volume:
        return Volume(self.array(name), self.image(name).affine)

    def is_line(self, mask: str) -> bool:
        """Whether a mask's voxels lie in one row, as the points of a tract profile do."""
        inside = self.array(mask) > 0
        extents = [inside.any(axis=others).sum() for others in ((1, 2), (0, 2), (0, 1))]
        return sum(extent > 1 for extent in extents) == 1

    def has(self, name: str, suffix: str = OUTPUT_SUFFIX) -> bool:
        return name + suffix in self.record.outputs

    def meaning(self, name: str) -> str:
        return str(self.record.outputs[f"{name}{OUTPUT_SUFFIX}"])

    @property
    def region_images(self) -> list[str]:
        """The names of the two images, if the run relates a region of each."""
        return list(self.record.region.sides) if self.record.region else []

    @property
    def mask_names(self) -> list[str]:
        """One, or one for each region."""
        return [f"mask-{image}" for image in self.region_images] or ["mask"]

    @functools.cached_property
    def mask(self) -> Array:
        return self.array("mask") > 0

    @functools.cached_property
    def is_skeleton(self) -> bool:
        """By the TFCE preset, or as a wide mask of fine voxels that is hardly anywhere thick."""
        from scipy import ndimage

        if self.region_images:
            return False
        if self.settings.correction.tfce_preset == "skeleton":
            return True
        is_fine = max(self.image("mask").header.get_zooms()) <= _COARSEST_SKELETON_MM
        if not is_fine or np.ptp(np.argwhere(self.mask), axis=0).min() < _NARROWEST_SKELETON:
            return False
        return bool(ndimage.binary_erosion(self.mask).sum() < _THICK_FRACTION * self.mask.sum())

    @functools.cached_property
    def peaks(self) -> dict[str, list[Json]]:
        """By test, the highest first. A run without tests has its best voxel under ""."""
        if not self.has(PEAKS_FILE, suffix=""):
            return {}
        return read_json(self.path(PEAKS_FILE))["peaks"]

    def top_peaks(self) -> list[tuple[str, Json]]:
        """Each test's highest peak, if it is a new place, with words that say how it was chosen."""
        tests = {test.name: test for test in self.record.tests}
        by_place: dict[tuple[float, ...], tuple[str, Json]] = {}
        for name, peaks in self.peaks.items():
            if not peaks:
                continue
            reason = "the voxel of highest R²"
            if test := tests.get(name):
                reason = f"the peak of {test.label}"
                if self.p_at(test, peaks[0]["mm"]) > self.alpha:
                    reason += ", which is not significant"
            by_place.setdefault(tuple(peaks[0]["mm"]), (reason, peaks[0]))
        return list(by_place.values())

    def untested_maps(self) -> list[tuple[str, str, str]]:
        """The maps that stand for a run without voxelwise tests: name, mask and label."""
        if self.record.tests:
            return []
        if self.record.prediction and self.region_images:
            return [("cv-partial-r2", self.mask_names[0], "partial R²")]
        if images := self.region_images:
            return [(f"weights-{image}_norm", f"mask-{image}", "weight") for image in images]
        labels = {"cv-r2": "held-out R²", "r2": "R²", "correlation": "r"}
        return [(name, "mask", label) for name, label in labels.items() if self.has(name)]

    def corrected_p(self, test: TestRecord) -> Array:
        return self.array(f"test-{test.name}_p-{test.correction}")

    def p_at(self, test: TestRecord, mm: list[float]) -> float:
        p = Volume(self.corrected_p(test), self.image("mask").affine)
        return float(p.at(np.array([mm]))[0])

    def survivors(self, test: TestRecord) -> Array:
        # In double precision, as when the run counted them.
        return self.corrected_p(test).astype(float) <= self.alpha

    def first_volume(self, name: str) -> Array:
        values = self.array(name)
        return values[..., 0] if values.ndim == 4 else values
