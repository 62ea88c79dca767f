"""How every command writes a folder: all of its new files appear, or all of the old ones stay.

New files are staged inside the folder. Writing one journal commits them. What follows is only
renames and unlinks, which whoever next locks or opens the folder finishes if they were stopped.
"""

import contextlib
import os
import shutil
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from pathlib import Path

from filelock import FileLock, Timeout

from voxstat.errors import InputError, listing
from voxstat.io.files import PARTIAL_SUFFIX, identity, make_folder, read_json, write_json

_PREFIX = ".voxstat-"
_LOCK = f"{_PREFIX}lock"
_STAGING = f"{_PREFIX}staging"
_JOURNAL = f"{_PREFIX}journal.json"


class Publication:
    """The next contents of a locked folder, of which the command wrote the `own` files earlier."""

    def __init__(self, folder: Path, own: Iterable[str] = (), inputs: Iterable[Path] = ()) -> None:
        self.folder = folder
        present = (name for name in own if os.path.lexists(folder / name))
        self.own = {name for name in present if _is_inside(folder, name)}
        self.inputs = list(inputs)

    @property
    def staging(self) -> Path:
        """Where the new files are to be written, under the names that they will have."""
        path = self.folder / _STAGING
        path.mkdir(exist_ok=True)
        return path

    def check(self, names: Iterable[str]) -> None:
        """Refuse unless each of these files may be written, replaced or removed."""
        paths = {name: self.folder / name for name in sorted(names)}
        replaced = set(map(identity, paths.values())) - {None}
        if at_risk := [path for path in self.inputs if identity(path) in replaced]:
            raise InputError(
                f"{listing(at_risk)} is both an input and a file to be replaced in {self.folder}. "
                "Use a copy of it, or write to another folder."
            )
        if foreign := sorted(set(filter(None, map(self._in_the_way, paths)))):
            raise InputError(
                f"{self.folder} holds {listing(foreign)}, which voxstat did not write and would "
                "replace. Move it away and try again, with --resume if the command has that."
            )
        touched = {path.parent for path in paths.values()}
        touched |= {path for path in paths.values() if not path.is_symlink()}
        if protected := [p for p in sorted(touched) if p.exists() and not os.access(p, os.W_OK)]:
            raise InputError(
                f"{listing(protected)} is read-only, so nothing was replaced. Allow writing, or "
                "work in another folder."
            )

    def _in_the_way(self, name: str) -> Path | None:
        """What someone else has put where this file, or its folder, belongs."""
        path = self.folder / name
        if path.parent != self.folder and (path.parent.is_file() or path.parent.is_symlink()):
            return Path(name).parent
        if path.is_dir() or (os.path.lexists(path) and name not in self.own):
            return Path(name)
        return None

    def commit(
        self,
        last: Sequence[str] = (),
        keep: Collection[str] = (),
        ready: Mapping[str, Path] | None = None,
    ) -> None:
        """Put the staged files in place, and remove the earlier ones that are not in `keep`.

        The `last` files vouch for the others, so they are absent while old and new are mixed.
        `ready` gives further new files, which lie elsewhere in the folder.
        """
        staging = self.staging
        staged = sorted(path for path in staging.rglob("*") if path.is_file())
        sources = {str(path.relative_to(staging)): path for path in staged} | dict(ready or {})
        stale = sorted(self.own - {*keep, *sources})
        self.check([*sources, *stale])
        order = [*(name for name in sources if name not in last), *last]
        moves = {name: str(sources[name].relative_to(self.folder)) for name in order}
        write_json(self.folder / _JOURNAL, {"remove": [*last, *stale], "move": moves})
        _roll_forward(self.folder)
        self.own = {*self.own, *sources} - {*stale}


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Have a folder to oneself, in a whole state. It is made if need be, and not left empty."""
    is_new = not folder.exists()
    make_folder(folder)
    try:
        with FileLock(folder / _LOCK, blocking=False):
            try:
                _roll_forward(folder)
                yield
            finally:
                if not (folder / _JOURNAL).exists():
                    _discard_staged(folder)
                (folder / _LOCK).unlink(missing_ok=True)
    except Timeout:
        raise InputError(
            f"Another voxstat run is using {folder}. Wait, or choose another."
        ) from None
    except PermissionError as error:
        raise InputError(
            f"You have no permission for {error.filename}. Get it and try again, with --resume if "
            "the command has that."
        ) from None
    finally:
        if is_new:
            _remove_if_empty(folder)


def finish_publishing(folder: Path) -> None:
    """Make a folder whole before it is read, if a command was stopped after its commit."""
    if os.path.lexists(folder / _JOURNAL):
        with locked(folder):
            pass


@contextlib.contextmanager
def new_folder(folder: Path, last: str) -> Iterator[Path]:
    """Yields where to write the files of a folder that must be new or empty."""
    with locked(folder):
        check_new_folder(folder)
        publication = Publication(folder)
        yield publication.staging
        publication.commit([last])


def check_new_folder(folder: Path) -> None:
    if folder.is_dir() and any(not path.name.startswith(_PREFIX) for path in folder.iterdir()):
        raise InputError(f"{folder} is not empty. Choose a new folder, or remove this one.")


def _roll_forward(folder: Path) -> None:
    """Carry out the journal, if there is one. This may be stopped and repeated at any point."""
    if (folder / _JOURNAL).exists():
        journal = read_json(folder / _JOURNAL)
        moves = journal["move"]
        if not all(
            _is_inside(folder, name) for name in [*journal["remove"], *moves, *moves.values()]
        ):
            raise InputError(f"{folder / _JOURNAL} names files outside its folder. Remove it.")
        pending = [name for name, source in moves.items() if (folder / source).exists()]
        # Once a file has moved, the removals are done, and their names may be those of new files.
        if len(pending) == len(moves):
            for name in journal["remove"]:
                (folder / name).unlink(missing_ok=True)
        for name in pending:
            (folder / name).parent.mkdir(exist_ok=True)
            (folder / moves[name]).replace(folder / name)
        for parent in {(folder / name).parent for name in journal["remove"]}:
            _remove_if_empty(parent)
        (folder / _JOURNAL).unlink()
    _discard_staged(folder)


def _discard_staged(folder: Path) -> None:
    with contextlib.suppress(FileNotFoundError):
        shutil.rmtree(folder / _STAGING)
    for path in folder.glob(f".*{PARTIAL_SUFFIX}"):
        path.unlink()


def _remove_if_empty(folder: Path) -> None:
    with contextlib.suppress(OSError):
        folder.rmdir()


def _is_inside(folder: Path, name: str) -> bool:
    """A record may have been edited, and a subfolder may have become a link."""
    parent = (folder / name).parent.resolve()
    return parent.is_relative_to(folder.resolve()) and ".." not in Path(name).parts
