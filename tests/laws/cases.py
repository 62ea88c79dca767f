"""Cases that together hold every pair of options that a model accepts.

The options and their values come from the declarations, so a new one is covered as it stands.
"""

import functools
import itertools
import zlib
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from laws.cohort import SHAPE, Cohort, save

import voxstat
from voxstat.declarations import Choice, Number, Switch, declared
from voxstat.inference.statistics import STATISTICS
from voxstat.io.parts.tested_values import COMBINED, WHOLE
from voxstat.messages import KeptLog
from voxstat.models.registry import MODELS, model_class
from voxstat.options.groups import CorrectionOptions, FitOptions, HandlingOptions, TestOptions
from voxstat.options.parsing import resolve
from voxstat.study.load import load_study

# The terms, and what is tested.
DESIGNS = {
    "number": (("dose", "age", "sex"), {"test": "dose"}),
    "groups": (("group",), {"test": "group"}),
    "factor": (("age", "arm", "sex"), {"test": "arm"}),
    "contrast": (("age", "arm", "dose"), {"contrast": "tested: arm.B - arm.C"}),
    "numbers' contrast": (("age", "dose", "own"), {"contrast": "tested: dose - own"}),
    "crossed": (("group", "age * sex"), {"test": "group"}),
    "one sample": (("age", "sex"), {"test": "1"}),
    "image": (("other", "age", "sex"), {"test": "other"}),
    "change": (("time", "age"), {"test": "time"}),
}
# Values for the options whose declaration cannot suggest one. The first two are no options.
EXAMPLES = {
    "design": list(DESIGNS)[1:],
    "tensors": [COMBINED, WHOLE],  # the first by default, and the second with a --statistic
    "statistic": [name for name in STATISTICS if name != "pillai"],  # which the other cases have
    "subject": ["person"],
    "family": ["twins"],
    "random_slope": ["time"],
    "time": ["time"],
    "strata": ["site"],
    "blocks": ["site", "twins"],
    "measures": ["md,auto"],
    "cv": [2],
    "max_missing": [0.2],
    "smooth": [3],
    "onset": [-5],
    "mixing_rate": [0.5, 1],
    "lambda_": [0],  # a penalty shrinks the maps on purpose
}
SET_BY_THE_CASE = {"model", "test", "contrast", "reference", "permutations", "iterations"}
# Every model that has the combined test tries it with these, as well as with its own options.
ALWAYS_COMBINED = {"strata", "blocks", "family", "subject", "max_missing", "smooth"}
# One of these may make a refused pair acceptable.
COMPANIONS = [
    {},
    {"tensors": COMBINED},
    {"tensors": WHOLE},
    {"design": "groups"},
    {"solver": "tangent"},
    {"subject": "person"},
    {"subject": "person", "design": "change"},
]
# A model's cases start from the first of these with which it tests something.
STARTS = [
    {},
    {"subject": "person"},
    {"subject": "person", "time": "time"},
    {"null": "refit", "design": "groups"},
]


def values_of(option):
    kind = option.type
    if isinstance(kind, Choice):
        return [word for word in kind.words if word != option.default]
    if isinstance(kind, Switch):
        return [not option.default]
    if isinstance(kind, Number):
        usual = option.default if isinstance(option.default, int | float) else 0
        number = min(max(2 * usual or 0.5, 2 * kind.low), (usual + kind.high) / 2)
        number = int(np.ceil(number)) if kind.python_type == "int" else number
        return [number, *(word for word in kind.words if word != option.default)]
    return ["sex"]  # as the name of a column


def settings_of(model):
    """Every (option, value) that may change a voxelwise result. None is the default."""
    groups = FitOptions, TestOptions, CorrectionOptions, HandlingOptions, model_class(model)
    options = {name: one for group in groups for name, one in declared(group).items()}
    values = {name: EXAMPLES.get(name) or values_of(one) for name, one in options.items()}
    values |= {name: EXAMPLES[name] for name in ("design", "tensors")}
    values["solver"] = ["tangent"]
    names = [name for name in values if name not in SET_BY_THE_CASE]
    return [(name, one) for name in names for one in [*values[name], None]]


def given(settings):
    return {name: value for name, value in settings.items() if value is not None}


@dataclass(frozen=True, eq=False)
class Run:
    """The arguments of one fit, in a form that laws can change."""

    rows: pd.DataFrame
    images: np.ndarray
    other: np.ndarray
    terms: tuple[str, ...]
    options: dict

    def with_options(self, **options):
        merged = self.options | options
        return replace(self, options={key: one for key, one in merged.items() if one is not None})

    def arguments(self, folder):
        folder.mkdir()
        images = {"y": save(folder / "y.nii", self.images)}
        types = {"y": "tensor-fsl" if self.images.ndim == 5 else "scalar"}
        if "other" in self.terms:
            images["other"] = save(folder / "other.nii", self.other)
            types["other"] = "scalar"
        self.rows.to_csv(folder / "rows.csv", index=False)
        return self.options | {
            "formula": f"y ~ {' + '.join(self.terms)}",
            "images": images,
            "type": types,
            "atlas": save(folder / "atlas.nii", np.ones(SHAPE)),
        }

    def fit(self, folder):
        arguments = self.arguments(folder)
        # On purpose, the dose acts in opposite ways within families and between them.
        # And an effect this strong gives a robust model's scores unequal spreads.
        accepted = "within-between", "unequal-spreads"
        quick = {"report": False, "quiet": True, "jobs": 1, "accept": accepted}
        return voxstat.fit(folder / "rows.csv", out=folder / "out", **arguments, **quick)


def cohort_of(model, case):
    terms = _terms(case)
    return Cohort(
        visits="subject" in case,
        tensors="tensors" in case,
        columns=tuple(name for term in terms for name in term.split(" * ")),
        sites="strata" in case or case.get("blocks") == "site",
        families="family" in case or case.get("blocks") == "twins",
        curved="bandwidth" in declared(model_class(model)),
        last_is_missing="max_missing" in case,
    )


def _terms(case):
    terms = DESIGNS[case.get("design", "number")][0]
    return (*terms, "time") if "random_slope" in case and "time" not in terms else terms


@functools.cache
def _data(cohort):
    rows = cohort.rows()
    other = replace(cohort, tensors=False, last_is_missing=False).images(rows, seed=3)
    return rows, cohort.images(rows), other


def run_of(model, case):
    options = {name: value for name, value in case.items() if name not in ("design", "tensors")}
    options |= DESIGNS[case.get("design", "number")][1] | {"model": model, "permutations": 3}
    if case.get("tensors") == WHOLE:
        options.setdefault("statistic", "pillai")
    if "iterations" in declared(model_class(model)):
        options["iterations"] = 15
    return Run(*_data(cohort_of(model, case)), _terms(case), options)


def _is_turn_of(model, pair):
    """Each model has every single setting. They take turns with the pairs that they share."""
    names = {name for name, _ in pair}
    of_model = {*declared(model_class(model)), "random_slope", "time"} - {"solver"}
    if ("tfce", None) in pair:  # which goes with any setting
        return True
    if ("tensors", COMBINED) in pair and names & ALWAYS_COMBINED:
        return True
    is_turn = (zlib.crc32(repr(pair).encode()) + list(MODELS).index(model)) % 4 == 0
    return "design" not in names and (is_turn or bool(names & of_model))


class Cases:
    """The cases of one model. Each is a dict of settings."""

    def __init__(self, model, folder):
        self.model = model
        self.folder = folder
        self._accepted = {}
        self._arguments = {}
        self.start = next(start for start in STARTS if self.accepts(start))

    def covering(self, all_pairs):
        """A pair that is in none of these was refused, whatever companion it had."""
        settings = [one for one in settings_of(self.model) if self._completed([one]) is not None]
        pairs = [(a, b) for a, b in itertools.combinations(settings, 2) if a[0] != b[0]]
        left = dict.fromkeys(pair for pair in pairs if all_pairs or _is_turn_of(self.model, pair))
        while left:
            pair, _ = left.popitem()
            if (case := self._completed(pair)) is not None:
                case = self._filled(case, settings, left)
                for held in itertools.permutations(case.items(), 2):
                    left.pop(held, None)
                yield given(case)

    def accepts(self, case):
        """Whether the case passes all the checks that come before any voxel is read."""
        case = given(case)
        key = frozenset(case.items())
        if key not in self._accepted:
            try:
                kinds = {one.values.kind for one in self._load(case).questions}
            except voxstat.InputError:
                kinds = set()
            is_as_asked = (COMBINED in kinds) == (case.get("tensors") == COMBINED)
            self._accepted[key] = bool(kinds) and is_as_asked
        return self._accepted[key]

    def _load(self, case):
        if "time" in _terms(case) and "subject" not in case:
            raise voxstat.InputError("There are no visits.")
        run = run_of(self.model, case)
        key = "subject" in case, "tensors" in case, run.terms
        if key not in self._arguments:
            folder = self.folder / f"headers{len(self._arguments)}"
            self._arguments[key] = folder / "rows.csv", replace(run, options={}).arguments(folder)
        table, arguments = self._arguments[key]
        return load_study(*resolve(table, None, arguments | run.options), KeptLog(quiet=True))[0]

    def _completed(self, settings):
        cases = (self.start | companion | dict(settings) for companion in COMPANIONS)
        return next(filter(self.accepts, cases), None)

    def _filled(self, case, settings, open_pairs):
        """With a value for every option, those in most open pairs first."""

        def gain(one):
            return sum((one, b) in open_pairs or (b, one) in open_pairs for b in case.items())

        left = sorted(settings, key=lambda one: one[1] is not None)  # ties go to the quick default
        while left := [one for one in left if one[0] not in case]:
            best = max(left, key=gain)
            left.remove(best)
            if self.accepts(case | dict([best])):
                case = case | dict([best])
        return case
