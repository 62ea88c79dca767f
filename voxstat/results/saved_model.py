"""The fitted model in a result folder: all that `predict` needs, in model/."""

import dataclasses
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from voxstat.arrays import Array
from voxstat.design.matrix import Design
from voxstat.design.table import Unit
from voxstat.errors import InputError
from voxstat.io.conventions import image_type
from voxstat.io.conventions.base import ImageType, ReadOptions
from voxstat.io.conventions.sidecars import Sidecar
from voxstat.io.files import read_json, slug, write_json
from voxstat.io.formats.base import Intent
from voxstat.io.grid import Grid
from voxstat.io.images import OUTPUT_SUFFIX, ImageFile, open_image
from voxstat.models.base import Model
from voxstat.models.data import Covariates
from voxstat.models.registry import model_class
from voxstat.results.integrity import REMEDY
from voxstat.results.outputs import Outputs
from voxstat.results.result import FORMAT_VERSION, Result
from voxstat.results.tiled_fit import TiledFit
from voxstat.study.read import typical_size
from voxstat.study.sources import ImageSet
from voxstat.study.study import Study

MODEL_FILE = "model/model.json"
VOXELS_FILE = "model/voxels.npz"
_VOXELS_FOR_PREDICTOR_SIZE = 256


def state_file(key: str) -> str:
    return f"model/state-{slug(key)}.npy"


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
    if not fit.study.predictor:
        return None
    predictor = fit.cohort.spread_sample(_VOXELS_FOR_PREDICTOR_SIZE).predictor
    assert predictor is not None
    return typical_size(predictor.points.reshape(-1, predictor.space.size))


def _grouping_columns(study: Study) -> list[str]:
    fit, tests = study.settings.fit, study.settings.tests
    return list(filter(None, [fit.family, fit.subject, fit.time, tests.strata, tests.blocks]))


def add_model(outputs: Outputs, fit: TiledFit, state: dict[str, Array]) -> None:
    """`state` is that of a few voxels, and gives the keys and shapes."""
    study = fit.study
    cohort = fit.cohort
    description = {
        "format_version": FORMAT_VERSION,
        "model": study.settings.fit.model,
        "options": dataclasses.asdict(fit.model),
        "design": study.design.to_json(),
        "rows": len(study.ids),
        "adjusting": study.covariates.matrix[:, len(study.design.names) :].T.tolist(),
        "time_centre": study.time_centre,
        "units": study.table.units,
        "row_labels": {name: study.table.cells(name) for name in _grouping_columns(study)},
        "images": [_describe_images(variable.images) for variable in study.image_variables],
        "predictor_size": _predictor_size(fit),
        "state": list(state),
    }
    write_json(outputs.file(MODEL_FILE, "The model and its design, for predict"), description)
    floors = cohort.screening.floors[cohort.screening.excluded == 0]
    np.savez_compressed(
        outputs.file(VOXELS_FILE, "The voxels fitted, and their floors"),
        index=cohort.index,
        floors=floors.astype(np.float32),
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


@dataclass(frozen=True, eq=False)
class SavedModel:
    model: Model
    design: Design
    training: Covariates
    time_centre: float
    units: dict[str, Unit]
    row_labels: dict[str, list[str]]  # the cells of columns that only options name
    predictor_size: float | None
    kinds: dict[str, ImageType]  # the response first
    grid: Grid
    index: Array
    floors: Array
    state_files: dict[str, Path]

    def state(self, voxels: slice) -> dict[str, Array]:
        return {
            key: np.load(path, mmap_mode="r")[voxels].astype(float)
            for key, path in self.state_files.items()
        }


def _restored_type(described: dict[str, Any], mask: ImageFile) -> ImageType:
    """The type as the fitted images completed it; a header with their shape stands in for them."""
    trailing = tuple(described["trailing"])
    volumes = range(int(np.prod(trailing)))
    header = ImageFile(mask.path, mask.grid, trailing=trailing, intent=Intent.NONE, volumes=volumes)
    directions = described["directions"]
    options = ReadOptions(
        odf_order=described["odf_order"],
        directions=None if directions is None else np.array(directions),
        keep_zeros=described["keep_zeros"],
    )
    kind = image_type(described["type"]).with_axes(described.get("axes"))
    return kind.matched(header, options)


def _restored_types(images: list[dict[str, Any]], mask: ImageFile) -> dict[str, ImageType]:
    """The response is written as the fit's results were. New predictors have their own sidecars."""
    kinds = {described["name"]: _restored_type(described, mask) for described in images}
    response = images[0]
    if stated := response.get("sidecar"):
        name = response["name"]
        kinds[name] = kinds[name].with_sidecar(Sidecar(mask.path, **stated))
    return kinds


def load_model(result: Result) -> SavedModel:
    try:
        return _read_model(result)
    except (KeyError, TypeError) as error:  # format 1 has no checksums to notice this sooner
        raise InputError(
            f"{result.folder / MODEL_FILE} has been altered ({error!r}). {REMEDY}"
        ) from None


def _read_model(result: Result) -> SavedModel:
    stored = read_json(result.path(MODEL_FILE))
    mask = open_image(result.path("mask", OUTPUT_SUFFIX))
    design = Design.from_json(stored["design"])
    columns = np.column_stack([design.centred(stored["rows"]), *stored.get("adjusting", [])])
    with np.load(result.path(VOXELS_FILE)) as voxels:
        index = voxels["index"]
        floors = voxels["floors"]
    return SavedModel(
        model=model_class(stored["model"])(**stored["options"]),
        design=design,
        training=Covariates(columns, design.names),
        time_centre=stored["time_centre"],
        units={name: Unit(*unit) for name, unit in stored.get("units", {}).items()},
        row_labels=stored.get("row_labels", {}),
        predictor_size=stored["predictor_size"],
        kinds=_restored_types(stored["images"], mask),
        grid=mask.grid,
        index=index,
        floors=floors,
        state_files={key: result.path(state_file(key)) for key in stored["state"]},
    )
