"""Peak errors on noisy crossing and curving phantoms, after section 7.6 of Kim's thesis.

The thesis gives neither its geometry nor its noise level, so three levels are shown.
"""

from dataclasses import dataclass

import numpy as np
from dipy.core.sphere import HemiSphere
from dipy.data import default_sphere
from dipy.direction import peak_directions

from voxstat.manifolds.filtering import VoxelSet
from voxstat.mixtures import Mixture, reduce
from voxstat.mixtures.field import MixtureField
from voxstat.mixtures.reduction import pooled

SIDE, FWHM = 16, 2.0  # in voxels
ALONG, ACROSS = 1.7e-3, 0.3e-3  # diffusivities
NOISY_COMPONENTS = 10
DEGREES_OF_FREEDOM = (3, 5, 10)  # of the Wishart noise; 3 is the fewest that gives tensors
METHODS = (
    "noisy",
    "reduced to 2",
    "Gaussian",
    "edge-preserving",
    "edge-preserving, propagator-soft",
    "edge-preserving, cross-entropy",
    "plain ℓ2 average",
    "plain ℓ2 average, ODF peaks",
)
SPHERE = HemiSphere(xyz=default_sphere.subdivide(n=2).vertices)


@dataclass(frozen=True)
class Phantom:
    """Voxels with one fibre have it in both slots."""

    voxels: VoxelSet
    fibres: np.ndarray  # (v, 2, 3)
    crossing: np.ndarray  # (v,)


def phantom(name):
    """A straight bundle, and across it another ("crossing") or a ring ("curving")."""
    coordinates = np.indices((SIDE, SIDE, 1)).reshape(3, -1).T
    x, y, z = (coordinates - [(SIDE - 1) / 2, (SIDE - 1) / 2, 0]).T
    straight, in_straight = np.tile([1.0, 0, 0], (len(x), 1)), np.abs(y) < 3
    if name == "crossing":
        other, in_other = straight[:, [1, 0, 2]], np.abs(x) < 3
    else:
        radius = np.hypot(x, y)
        other, in_other = np.column_stack([-y, x, z]) / radius[:, None], np.abs(radius - 6) < 2
    first = np.where(in_straight[:, None], straight, other)
    second = np.where(in_other[:, None], other, straight)
    inside = in_straight | in_other
    return Phantom(
        VoxelSet(coordinates[inside]),
        np.stack([first, second], axis=1)[inside],
        (in_straight & in_other)[inside],
    )


def with_noise(truth, freedom, rng):
    """Five Wishart draws around each slot's tensor, which share its weight of ½ at random."""
    fibres = np.repeat(truth.fibres, NOISY_COMPONENTS // 2, axis=1)
    tensors = ACROSS * np.eye(3) + (ALONG - ACROSS) * fibres[..., None] * fibres[..., None, :]
    draws = np.linalg.cholesky(tensors) @ rng.standard_normal((*fibres.shape, freedom))
    weights = rng.dirichlet(np.ones(NOISY_COMPONENTS // 2), (len(fibres), 2)) / 2
    return Mixture(weights.reshape(len(fibres), -1), 0 * fibres, draws @ draws.mT / freedom)


def heaviest_axes(mixtures):
    """(v, 2, 3) principal directions of the two heaviest components."""
    order = np.argsort(-mixtures.weights, axis=1)[:, :2]
    return np.linalg.eigh(mixtures.covariances[np.arange(len(order))[:, None], order])[1][..., -1]


def odf_peaks(mixtures):
    """(v, 2, 3) highest maxima of the ODF, which do not depend on how it is split up."""
    products = (SPHERE.vertices[:, :, None] * SPHERE.vertices[:, None]).reshape(-1, 9)
    peaks = []
    for weights, tensors in zip(mixtures.weights, mixtures.covariances, strict=True):
        heights = weights / np.sqrt(np.linalg.det(tensors))
        odf = heights @ (np.linalg.inv(tensors).reshape(-1, 9) @ products.T) ** -1.5
        found = peak_directions(odf, SPHERE, relative_peak_threshold=0, min_separation_angle=25)[0]
        peaks.append(found[[0, min(1, len(found) - 1)]])
    return np.array(peaks)


def peak_errors(truth, axes):
    """Eq. 7.65 in degrees: the sum over a voxel's true fibres, under the best pairing."""
    angles = np.degrees(np.arccos(np.minimum(np.abs(truth.fibres @ axes.mT), 1)))
    paired = np.minimum(angles[:, 0, 0] + angles[:, 1, 1], angles[:, 0, 1] + angles[:, 1, 0])
    return np.where(truth.crossing, paired, angles[:, 0, 0])


def estimate(truth, noisy, method):
    """The (v, 2, 3) fibres that one of METHODS finds."""
    if method in ("noisy", "reduced to 2"):
        return heaviest_axes(noisy if method == "noisy" else reduce(noisy, 2))
    kernel, _, variant = method.partition(", ")
    field, plain = MixtureField(noisy, 2, variant or None), kernel == "plain ℓ2 average"
    edge_scale = None if kernel == "Gaussian" else truth.voxels.typical_distance(field)
    axes = odf_peaks if variant == "ODF peaks" else heaviest_axes
    means = (
        pooled(noisy[around.rows], around.weights) if plain else field.means(around)
        for around in truth.voxels.gaussian(field, np.ones(3), FWHM, edge_scale)
    )
    return np.concatenate([axes(part) for part in means])


def errors(name, freedom, repeats, methods=METHODS):
    """Each method's (repeats, v) peak errors."""
    truth, rng = phantom(name), np.random.default_rng(0)
    fields = [with_noise(truth, freedom, rng) for _ in range(repeats)]
    return {
        method: np.array([peak_errors(truth, estimate(truth, noisy, method)) for noisy in fields])
        for method in methods
    }
