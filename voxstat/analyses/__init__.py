"""The analyses of `fit`: voxel by voxel, between two regions, or predicting from a region."""

from pathlib import Path

from voxstat.analyses.base import Analysis
from voxstat.analyses.prediction import PredictionAnalysis
from voxstat.analyses.regions import RegionAnalysis
from voxstat.analyses.voxelwise.analysis import VoxelwiseAnalysis
from voxstat.execution.workers import Workers
from voxstat.options.settings import Settings
from voxstat.study.study import Study


def prepare_analysis(study: Study, settings: Settings, work: Path, workers: Workers) -> Analysis:
    """Read and check every image, with checkpoints in `work`. Bad input ends here."""
    if study.predicts_from_region:
        return PredictionAnalysis.prepare(study, work, workers)
    if study.between_regions:
        return RegionAnalysis.prepare(study, settings.regions, work, workers)
    return VoxelwiseAnalysis.prepare(study, settings, work, workers)
