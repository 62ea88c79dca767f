"""`voxstat.fit`."""

import inspect
import shutil
import tempfile
import weakref
from dataclasses import replace
from pathlib import Path
from typing import Any

from voxstat.io.results import Result
from voxstat.pipeline.config import resolve
from voxstat.pipeline.in_memory import Stash
from voxstat.pipeline.run import run_fit
from voxstat.pipeline.settings import DEFAULTS, OPTIONS


def fit(table: Any = None, *, config: str | Path | None = None, **options: Any) -> Result:
    """Fit a model at every voxel, test its terms, and write maps and a report.

    `table` is a path or a DataFrame, whose cells may be nibabel images. The options are those of
    `voxstat fit --help`, with underscores for dashes and `lambda_` for --lambda. Without `out`
    the results go to a temporary folder that lasts as long as the returned Result.
    """
    with tempfile.TemporaryDirectory(
        prefix="voxstat-", dir=options.get("scratch") if _exists(options.get("scratch")) else None
    ) as images:
        stash = Stash(Path(images))
        given = {name: stash.option(name, value) for name, value in options.items()}
        table, settings = resolve(table, config, given)
        if settings.out is not None:
            return run_fit(stash.table(table), settings)
        out = tempfile.mkdtemp(prefix="voxstat-")
        try:
            result = run_fit(stash.table(table), replace(settings, out=out))
        except BaseException:
            shutil.rmtree(out, ignore_errors=True)
            raise
        weakref.finalize(result, shutil.rmtree, out, ignore_errors=True)
        return result


def _exists(folder: str | Path | None) -> bool:
    return folder is not None and Path(folder).is_dir()


# help() and editors then show every option with its default.
fit.__signature__ = inspect.Signature(  # type: ignore[attr-defined]
    [
        *list(inspect.signature(fit).parameters.values())[:2],
        *(
            inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=getattr(DEFAULTS, name))
            for name in OPTIONS
        ),
    ]
)
