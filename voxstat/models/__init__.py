"""The models on plain arrays. See docs/reference/api.md."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from voxstat.models.on_arrays import ModelFit, extrinsic_mean, extrinsic_median, fit, median
    from voxstat.models.regression.cutoffs import robust_constants

__all__ = ["ModelFit", "extrinsic_mean", "extrinsic_median", "fit", "median", "robust_constants"]


def __getattr__(name: str) -> Any:
    # Loaded on first use, so that the command line can list the models without NumPy.
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    module = "regression.cutoffs" if name == "robust_constants" else "on_arrays"
    return getattr(importlib.import_module(f"{__name__}.{module}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
