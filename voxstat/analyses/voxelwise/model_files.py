"""Writes model/, which `results/saved_model.py` reads."""

import dataclasses
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from voxstat.analyses.voxelwise.tiled_fit import TiledFit
from voxstat.arrays import Array
from voxstat.io.files import write_json
from voxstat.results.outputs import Outputs
from voxstat.results.record import FORMAT_VERSION
from voxstat.results.saved_model import MODEL_FILE, VOXELS_FILE, state_file, usual_key
from voxstat.study.read import typical_size
from voxstat.study.smoothing import POINTS
from voxstat.study.sources import ImageSet

_VOXELS_FOR_PREDICTOR_SIZE = 256


def planned_files(state: Iterable[str]) -> list[str]:
    return [MODEL_FILE, VOXELS_FILE, *map(state_file, state)]


def _describe_images(images: ImageSet) -> dict[str, Any]:
    options = images.kind.options
    sidecar = images.kind.sidecar
    return {
        "name": images.name,
        "type": images.kind.name,
        "axes": images.kind.asked_axes,
        "sidecar": sidecar and {"frame": sidecar.frame, "basis": sidecar.basis},
        "trailing": images.files[0].trailing,
        "odf_order": options.odf_order,
        "directions": None if options.directions is None else options.directions.tolist(),
        "keep_zeros": options.keep_zeros,
    }


def _predictor_size(fit: TiledFit) -> float | None:
    """By this, `predict` notices a new predictor image in other units."""
    # Masks have no unit, and smoothing would give them a tiny one.
    if not fit.study.predictor or fit.study.predictor.kind.options.keep_zeros:
        return None
    predictor = fit.cohort.spread_sample(_VOXELS_FOR_PREDICTOR_SIZE).predictor
    assert predictor is not None
    return typical_size(predictor.points.reshape(-1, predictor.space.size))


def add_model(outputs: Outputs, fit: TiledFit, state: dict[str, Array]) -> None:
    """`state` is that of a few voxels, and gives the keys and shapes."""
    study = fit.study
    cohort = fit.cohort
    description = {
        "format_version": FORMAT_VERSION,
        "model": study.model_name,
        "options": dataclasses.asdict(fit.model),
        "design": study.design.to_json(),
        "rows": len(study.ids),
        "adjusting": study.covariates.adjusting.T.tolist(),
        "time_centre": study.time_centre,
        "units": study.table.units,
        "row_labels": {name: study.table.cells(name) for name in filter(None, study.columns)},
        "images": [_describe_images(variable.images) for variable in study.image_variables],
        "predictor_size": _predictor_size(fit),
        "state": list(state),
    }
    write_json(outputs.file(MODEL_FILE, "The model and its design, for predict"), description)
    floors = cohort.screening.floors[cohort.screening.excluded == 0]
    usual: dict[str, Any] = {
        usual_key(number): smoothing.of_cohort[POINTS].astype(np.float32)
        for number, smoothing in enumerate(cohort.smoothings)
        if smoothing.of_cohort
    }
    np.savez_compressed(
        outputs.file(VOXELS_FILE, "The voxels fitted, their floors, and what smoothing needs"),
        index=cohort.index,
        floors=floors.astype(np.float32),
        **usual,
    )
    for key, example in state.items():
        path = outputs.file(state_file(key), f"The fitted '{key}' of each voxel, for predict")
        shape = (len(cohort.positions), *example.shape[1:])
        _write_npy(path, shape, fit.by_tile(f"state {key}"))


def _write_npy(path: Path, shape: tuple[int, ...], parts: Iterable[Array]) -> None:
    """Float32 parts, one at a time, since the whole may not fit in memory."""
    header = {"descr": "<f4", "fortran_order": False, "shape": shape}
    with path.open("wb") as file:
        np.lib.format.write_array_header_1_0(file, header)
        for part in parts:
            file.write(part.tobytes())
