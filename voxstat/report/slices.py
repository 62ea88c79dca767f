"""Maps as rows of slices. The subject's left is always on the left."""

from dataclasses import dataclass
from typing import Any

import nibabel as nib
import numpy as np

from voxstat.arrays import Array
from voxstat.io.grid import transform
from voxstat.report import anatomy
from voxstat.report.blocks import Picture
from voxstat.report.figures import WIDE, new_figure, picture
from voxstat.report.source import Source
from voxstat.report.summary import Record, surviving

_AXIAL_SLICES = 3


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
        top = max(float(np.abs(z).max()), 4.0)
        return Overlay("z", z, source.mask, (-top, top), colormaps["PuOr_r"], test["peak_mm"])
    shown = source.survivors(test)
    top, signed = float(np.abs(z[shown]).max()), bool((z[shown] < 0).any())
    peaks = source.peaks.get(test["name"])
    centre = peaks[0]["mm"] if peaks else test["peak_mm"]
    return Overlay("z", z, shown, (-top * signed, top), _colours(signed), centre)


def map_overlay(
    source: Source, label: str, values: Array, mask: str = "mask", centre: list[float] | None = None
) -> Overlay:
    """Any map where it is not 0, by default centred on its largest value."""
    from matplotlib import colormaps

    shown = values != 0
    low, high = (values[shown].min(), values[shown].max()) if shown.any() else (0, 1)
    highest = (
        np.argwhere(values == values.max()) if shown.any() else np.argwhere(source.array(mask))
    )
    centre = centre or transform(source.image(mask).affine, highest[len(highest) // 2]).tolist()
    limits = (min(float(low), 0.0), float(high))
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

    figure = new_figure(WIDE, 2.3, facecolor="black", layout=None)
    x, y, z = np.ptp(anatomy.positions(grey), axis=0) + np.diag(grey.affine)[:3]
    widths = np.array([y if axis == "x" else x for axis, _ in planes])
    inches_per_mm = min(0.915 * WIDE / widths.sum(), 1.85 / max(y, z))
    widths *= inches_per_mm / WIDE
    edges = (0.925 - widths.sum()) / 2 + np.cumsum(widths) - widths
    for (axis, cut), left, width in zip(planes, edges, widths, strict=True):
        height = (y if axis == "z" else z) * inches_per_mm / 2.3
        display = plot_img(
            grey,
            cut_coords=[cut],
            display_mode=axis,
            axes=figure.add_axes((left, 0.5 - height / 2, width, height)),
            annotate=False,
            black_bg=True,
            colorbar=False,
            threshold=1e-6,
            **{"cmap": "gray", "vmin": 0, "vmax": 1},
        )
        if overlay.shown.any():
            display.add_overlay(coloured, threshold=0.5, cmap=overlay.colours, vmin=1, vmax=2)
        _label(figure, axis, cut, left, width)
    bar = figure.colorbar(
        ScalarMappable(Normalize(low, high), overlay.colours),
        cax=figure.add_axes((0.932, 0.14, 0.011, 0.66)),
    )
    bar.ax.tick_params(colors="white", labelsize=9)
    figure.text(0.955, 0.9, overlay.label, color="white", ha="center", va="center", size=9)
    return figure


def _heights(coloured: Any, grey: Any, taken: float) -> list[float]:
    heights = anatomy.positions(coloured)[:, 2]
    if len(np.unique(heights)) <= _AXIAL_SLICES:
        heights = anatomy.positions(grey)[:, 2]
    if len(others := heights[np.abs(heights - taken) > 0.01]):
        heights = others
        shares = np.linspace(0.12, 0.88, _AXIAL_SLICES)
        return np.unique(np.quantile(heights, shares, method="nearest")).tolist()
    return []


def _label(figure: Any, axis: str, cut: float, left: float, width: float) -> None:
    first, second = "PA" if axis == "x" else "LR"
    where = f"{axis} = {round(cut, 1) + 0.0:g}".replace("-", "−")
    for share, height, text in [(0.12, 0.94, first), (0.88, 0.94, second), (0.5, 0.05, where)]:
        figure.text(left + share * width, height, text, color="white", ha="center", va="center")
