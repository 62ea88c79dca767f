"""Maps as rows of slices. The subject's left is always on the left."""

from dataclasses import dataclass
from typing import Any

import nibabel as nib
import numpy as np

from voxstat.arrays import Array, norms
from voxstat.io.grid import transform
from voxstat.report import anatomy
from voxstat.report.blocks import Picture
from voxstat.report.figures import WIDE, new_figure, picture
from voxstat.report.source import Source
from voxstat.report.summary import Record, millimetres, surviving

_AXIAL_SLICES = 3
_HEIGHT = 2.3  # inches
_LEAST_VIEW = 0.6  # of the grid, so that a small region is seen where it lies


@dataclass(frozen=True, eq=False)
class Overlay:
    """A map, where it is shown, and its colours."""

    label: str
    values: Array
    shown: Array
    limits: tuple[float, float]
    colours: Any  # a matplotlib colormap
    centre: list[float]  # in mm
    mask: str = "mask"  # the name of the mask that has its grid


def _colours(signed: bool) -> Any:
    """Bright at both ends, so that every value stands out on grey."""
    from matplotlib.colors import LinearSegmentedColormap

    warm, cool = ["#c2181b", "#ff7f00", "#ffff70"], ["#9cffff", "#1e9bff", "#2440d0"]
    if not signed:
        return LinearSegmentedColormap.from_list("warm", warm)
    stops = zip([0, 0.25, 0.499, 0.501, 0.75, 1], cool + warm, strict=True)
    return LinearSegmentedColormap.from_list("cool-warm", list(stops))


def z_overlay(source: Source, test: Record) -> Overlay:
    """z where it survives correction; if nowhere, all of it, in other colours."""
    from matplotlib import colormaps

    z = source.array(f"test-{test['name']}_z")
    if not surviving(test):
        top, middle = max(float(np.abs(z).max()), 4.0), _middle(source, source.mask, "mask")
        return Overlay("z", z, source.mask, (-top, top), colormaps["PuOr_r"], middle)
    shown = source.survivors(test)
    top, signed = float(np.abs(z[shown]).max()), bool((z[shown] < 0).any())
    limits = (-top if signed else 0.0, top)
    return Overlay("z", z, shown, limits, _colours(signed), _peak(source, test))


def rate_overlay(source: Source, test: Record, name: str, label: str) -> Overlay:
    """A signed map in the voxels that survive."""
    from matplotlib import colormaps

    values, shown = source.array(name), source.survivors(test)
    top = float(np.percentile(np.abs(values[shown]), 99)) or 1.0
    return Overlay(label, values, shown, (-top, top), colormaps["RdYlBu_r"], _peak(source, test))


def _peak(source: Source, test: Record) -> list[float]:
    clusters = source.table(f"test-{test['name']}_clusters")
    return [float(clusters[axis][clusters["peak_z"].abs().idxmax()]) for axis in "xyz"]


def _middle(source: Source, chosen: Array, mask: str) -> list[float]:
    """The chosen voxel that is nearest to their centre, in mm."""
    points = transform(source.image(mask).affine, np.argwhere(chosen))
    return points[norms(points - points.mean(0)).argmin()].tolist()


def map_overlay(
    source: Source, label: str, values: Array, mask: str = "mask", centre: list[float] | None = None
) -> Overlay:
    """Any map where it is not 0, by default centred on its largest value."""
    from matplotlib import colormaps

    shown = values != 0
    low, high = (values[shown].min(), values[shown].max()) if shown.any() else (0, 1)
    centre = centre or _middle(source, values == high if shown.any() else source.array(mask), mask)
    limits = (min(float(low), 0.0), max(float(high), 0.0))
    return Overlay(label, values, shown, limits, colormaps["viridis"], centre, mask)


def map_picture(source: Source, name: str, label: str) -> Picture:
    overlay = map_overlay(source, label, source.first_volume(name))
    return slices(source, overlay, f"{source.meaning(name)} ({name}).")


def slices(source: Source, overlay: Overlay, caption: str) -> Picture:
    return picture(slice_figure(source, overlay), caption)


def slice_figure(source: Source, overlay: Overlay) -> Any:
    """Three planes through the overlay's centre, then axial slices across what it shows."""
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import Normalize
    from nilearn.plotting import plot_img

    affine, (low, high) = source.image(overlay.mask).affine, overlay.limits
    grey = anatomy.upright(anatomy.grey_image(source, overlay.mask))
    # nilearn hides zeros, so what is shown is moved to the range from 1 to 2.
    scaled = overlay.shown * (1 + np.clip((overlay.values - low) / (high - low), 0, 1))
    coloured = anatomy.upright(nib.Nifti1Image(scaled.astype(np.float32), affine))
    planes = [*zip("xyz", overlay.centre, strict=True)]
    planes += [("z", height) for height in _heights(coloured, grey, overlay.centre[2])]

    figure = new_figure(WIDE, _HEIGHT, facecolor="black", layout=None)
    view = _field_of_view(grey, coloured)
    sizes = view[:, 1] - view[:, 0]
    widths = np.array([sizes[int(axis == "x")] for axis, _ in planes])
    inches_per_mm = min(0.91 * WIDE / widths.sum(), 0.8 * _HEIGHT / sizes[1:].max())
    widths *= inches_per_mm / WIDE
    edges = (0.92 - widths.sum()) / 2 + np.cumsum(widths) - widths
    for (axis, cut), left, width in zip(planes, edges, widths, strict=True):
        across, up = np.delete(view, "xyz".index(axis), axis=0)
        height = np.ptp(up) * inches_per_mm / _HEIGHT
        display = plot_img(
            grey,
            cut_coords=[cut],
            display_mode=axis,
            axes=figure.add_axes((left, 0.5 - height / 2, width, height)),
            annotate=False,
            black_bg=True,
            colorbar=False,
            cmap="gray",
            vmin=0,
            vmax=1,
        )
        if overlay.shown.any():
            display.add_overlay(coloured, threshold=0.5, cmap=overlay.colours, vmin=1, vmax=2)
        for pane in display.axes.values():
            pane.ax.set(xlim=across, ylim=up)
        _label(figure, axis, cut, left, width)
    if overlay.label:
        scale = ScalarMappable(Normalize(low, high), overlay.colours)
        bar = figure.colorbar(scale, cax=figure.add_axes((0.922, 0.12, 0.011, 0.66)), format="%.2g")
        bar.ax.tick_params(colors="white", labelsize=9)
        figure.text(0.955, 0.9, overlay.label, color="white", ha="center", va="center", size=9)
    return figure


def _field_of_view(grey: Any, coloured: Any) -> Array:
    """(3, 2) limits in mm, with a margin."""
    points = np.concatenate([anatomy.positions(grey), anatomy.positions(coloured)])
    zooms = np.diag(coloured.affine)[:3]
    sizes = np.maximum(
        1.06 * (np.ptp(points, axis=0) + zooms), _LEAST_VIEW * zooms * coloured.shape
    )
    return (points.min(0) + points.max(0))[:, None] / 2 + sizes[:, None] * [-0.5, 0.5]


def _heights(coloured: Any, grey: Any, taken: float) -> list[float]:
    heights = anatomy.positions(coloured)[:, 2]
    if len(np.unique(heights)) <= _AXIAL_SLICES:
        heights = anatomy.positions(grey)[:, 2]
    others, shares = heights[np.abs(heights - taken) > 0.01], np.linspace(0.12, 0.88, _AXIAL_SLICES)
    return np.unique(np.quantile(others, shares, method="nearest")).tolist() if len(others) else []


def _label(figure: Any, axis: str, cut: float, left: float, width: float) -> None:
    first, second = "PA" if axis == "x" else "LR"
    where = f"{axis} = {millimetres(cut)}"
    for share, height, text in [(0.16, 0.94, first), (0.84, 0.94, second), (0.5, 0.05, where)]:
        figure.text(left + share * width, height, text, color="white", ha="center", va="center")
