"""A model's own section of the report: the module here that its `panel` names.

A panel has a `TITLE`, and a generator `blocks(source)` of pictures, tables and text. If the
model's tests do not use plain residuals, `scores_clause(run, test)` tells the methods paragraph
what they use.
"""

import importlib
from types import ModuleType

from voxstat.report.summary import Record


def load(name: str) -> ModuleType:
    return importlib.import_module(f"{__name__}.{name}")


def scores_clause(run: Record, test: Record) -> str:
    name = run["model"]["panel"]
    if name and hasattr(panel := load(name), "scores_clause"):
        return str(panel.scores_clause(run, test))
    return "the null model's residuals"
