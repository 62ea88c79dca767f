"""ITK's linear transforms as matrices, in its own coordinates."""

import re

import numpy as np

from voxstat.arrays import Array

_TYPE = re.compile(r"(\w+)_(?:double|float)_3_3")
_MATRICES = ("AffineTransform", "MatrixOffsetTransformBase", "Rigid3DTransform")
_VERSORS = ("VersorRigid3DTransform", "Similarity3DTransform")
LINEAR_TRANSFORMS = (*_MATRICES, *_VERSORS, "Euler3DTransform", "TranslationTransform")


def plain_name(name: str) -> str:
    """Of a 3D transform, without its precision."""
    return parts[1] if (parts := _TYPE.fullmatch(name)) else name


def linear_transform(name: str, parameters: Array, fixed: Array) -> Array:
    """4×4. Parameters that do not suit the name raise a ValueError."""
    from scipy.spatial.transform import Rotation

    name = plain_name(name)
    if name == "TranslationTransform":
        return about_centre(np.eye(3), parameters.reshape(3), np.zeros(3))
    if name in _MATRICES:
        rows = parameters.reshape(4, 3)
        linear, translation = rows[:3], rows[3]
    elif name == "Euler3DTransform":
        (x, y, z), translation = parameters.reshape(2, 3)
        # A fourth fixed parameter chooses the order of the turns.
        order, angles = ("ZYX", [z, y, x]) if fixed[3:].any() else ("ZXY", [z, x, y])
        linear = Rotation.from_euler(order, angles).as_matrix()
    elif name in _VERSORS:
        versor, translation = parameters[:6].reshape(2, 3)
        quaternion = [*versor, np.sqrt(max(1 - versor @ versor, 0))]
        linear = Rotation.from_quat(quaternion).as_matrix() * parameters[6:].prod()
    else:
        raise ValueError(f"{name} is not linear")
    return about_centre(linear, translation, fixed[:3].reshape(3))


def about_centre(linear: Array, translation: Array, centre: Array) -> Array:
    """ITK's affine x ↦ M(x − c) + c + t, as a 4×4 matrix."""
    matrix = np.eye(4)
    matrix[:3, :3] = linear
    matrix[:3, 3] = translation + centre - linear @ centre
    return matrix
