from .on_arrays import ModelFit, extrinsic_mean, extrinsic_median, fit, median
from .regression.cutoffs import robust_constants

__all__ = ["ModelFit", "extrinsic_mean", "extrinsic_median", "fit", "median", "robust_constants"]
