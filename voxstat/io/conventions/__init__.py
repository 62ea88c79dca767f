"""Every image type, one line each. docs/inputs.md says how each convention was checked."""

from voxstat.errors import InputError, suggest
from voxstat.io.conventions.base import ImageType
from voxstat.io.conventions.odfs import Odf, RootOdf, SampledOdf
from voxstat.io.conventions.plain import Direction, GaussianMixture, Scalar, Vector
from voxstat.io.conventions.tensors import CDT, LOWER, UPPER, DipyTensor, Tensor
from voxstat.io.conventions.warps import Jacobian, Warp

_TYPES = [
    Tensor("tensor-fsl", "fsl", order=UPPER),
    Tensor("tensor-mrtrix"),
    Tensor("tensor-ants", "voxel", five_d=True, intent=1005, order=LOWER),
    Tensor("tensor-dtitk", "voxel", True, 1005, frame_confirmed=False, order=LOWER, unit=1e-3),
    DipyTensor("tensor-dipy", "fsl", order=UPPER),
    Tensor("tensor-dipy-lower", "fsl", order=LOWER),
    Tensor("tensor-afni", "voxel", five_d=True, frame_confirmed=False, order=LOWER),
    Tensor("tensor-tortoise", "voxel", frame_confirmed=False, unit=1e-6),
    Odf("odf-mrtrix"),
    Odf("odf-mrtrix-legacy", basis=("tournier07", True)),
    Odf("odf-dipy", "fsl", basis=("descoteaux07", True)),
    Odf("odf-dipy-descoteaux", "fsl", basis=("descoteaux07", False)),
    Odf("odf-dipy-tournier", "fsl"),
    Odf("odf-dipy-tournier-legacy", "fsl", basis=("tournier07", True)),
    SampledOdf("odf-amplitudes"),
    SampledOdf("odf-amplitudes-fsl", "fsl"),
    RootOdf("odf-sqrt"),
    CDT,
    Jacobian("jacobian-fsl", "fsl"),
    Jacobian("jacobian-mrtrix"),
    Warp("warp-ants", "lps", five_d=True, intent=1007),
    Warp("warp-fsl", "fsl", intent=2006),
    Warp("warp-fsl-absolute", "fsl", absolute=True),
    Warp("warp-mrtrix", absolute=True),
    Warp("warp-mrtrix-displacement"),
    Warp("warp-spm", five_d=True, intent=1007, absolute=True),
    Scalar("scalar"),
    Vector("vector"),
    Direction("direction"),
    Direction("direction-fsl", "fsl"),
    GaussianMixture("mixture"),
]
TYPES: dict[str, ImageType] = {kind.name: kind for kind in _TYPES}


def image_type(name: str) -> ImageType:
    if name not in TYPES:
        raise InputError(f"Unknown image type '{name}'. {suggest(name, TYPES)}")
    return TYPES[name]
