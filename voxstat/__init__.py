"""Voxelwise statistics on diffusion tensors, ODFs and deformation tensors.

See docs/reference/api.md.
"""

import importlib
from typing import TYPE_CHECKING, Any

from voxstat.doubts.base import Refusal
from voxstat.errors import InputError, VoxstatWarning
from voxstat.version import __version__ as __version__

if TYPE_CHECKING:
    from voxstat import manifolds as manifolds
    from voxstat import mixtures as mixtures
    from voxstat import models as models
    from voxstat.api import fit
    from voxstat.result import Result

__all__ = ["InputError", "Refusal", "Result", "VoxstatWarning", "fit"]

# Loaded on first use, so that the command line starts at once.
_MODULES = {"fit": "voxstat.api", "Result": "voxstat.result"}
_PACKAGES = ("manifolds", "mixtures", "models")


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return getattr(importlib.import_module(_MODULES[name]), name)
    if name in _PACKAGES:
        return importlib.import_module(f"voxstat.{name}")
    raise AttributeError(f"module 'voxstat' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *_MODULES, *_PACKAGES})
