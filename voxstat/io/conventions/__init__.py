"""Every image type, one line each. docs/reference/inputs.md says how each was checked."""

from voxstat.errors import InputError, suggest
from voxstat.io.conventions.base import ImageType
from voxstat.io.conventions.eigen import EigenTensor
from voxstat.io.conventions.mixtures import GaussianMixture
from voxstat.io.conventions.odfs import Odf, RootOdf, SampledOdf
from voxstat.io.conventions.plain import Direction, Scalar, Vector
from voxstat.io.conventions.tensors import CDT, LOWER, UPPER, DipyTensor, NrrdTensor, Tensor
from voxstat.io.conventions.warps import Jacobian, NiftyRegWarp, Warp
from voxstat.io.formats.base import Intent
from voxstat.manifolds.harmonics import Basis

_TYPES = [
    Tensor("tensor-fsl", frame="fsl", order=UPPER),
    Tensor("tensor-mrtrix"),
    Tensor("tensor-ants", frame="voxel", five_d=True, intent=Intent.SYMMETRIC_MATRIX, order=LOWER),
    Tensor(
        "tensor-dtitk",
        frame="voxel",
        five_d=True,
        intent=Intent.SYMMETRIC_MATRIX,
        order=LOWER,
        unit=1e-3,
    ),
    DipyTensor("tensor-dipy", frame="fsl", order=UPPER),
    Tensor("tensor-dipy-lower", frame="fsl", order=LOWER),
    Tensor("tensor-afni", frame="afni", five_d=True, order=LOWER),
    Tensor("tensor-tortoise", frame="voxel", unit=1e-6),
    EigenTensor("tensor-eigen", frame="fsl", order=UPPER),
    NrrdTensor("tensor-nrrd"),
    Odf("odf-mrtrix"),
    Odf("odf-mrtrix-legacy", basis=Basis("tournier07", legacy=True)),
    Odf("odf-dipy", frame="fsl", basis=Basis("descoteaux07", legacy=True)),
    Odf("odf-dipy-descoteaux", frame="fsl", basis=Basis("descoteaux07", legacy=False)),
    Odf("odf-dipy-tournier", frame="fsl"),
    Odf("odf-dipy-tournier-legacy", frame="fsl", basis=Basis("tournier07", legacy=True)),
    SampledOdf("odf-amplitudes"),
    SampledOdf("odf-amplitudes-fsl", frame="fsl"),
    RootOdf("odf-sqrt"),
    CDT,
    Jacobian("jacobian-fsl", frame="fsl"),
    Jacobian("jacobian-mrtrix"),
    Warp("warp-ants", frame="lps", five_d=True, intent=Intent.VECTOR, affine_type="ants"),
    Warp("warp-fsl", frame="fsl", intent=Intent.FNIRT_FIELD, affine_type="fsl"),
    Warp("warp-fsl-absolute", frame="fsl", absolute=True, affine_type="fsl"),
    Warp("warp-mrtrix", absolute=True, affine_type="mrtrix"),
    Warp("warp-mrtrix-displacement", affine_type="mrtrix"),
    Warp("warp-spm", five_d=True, intent=Intent.VECTOR, absolute=True),
    NiftyRegWarp("warp-niftyreg", five_d=True, intent=Intent.VECTOR, absolute=True),
    Scalar("scalar"),
    Vector("vector"),
    Direction("direction"),
    Direction("direction-fsl", frame="fsl"),
    GaussianMixture("mixture"),
]
TYPES: dict[str, ImageType] = {kind.name: kind for kind in _TYPES}


def image_type(name: str) -> ImageType:
    if name not in TYPES:
        raise InputError(f"Unknown image type '{name}'. {suggest(name, TYPES)}")
    return TYPES[name]
