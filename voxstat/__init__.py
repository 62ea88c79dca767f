"""Voxelwise statistics on diffusion tensors, ODFs and deformation tensors.

See docs/reference/api.md.
"""

import lazy_loader

# The names in __init__.pyi are loaded on first use, so that the command line starts at once.
__getattr__, __dir__, _ = lazy_loader.attach_stub(__name__, __file__)

__all__ = ["InputError", "Refusal", "Result", "VoxstatWarning", "fit"]
