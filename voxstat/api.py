"""`voxstat.fit`."""

import inspect
import shutil
import tempfile
import textwrap
import weakref
from dataclasses import replace
from pathlib import Path
from typing import Any

from voxstat.commands.fit import run_fit
from voxstat.options.parsing import resolve
from voxstat.options.settings import all_options, options_by_title
from voxstat.result import Result
from voxstat.study.in_memory import TemporaryImages


def fit(table: Any = None, *, config: str | Path | None = None, **options: Any) -> Result:
    """Fit a model at every voxel, test its terms, and write maps and a report.

    Parameters
    ----------
    table : path or pandas.DataFrame
        A row for each image. A cell that names an image may also hold a nibabel image.
    config : path
        A TOML file with any of the options below. Keywords win over it.

    Returns
    -------
    Result
        Without `out`, its files are in a temporary folder that lasts as long as it does.

    Raises
    ------
    InputError
        For bad input, before long work starts.
    Refusal
        An `InputError` for data that would give a wrong result. Its message has the cure, and its
        `names` are those that `accept` takes.

    Examples
    --------
    >>> import nibabel, numpy as np, pandas as pd, voxstat
    >>> age = np.linspace(20, 80, 30)
    >>> fa = np.random.default_rng(0).normal(0.7 - 0.002 * age, 0.01, (4, 4, 4, 30))
    >>> result = voxstat.fit(
    ...     pd.DataFrame({"age": age}), formula="fa ~ age", type="scalar",
    ...     images=nibabel.Nifti1Image(fa, np.eye(4)), permutations=200, report=False, quiet=True,
    ... )
    >>> int((result.array("test-age_p-tfce") <= 0.05).sum())
    64
    """
    scratch = options.get("scratch")
    parent = scratch if scratch is not None and Path(scratch).is_dir() else None
    with tempfile.TemporaryDirectory(prefix="voxstat-", dir=parent) as folder:
        images = TemporaryImages(Path(folder))
        given = {name: images.option(name, value) for name, value in options.items()}
        table, settings = resolve(table, config, given)
        if settings.output.out is not None:
            return Result(run_fit(images.table(table), settings))
        out = tempfile.mkdtemp(prefix="voxstat-")
        settings = replace(settings, output=replace(settings.output, out=out))
        try:
            result = Result(run_fit(images.table(table), settings))
        except BaseException:
            shutil.rmtree(out, ignore_errors=True)
            raise
        weakref.finalize(result, shutil.rmtree, out, ignore_errors=True)
        return result


def _with_options(docstring: str) -> str:
    """The docstring, with a section for each group of options."""
    lines = []
    for title, options in options_by_title().items():
        lines += [title, "-" * len(title)]
        for name, option in options.items():
            default = "" if option.default in (None, ()) else f", default {option.default!r}"
            lines.append(f"{name} : {option.type.python_type}{default}")
            lines += textwrap.wrap(option.help, 90, initial_indent="    ", subsequent_indent="    ")
        lines.append("")
    return inspect.cleandoc(docstring).replace("Returns\n", "\n".join([*lines, "Returns\n"]))


def _signature() -> inspect.Signature:
    table, config, _ = inspect.signature(fit).parameters.values()
    keywords = [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=option.default)
        for name, option in all_options().items()
    ]
    return inspect.Signature([table, config, *keywords])


# help() and editors then show every option.
fit.__doc__ = _with_options(fit.__doc__ or "")
fit.__signature__ = _signature()  # type: ignore[attr-defined]
