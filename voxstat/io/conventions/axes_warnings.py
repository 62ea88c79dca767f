"""What the user is told of the axes that an image is read or written in."""

from pathlib import Path

from voxstat.io.conventions import TYPES
from voxstat.io.conventions.alignment import find_mismatch
from voxstat.io.conventions.base import ImageType
from voxstat.io.conventions.sidecars import read_sidecar
from voxstat.io.images import Volume
from voxstat.messages import Log


def report_sidecars(kinds: list[ImageType], log: Log) -> None:
    """Of the files of one type. Each thing is said once, with an example and a count."""
    notes = []
    faults = []
    overruled = []
    rebased = []
    for kind in kinds:
        sidecar = kind.sidecar
        if sidecar is None:
            continue
        usual = TYPES[kind.name]
        if sidecar.fault:
            faults.append(sidecar.fault)
        if kind.asked_axes and sidecar.frame not in (None, kind.frame):
            overruled.append(
                f"--axes {kind.asked_axes} is used, although {sidecar.path} states "
                f"{sidecar.frame} axes."
            )
        elif not kind.asked_axes and kind.frame != usual.frame:
            notes.append(
                f"{sidecar.path} states {kind.frame} axes, which are used in place of those of "
                f"{kind.name}."
            )
        if kind.basis_name != usual.basis_name:
            rebased.append(
                f"{sidecar.path} states the {sidecar.basis} basis, which is used in place of that "
                f"of {kind.name}. If the sidecar is wrong, correct it."
            )
    for messages in (faults, overruled, rebased):
        if messages:
            log.warn(_first_of(messages))
    if notes:
        log.note(_first_of(notes))


def _first_of(messages: list[str]) -> str:
    if len(messages) == 1:
        return messages[0]
    return f"{messages[0]} There are {len(messages):,} such sidecars."


def note_how_results_are_stored(kind: ImageType, log: Log) -> None:
    """Where their type alone would not tell."""
    usual = TYPES[kind.name]
    if kind.frame != usual.frame:
        log.note(f"Results are written in {kind.frame} axes; read them with --axes {kind.frame}.")
    if kind.basis_name != usual.basis_name:
        log.note(f"Results are written in the {kind.basis_name} basis.")


def warn_of_wrong_axes(
    kind: ImageType, volume: Volume, name: object, log: Log, type_flag: str = "--type"
) -> bool:
    """Returns whether there was cause."""
    if mismatch := find_mismatch(kind, volume):
        log.warn(f"{mismatch.finding(name)} {mismatch.remedy(type_flag)}")
    return mismatch is not None


def warn_of_stale_sidecar(kind: ImageType, out: Path, log: Log) -> None:
    """A sidecar that is already beside an output will decide how that is read."""
    sidecar = read_sidecar(out) if kind.has_axes else None
    if sidecar is None:
        return
    stated = kind.with_sidecar(sidecar)
    if sidecar.frame not in (None, kind.frame) or stated.basis_name != kind.basis_name:
        log.warn(
            f"{sidecar.path} does not describe the new {out.name}, which is {kind.name} in "
            f"{kind.frame} axes. Correct or remove that sidecar, or the image will be misread."
        )
