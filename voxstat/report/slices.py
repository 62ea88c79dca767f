"""Maps as rows of slices. The subject's left is always on the left."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from voxstat.arrays import Array
from voxstat.report import anatomy
from voxstat.report.elements import Picture
from voxstat.report.figures import DOTS_PER_INCH, WIDE, new_figure, picture
from voxstat.report.formatting import millimetres, number
from voxstat.report.overlays import Overlay, map_overlay, thickened
from voxstat.report.profiles import profile_figure
from voxstat.report.reported_result import ReportedResult
from voxstat.report.sampling import Volume

_AXIAL_SLICES = 4
_LEAST_VIEW = 0.6  # of the grid, so that a small region is seen where it lies
_MARGIN = 1.06  # the field of view over the extent of what is drawn
_SPREAD = (0.1, 0.9)  # the quantiles of the overlay's heights between which slices are cut
# In inches. The colour bar is on the right of the slices.
_SLICES_WIDTH = 10.0
_MOST_SLICE_HEIGHT = 2.2
_LEAST_SLICE_HEIGHT = 1.2
_TEXT_HEIGHT = 0.24
_BAR_WIDTH = 0.12
_SHADING = 0.6  # how much of a colour's brightness follows the anatomy under it


@dataclass(frozen=True, eq=False)
class _Plane:
    axis: int
    mm: float
    points: Array  # (rows, columns, 3): where each pixel lies


def map_picture(result: ReportedResult, name: str, label: str) -> Picture:
    overlay = map_overlay(result, label, result.first_volume(name))
    return slices(result, overlay, f"{result.meaning(name)} ({name}).", name)


def slices(result: ReportedResult, overlay: Overlay, caption: str, name: str = "map") -> Picture:
    is_profile = result.is_line(overlay.mask)
    if overlay.outlined is not None and overlay.outlined.any():
        caption += f" Significant voxels are {'shaded' if is_profile else 'outlined'}."
    if result.is_skeleton:
        caption += " The skeleton is thickened by a voxel."
    return picture(map_figure(result, overlay), caption, name, is_photo=not is_profile)


def map_figure(result: ReportedResult, overlay: Overlay) -> Any:
    draw = profile_figure if result.is_line(overlay.mask) else slice_figure
    return draw(result, overlay)


def slice_figure(result: ReportedResult, overlay: Overlay) -> Any:
    """A sagittal and a coronal slice through the overlay's centre, then axial ones upwards."""
    if result.is_skeleton:
        overlay = thickened(overlay, result.mask)
    grey = overlay.grey or anatomy.grey_image(result, overlay.mask)
    shown = Volume(overlay.shown, result.volume(overlay.mask).affine)
    planes = _planes(grey, shown, overlay.centre)
    pixels = _painted(np.hstack([plane.points for plane in planes]), grey, shown, overlay)

    height, width = np.array(pixels.shape[:2]) / DOTS_PER_INCH
    whole_height = max(height, _LEAST_SLICE_HEIGHT) + 2 * _TEXT_HEIGHT
    figure = new_figure(WIDE, whole_height, facecolor="black", layout=None)
    left = (_SLICES_WIDTH - width) / 2 / WIDE
    share = height / whole_height
    axes = figure.add_axes((left, (1 - share) / 2, width / WIDE, share))
    axes.imshow(pixels, interpolation="none", aspect="auto")
    axes.set_axis_off()
    for plane in planes:
        plane_width = plane.points.shape[1] / DOTS_PER_INCH / WIDE
        _label(figure, plane, left, plane_width)
        left += plane_width
    if overlay.label:
        _add_colour_bar(figure, overlay)
    return figure


def _planes(grey: Volume, shown: Volume, centre: list[float]) -> list[_Plane]:
    anatomy_points, shown_points = grey.positions(), shown.positions()
    points = np.concatenate([anatomy_points, shown_points])
    low, high = points.min(0), points.max(0)
    grid_sizes = np.abs(shown.affine[:3, :3]) @ shown.values.shape
    sizes = np.maximum(_MARGIN * (high - low + shown.zooms), _LEAST_VIEW * grid_sizes)
    heights = _heights(shown_points[:, 2], anatomy_points[:, 2], centre[2], shown.zooms[2])
    cuts = [(0, centre[0]), (1, centre[1]), *((2, height) for height in heights)]
    # A sagittal slice has y across it, and the others x.
    across_all = sizes[1] + sizes[0] * (len(cuts) - 1)
    step = max(across_all / _SLICES_WIDTH, sizes[1:].max() / _MOST_SLICE_HEIGHT) / DOTS_PER_INCH

    def offsets(size: float) -> Array:
        count = max(int(size / step), 1)
        return step * (np.arange(count) - (count - 1) / 2)

    rows = offsets(sizes[1:].max())[::-1]
    planes = []
    for axis, mm in cuts:
        across, up = np.delete(np.arange(3), axis)
        columns = offsets(sizes[across])
        places = np.tile((low + high) / 2, (len(rows), len(columns), 1))
        places[..., axis] = mm
        places[..., across] += columns
        places[..., up] += rows[:, None]
        planes.append(_Plane(axis, mm, places))
    return planes


def _heights(of_overlay: Array, of_anatomy: Array, centre: float, spacing: float) -> list[float]:
    """Rising, across the overlay, or if it is empty, the anatomy. One is through the centre."""
    low, high = np.quantile(of_overlay if len(of_overlay) else of_anatomy, _SPREAD)
    steps = np.rint((np.linspace(low, high, _AXIAL_SLICES) - centre) / spacing)
    steps[np.abs(steps).argmin()] = 0
    return (centre + spacing * np.unique(steps)).tolist()


def _painted(points: Array, grey: Volume, shown: Volume, overlay: Overlay) -> Array:
    """RGB bytes. Weak values are nearly clear, and strong ones still take the anatomy's shading."""
    numbers = np.arange(1, shown.values.size + 1, dtype=np.int32).reshape(shown.values.shape)
    voxels = Volume(numbers, shown.affine).at(points)

    def at_pixels(values: Array) -> Array:
        return np.append(values.dtype.type(0), values)[voxels]

    brightness = grey.at(points, smooth=True)
    pixels = np.repeat(brightness[..., None], 3, axis=-1)
    coloured = at_pixels(overlay.shown)
    colours = overlay.rgba(at_pixels(overlay.values)[coloured])
    under = brightness[coloured, None]
    shaded = colours[:, :3] * np.minimum(1 - _SHADING + under, 1)
    pixels[coloured] = under + colours[:, 3:] * (shaded - under)
    if overlay.outlined is not None:
        inside = at_pixels(overlay.outlined)
        # The line lies outside the voxels, so that it hides none of a small cluster.
        beside = [np.roll(inside, step, axis) for step in (-1, 1) for axis in (0, 1)]
        pixels[np.any(beside, axis=0) & ~inside] = 1
    return np.rint(255 * pixels).astype(np.uint8)


def _add_colour_bar(figure: Any, overlay: Overlay) -> None:
    """As the colours look on middle grey."""
    low, high = overlay.limits
    margin = _TEXT_HEIGHT / figure.get_figheight()
    axes = figure.add_axes((_SLICES_WIDTH / WIDE, margin, _BAR_WIDTH / WIDE, 1 - 2 * margin))
    colours = overlay.rgba(np.linspace(high, low, 128))
    blended = 0.5 + colours[:, 3:] * (colours[:, :3] - 0.5)
    axes.imshow(blended[:, None], interpolation="none", aspect="auto", extent=(0, 1, low, high))
    axes.set_axis_off()
    for value in {low, 0.0, high}:
        axes.text(1.4, value, number(value, "z.2g"), color="white", va="center", size=9)
    figure.text(0.995, 0.5, overlay.label, color="white", rotation=90, va="center", ha="right")


def _label(figure: Any, plane: _Plane, left: float, width: float) -> None:
    first, second = "PA" if plane.axis == 0 else "LR"
    where = f"{'xyz'[plane.axis]} = {millimetres(plane.mm)}"
    edge = 0.6 * _TEXT_HEIGHT / figure.get_figheight()
    for across, up, text in [(0.16, 1 - edge, first), (0.84, 1 - edge, second), (0.5, edge, where)]:
        figure.text(left + across * width, up, text, color="white", ha="center", va="center")
