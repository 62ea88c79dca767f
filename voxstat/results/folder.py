"""The output folder: who may write to it, what may be replaced, and when a run is complete."""

import contextlib
import errno
import fcntl
import hashlib
import os
import shutil
from collections.abc import Iterable, Iterator
from pathlib import Path

from msgspec import convert, structs

from voxstat.errors import InputError, listing
from voxstat.io.files import PARTIAL_SUFFIX, identity, make_folder, read_json, write_json
from voxstat.messages import Log
from voxstat.options.groups import OutputOptions
from voxstat.results.integrity import model_checksums
from voxstat.results.provenance import differences
from voxstat.results.record import Run, Started
from voxstat.results.stored import RUN_FILE, read_record

FIGURES_FOLDER = "figures"
_LOCK = ".voxstat-lock"
_WORK = ".voxstat-work"
STAGING = ".voxstat-staging"
_SUCCESSOR = ".voxstat-successor.json"  # the record of a run that is to replace the result


@contextlib.contextmanager
def locked(folder: Path, log: Log) -> Iterator[None]:
    """The system releases the lock however the process ends, so none is ever stale."""
    path = folder / _LOCK
    with path.open("a") as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            # A run that has just ended may have removed the file that was locked here.
            if os.fstat(file.fileno()).st_ino != path.stat().st_ino:
                raise BlockingIOError
        except (BlockingIOError, FileNotFoundError):
            raise InputError(
                f"Another voxstat run is using {folder}. Wait, or choose another."
            ) from None
        except OSError as error:
            if error.errno not in (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP):
                raise
            log.warn(f"The file system of {folder} has no locks; do not start a second run there.")
        try:
            yield
        finally:
            path.unlink(missing_ok=True)


class OutputFolder:
    """One run's claim on a locked folder.

    A finished result and its run.json stay as they are until the new files are all written.
    """

    def __init__(self, options: OutputOptions, scratch: str | None, record: Started) -> None:
        assert options.out is not None
        self.path = Path(options.out)
        self.record = record
        self.work = _work_folder(self.path, scratch)  # checkpoints
        self.staging = self.path / STAGING  # results, until all are written
        self.earlier = self._earlier_record()
        self._holds_result = isinstance(self.earlier, Run)
        self._claimed = False
        self._resumes_replacement = options.resume and self._is_successor()
        self.continues = not self._resumes_replacement and self._may_continue(options)

    def _is_successor(self) -> bool:
        """Whether this run was begun with --overwrite, and stopped before it was whole."""
        begun = _begun(self.path / _SUCCESSOR)
        return self._holds_result and begun is not None and self._is_same_run(begun)

    def _is_same_run(self, begun: Started) -> bool:
        return begun.release == self.record.release and not differences(begun, self.record)

    def _earlier_record(self) -> Started | None:
        if not (self.path / RUN_FILE).exists():
            return None
        try:
            return read_record(self.path)
        except InputError as error:
            raise InputError(
                f"{error} Its {RUN_FILE} will not be replaced; choose another --out."
            ) from None

    def _may_continue(self, options: OutputOptions) -> bool:
        if self.earlier is None:
            return False
        if options.resume and self.earlier.release != self.record.release:
            if options.overwrite:
                return False
            raise InputError(
                f"The run in {self.path} was made by voxstat {self.earlier.release}, whose tests "
                "and checks may differ. Choose another --out, or add --overwrite to start again."
            )
        if options.resume:
            changes = differences(self.earlier, self.record)
            if changes and not options.overwrite:
                raise InputError(
                    f"Cannot resume the run in {self.path}: {listing(changes)}. Restore that, "
                    "choose another --out, or add --overwrite to start again."
                )
            return not changes
        if options.overwrite:
            return False
        if self._holds_result:
            raise InputError(
                f"{self.path} already holds a result. Choose another --out, or add --overwrite."
            )
        raise InputError(
            f"{self.path} holds an unfinished run. Add --resume to continue it, or --overwrite."
        )

    @property
    def extends(self) -> Run | None:
        """The record of a finished run that this one goes on from."""
        return self.earlier if self.continues and isinstance(self.earlier, Run) else None

    def begin(self, resume: bool) -> None:
        """Keep checkpoints only if this release made them from the same inputs and settings."""
        marker = self.work / "identity.json"
        if not (resume and self._can_use_work_of(_begun(marker))):
            shutil.rmtree(self.work, ignore_errors=True)
        shutil.rmtree(self.staging, ignore_errors=True)
        half_written = f".*{PARTIAL_SUFFIX}"
        for path in [*self.path.glob(half_written), *self.work.rglob(half_written)]:
            path.unlink()
        make_folder(self.work)
        write_json(marker, self.record.as_json())
        successor = self.path / _SUCCESSOR
        self._remove_work_of(_begun(successor))
        successor.unlink(missing_ok=True)
        if self._holds_result and not self.continues:
            write_json(successor, self.record.as_json())
        if self.earlier is None:
            self._write("running", {})

    def _can_use_work_of(self, begun: Started | None) -> bool:
        if not begun or not self._is_same_run(begun):
            return False
        # Tiles that were fitted without tests lack what shuffling needs.
        was_tested = begun.settings.tests.permutations > 0
        is_tested = self.record.settings.tests.permutations > 0
        return was_tested == is_tested

    def _own_files(self) -> list[Path]:
        """What run.json lists, if it is really inside this folder."""
        listed = read_record(self.path).outputs if self.earlier else {}
        root = self.path.resolve()
        return [
            self.path / name
            for name in listed
            if (root / name).parent.resolve().is_relative_to(root) and ".." not in Path(name).parts
        ]

    def protect(self, inputs: Iterable[Path]) -> None:
        """Refuse to replace a result of which this run reads a file."""
        own = {identity(path) for path in self._own_files()} - {None}
        at_risk = [path for path in inputs if identity(path) in own]
        if at_risk:
            raise InputError(
                f"{listing(at_risk)} is both an input and part of the result to be replaced. "
                "Choose another --out, or use a copy of that file."
            )

    def claim(self, names: Iterable[str]) -> None:
        """The inputs are valid: take the place of an unfinished run, and make room to stage."""
        own = self._own_files()
        self._refuse_foreign(names, own)
        if not self._holds_result:
            self._remove(own, incoming={})
            self._write("running", {})
        self._remove_work_of(self.earlier)
        (self.staging / "model").mkdir(parents=True)
        self._claimed = True

    def _remove(self, own: list[Path], incoming: dict[str, str]) -> None:
        """Every file is listed first, so that after a crash it is still known to be ours."""
        listed = {str(path.relative_to(self.path)): "" for path in own}
        self._write("running", listed | incoming)
        for path in own:
            path.unlink(missing_ok=True)
        with contextlib.suppress(OSError):  # unless it holds a file of the user's
            (self.path / FIGURES_FOLDER).rmdir()

    def _remove_work_of(self, run: Started | None) -> None:
        """An earlier run may have had another --scratch."""
        work = _work_folder(self.path, run.settings.execution.scratch if run else None)
        if work != self.work:
            shutil.rmtree(work, ignore_errors=True)

    def _refuse_foreign(self, names: Iterable[str], own: list[Path]) -> None:
        existing = [name for name in names if os.path.lexists(self.path / name)]
        foreign = [name for name in existing if self.path / name not in own]
        if (self.path / "model").is_file():
            foreign.append("model")
        if foreign:
            raise InputError(
                f"{self.path} holds {listing(foreign)}, which voxstat did not write and would "
                "replace. Move that away and add --resume, or choose another --out."
            )

    def publish(self, outputs: dict[str, str], run: Run) -> None:
        """Move the finished files into place; run.json turns complete only after the last."""
        own = self._own_files()
        self._refuse_foreign(outputs, own)
        checksums = model_checksums(self.staging, outputs)
        self._remove(own, incoming=outputs)
        staged = [file for file in self.staging.rglob("*") if file.is_file()]
        for file in staged:
            target = self.path / file.relative_to(self.staging)
            target.parent.mkdir(exist_ok=True)
            file.replace(target)
        self.record = structs.replace(run, checksums=checksums)
        self._write("complete", outputs)
        self.clean()

    def clean(self) -> None:
        for folder in (self.work, self.staging):
            shutil.rmtree(folder, ignore_errors=True)
        (self.path / _SUCCESSOR).unlink(missing_ok=True)

    def abandon(self) -> None:
        """After bad input, leave the folder as it was found. Work that can be resumed stays."""
        if self._claimed:
            return
        if not (self.continues or self._resumes_replacement):
            self.clean()
        if self.earlier is None:
            (self.path / RUN_FILE).unlink(missing_ok=True)

    def _write(self, status: str, outputs: dict[str, str]) -> None:
        stored = structs.replace(self.record, status=status).as_json()
        write_json(self.path / RUN_FILE, stored | {"outputs": outputs})


def _begun(path: Path) -> Started | None:
    """The record that an unfinished run left in this file. Before format 3 it had no number."""
    return convert({"format_version": 2} | read_json(path), Started) if path.exists() else None


def _work_folder(out: Path, scratch: str | None) -> Path:
    if scratch is None:
        return out / _WORK
    # Runs into different folders may have one --scratch.
    digest = hashlib.sha256(os.fsencode(out.resolve())).hexdigest()
    return Path(scratch) / f"voxstat-{digest[:16]}"
