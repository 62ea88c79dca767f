"""A result folder, for reading. docs/outputs.md describes its files."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from nibabel.filebasedimages import ImageFileError

from voxstat.arrays import Array
from voxstat.errors import InputError, suggest
from voxstat.io.files import read_json, without_text_mark
from voxstat.io.images import OUTPUT_SUFFIX
from voxstat.messages import Log
from voxstat.results.integrity import READ_FAILURES, REMEDY, fault
from voxstat.results.migrations import upgraded

FORMAT_VERSION = 3
RUN_FILE = "run.json"
PEAKS_FILE = "model/peaks.json"


def read_record(folder: Path) -> dict[str, Any]:
    """The folder's run.json, if this version of voxstat can read it."""
    try:
        record = read_json(folder / RUN_FILE)
        version = int(record["format_version"])
        if "status" not in record:
            raise KeyError("status")
    except (OSError, ValueError, KeyError, TypeError):
        raise InputError(
            f"{folder} has no {RUN_FILE} written by voxstat. Check the folder."
        ) from None
    if version > FORMAT_VERSION:
        raise InputError(f"{folder} was written by a newer voxstat (format {version}). Upgrade.")
    return record


class Result:
    """A finished run, read from its folder. docs/outputs.md describes the files and their units.

    Parameters
    ----------
    folder : path
        What `voxstat fit` wrote, in this release or an earlier one.

    Attributes
    ----------
    folder : pathlib.Path
    run : dict
        The content of run.json. `run["outputs"]` says what each file holds.
    tests : list of str
        The names of the tests, as in their files.

    Raises
    ------
    InputError
        If the folder holds no complete run, or one from a newer voxstat.

    Examples
    --------
    >>> import pandas as pd, voxstat
    >>> age = np.linspace(20, 80, 30)
    >>> fa = np.random.default_rng(0).normal(0.7 - 0.002 * age, 0.01, (4, 4, 4, 30))
    >>> fitted = voxstat.fit(
    ...     pd.DataFrame({"age": age}), formula="fa ~ age", type="scalar",
    ...     images=nib.Nifti1Image(fa, np.eye(4)), permutations=200, report=False, quiet=True,
    ... )
    >>> result = voxstat.Result(fitted.folder)
    >>> result.tests
    ['age']
    >>> result.image("test-age_p-tfce").shape
    (4, 4, 4)
    >>> round(float(result.array("coef-age").mean()), 3)
    -0.002
    >>> len(result.table("design"))
    30
    >>> list(result.extract("age"))
    ['id', 'image', 'age', 'cluster1_value']
    >>> type(result.plot("age")).__name__
    'Figure'
    """

    def __init__(self, folder: str | Path) -> None:
        self.folder = Path(folder)
        stored = read_record(self.folder)
        if stored["status"] != "complete":
            raise InputError(f"The run in {folder} is not complete. Finish it with --resume.")
        self.run = upgraded(stored)

    def __repr__(self) -> str:
        return f"Result({str(self.folder)!r})"

    @property
    def tests(self) -> list[str]:
        """The names of the tests, as in their files."""
        return [test["name"] for test in self.run["tests"]]

    def path(self, name: str, suffix: str = "") -> Path:
        """Where an output is. Only files that this run wrote are found."""
        known = [file.removesuffix(suffix) for file in self.run["outputs"] if file.endswith(suffix)]
        if name not in known:
            raise InputError(f"{self.folder} has no output '{name}'. {suggest(str(name), known)}")
        if problem := fault(self.folder, self.run, name + suffix):
            raise InputError(f"{problem}. {REMEDY}")
        return self.folder / (name + suffix)

    def image(self, name: str) -> Any:
        """A map with its affine and header.

        Parameters
        ----------
        name : str
            The file's name without ".nii.gz", such as "test-age_p-tfce".

        Returns
        -------
        nibabel image
            Held in memory, on the grid of the input images.
        """
        path = self.path(name, OUTPUT_SUFFIX)
        try:
            stored: Any = nib.load(path)
            # Read now, because a temporary folder goes away with this object.
            values = np.asarray(stored.dataobj)
        except (*READ_FAILURES, ImageFileError) as error:
            raise InputError(f"{path} cannot be read ({error}). {REMEDY}") from None
        return type(stored)(values, stored.affine, stored.header)

    def array(self, name: str) -> Array:
        """A map's values.

        Parameters
        ----------
        name : str
            The file's name without ".nii.gz", such as "test-age_p-tfce".

        Returns
        -------
        ndarray, (X, Y, Z, ...)
            Points and tangent vectors have the layout of the input images.
        """
        return np.asarray(self.image(name).dataobj)

    def table(self, name: str) -> Any:
        """A table of the results.

        Parameters
        ----------
        name : str
            The file's name without ".tsv", such as "design" or "test-age_clusters".

        Returns
        -------
        pandas.DataFrame
            Identifiers stay text, so that "007" keeps its zeros.
        """
        import pandas as pd

        text_columns = ["id", "subject"]
        if name.startswith("test-"):
            text_columns += ["name", "region", "peak_region", "regions"]
        if name == "design":
            text_columns.append("image")
        if name == "scans":
            text_columns += self.run.get("noise", {}).get("columns", {}).values()
        converters = dict.fromkeys(text_columns, without_text_mark)
        return pd.read_csv(self.path(name, ".tsv"), sep="\t", converters=converters)

    def extract(
        self,
        test: str | None = None,
        *,
        atlas: str | Path | None = None,
        atlas_names: str | Path | None = None,
        measures: Sequence[str] = (),
    ) -> Any:
        """Each image's covariates, and its measures in each cluster or region.

        Parameters
        ----------
        test : str
            Average in this test's clusters. Without it or `atlas`: in the regions of the run's
            atlas, or else in the clusters of its only test.
        atlas, atlas_names : path
            Average in these regions. The run's images are then read again.
        measures : list of str
            Such as ["fa", "md"]. By default, those of the run's tables.

        Returns
        -------
        pandas.DataFrame
            A row for each image, with columns such as "cluster1_fa", in the images' units.
        """
        import pandas as pd

        from voxstat.results.extraction import extracted  # which itself reads a Result

        if isinstance(measures, str):
            measures = measures.replace(",", " ").split()
        log = Log(quiet=True)
        return pd.DataFrame(extracted(self, test, atlas, atlas_names, tuple(measures), log))

    def plot(
        self,
        test: str | None = None,
        *,
        map: str | None = None,
        background: str | Path | None = None,
    ) -> Any:
        """A map in slices, with the significant voxels outlined, as the report draws it.

        Parameters
        ----------
        test : str
            Such as "age" or "age_measure-fa". By default, the first.
        map : str
            What to show in the test's significant voxels, such as "coef-age_dfa". By default, z.
        background : path
            An image to draw on. By default, that of the run.

        Returns
        -------
        matplotlib.figure.Figure
            Not known to pyplot. Keep it with its `savefig`.
        """
        from voxstat.report.plot import plot_result  # a layer above this one

        return plot_result(self.folder, test, map, Path(background) if background else None)

    def _repr_html_(self) -> str:
        from voxstat.report.plot import notebook_html

        return notebook_html(self.folder)
