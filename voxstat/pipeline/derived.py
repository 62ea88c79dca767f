"""Maps that say what a coefficient means in familiar terms."""

import numpy as np

from voxstat.arrays import Array, ratio, squared_norms
from voxstat.io.conventions.base import ImageType
from voxstat.io.conventions.tensors import TENSORS
from voxstat.io.results import SHARES
from voxstat.models.base import Map, Sample

_NUDGE = 1e-5
_NO_CHANGE = 1e-10  # a shorter step, such as a slope that a penalty zeroed, is all rounding


def derived_maps(
    kind: ImageType, maps: dict[str, Map], deviations: dict[str, float]
) -> dict[str, Map]:
    """For each coefficient: the rates of the type's scalars, and a tensor's kinds of change."""
    derived = {}
    for column, deviation in deviations.items():
        name = f"coef-{column}"
        if name not in maps:
            continue
        vector, base, length = maps[name].values, maps[name].at, maps[f"{name}_norm"].values
        assert base is not None
        step = ratio(_NUDGE * vector, length[:, None])
        for measure, function in kind.measures().items():
            rate = (function(base + step) - function(base - step)) * length / (2 * _NUDGE)
            derived[f"{name}_d{measure}"] = Map(rate, f"Change of {measure} per unit of {column}")
        if kind.space is TENSORS:
            for share, values in zip(SHARES, change_shares(base, deviation * vector), strict=True):
                derived[f"{name}_{share}"] = Map(
                    values, f"Share of the effect of {column} that changes {share}"
                )
    return derived


def change_shares(base: Array, change: Array) -> Array:
    """(3, V) shares of the squared distance from base to Exp(base, ±change).

    Size is the change of determinant, shape the rest of the change of the sorted eigenvalues, and
    orientation what no change of eigenvalues explains. A finite step keeps this stable at a round
    base, where any change is one of shape because there is no orientation to turn.
    Without a change, all three are 0.
    """
    frames = TENSORS.frames(base)
    step = TENSORS.components(frames, change[:, None])
    ends = TENSORS.shoot(frames, np.concatenate([step, -step], axis=1))
    spectra = [np.log(np.sort(np.abs(TENSORS.eigh(p)[0]), axis=-1)) for p in (ends, base[:, None])]
    gaps, total = spectra[0] - spectra[1], squared_norms(step[:, 0])
    size, eigenvalues = (gaps.sum(-1) ** 2 / 3).mean(1), squared_norms(gaps).mean(1)
    parts = np.maximum([size, eigenvalues - size, total - eigenvalues], 0)
    return ratio(parts, parts.sum(0)) * (total > _NO_CHANGE**2)


def background(kind: ImageType, sample: Sample, base: Array) -> Map:
    """The study's own anatomy, for the report to draw on."""
    measures = kind.measures()
    if "fa" in measures:
        mean = (measures["fa"](sample.points) * sample.present).sum(1) / sample.present.sum(1)
        return Map(mean, f"Mean FA of the {kind.stored_as.noun}")
    if "gfa" in measures:
        return Map(measures["gfa"](base), "Generalised FA at the covariates' means")
    if kind.family == "scalar":
        return Map(base[:, 0], "Fitted mean")
    return Map(sample.spread(), "Root mean square distance from the mean")
