"""The volumes of the three-plane viewer, packed for viewer.js.

nilearn's viewer resamples a map and reads values back from its colours. This one looks up each
pixel's voxel through the affine, so it shows the stored z and p on any grid.
"""

import base64
import gzip
from typing import Any

import numpy as np

from voxstat.arrays import Array
from voxstat.report import anatomy
from voxstat.report.slices import Overlay, map_overlay, z_overlay
from voxstat.report.source import Source
from voxstat.report.summary import Record, surviving


def viewer_data(source: Source) -> Record | None:
    layers = []
    for test in sorted(source.run["tests"], key=lambda test: not surviving(test)):
        overlay = z_overlay(source, test)
        layer = _layer(source, test["name"], test["label"], overlay, overlay.values.round(1))
        p = np.where(source.mask, source.corrected_p(test), 0)
        layers.append(layer | {"p": _volume(p, source.image("mask").affine, np.float32)})
    for name, mask, label in [] if layers else untested_maps(source):
        overlay = map_overlay(source, label, source.first_volume(name), mask)
        layers.append(_layer(source, name, name, overlay, overlay.values))
    greys = {}
    for mask in source.masks:
        grey = anatomy.grey_image(source, mask)
        greys[mask] = _volume(255 * np.asarray(grey.dataobj), grey.affine, np.uint8)
    return {"layers": layers, "greys": greys, "alpha": source.settings["alpha"]} if layers else None


def untested_maps(source: Source) -> list[tuple[str, str, str]]:
    """The maps that stand for a run without voxelwise tests: name, mask and label."""
    if region := source.run.get("region"):
        return [(f"weights-{side}_norm", f"mask-{side}", "weight") for side in region["sides"]]
    labels = {"cv-r2": "held-out R²", "r2": "R²", "correlation": "r"}
    return [(name, "mask", label) for name, label in labels.items() if source.has(name)]


def _layer(source: Source, name: str, title: str, overlay: Overlay, values: Array) -> Record:
    return {
        "name": name,
        "title": title,
        "label": overlay.label,
        "grey": overlay.mask,
        "centre": overlay.centre,
        "limits": overlay.limits,
        "colours": overlay.colours(np.linspace(0, 1, 128), bytes=True)[:, :3].tolist(),
        "values": _volume(values, source.image(overlay.mask).affine, np.float32),
    }


def _volume(values: Array, affine: Array, dtype: Any) -> Record:
    """The box around the values that are not 0, last axis fastest."""
    filled = np.argwhere(values) if values.any() else np.zeros((1, 3), int)
    start, stop = filled.min(0), filled.max(0) + 1
    box = np.ascontiguousarray(values[tuple(map(slice, start, stop))], dtype=dtype)
    moved = affine.copy()
    moved[:3, 3] += affine[:3, :3] @ start
    return {
        "shape": box.shape,
        "toWorld": moved[:3].tolist(),
        "toVoxel": np.linalg.inv(moved)[:3].tolist(),
        "bytesEach": box.itemsize,
        "gzip": base64.b64encode(gzip.compress(box.tobytes(), 6, mtime=0)).decode(),
    }
