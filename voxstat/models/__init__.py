"""The models on plain arrays. See docs/reference/api.md."""

import lazy_loader

# The names in __init__.pyi are loaded on first use, so that listing the models needs no NumPy.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
