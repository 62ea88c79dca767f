"""Mixtures of K Gaussians, and averages that keep K fixed (Kim's thesis, chapter 7)."""

from voxstat.mixtures.descent import path
from voxstat.mixtures.mixture import Mixture, distance, normalized_distance
from voxstat.mixtures.reduction import mean, reduce

__all__ = ["Mixture", "distance", "mean", "normalized_distance", "path", "reduce"]
