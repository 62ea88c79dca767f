"""The models by name. Importing this module loads none of them."""

import functools
import pkgutil
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from voxstat.declarations import Option, declared, flag
from voxstat.errors import InputError, listing, suggest

if TYPE_CHECKING:
    from voxstat.models.base import Model

MODELS = {
    "mmglm": "voxstat.models.regression.mmglm:MMGLM",
    "palmr": "voxstat.models.regression.palmr:PALMR",
    "l1": "voxstat.models.regression.m_estimators:L1",
    "huber": "voxstat.models.regression.m_estimators:Huber",
    "tukey": "voxstat.models.regression.m_estimators:Tukey",
    "mixed": "voxstat.models.longitudinal.mixed:Mixed",
    "mixed-nonlinear": "voxstat.models.longitudinal.mixed_nonlinear:MixedNonlinear",
    "rcca": "voxstat.models.cca.rcca:RCCA",
    "kernel": "voxstat.models.curves.kernel:Kernel",
    "local": "voxstat.models.curves.local:Local",
    "dirichlet": "voxstat.models.curves.dirichlet:Dirichlet",
}

Spelling = Callable[[str], str]  # how messages name an option: as a flag, or as an argument


def model_class(name: str, spell: Spelling = flag) -> "type[Model]":
    if name not in MODELS:
        raise InputError(f"Unknown {spell('model')} '{name}'. {suggest(name, MODELS)}")
    return pkgutil.resolve_name(MODELS[name])


def options_of_all_models() -> dict[str, Option]:
    """Each model's options, with their owners in the help. None leaves the default to the model."""
    return _options_of(tuple(MODELS))


@functools.cache
def _options_of(models: tuple[str, ...]) -> dict[str, Option]:
    by_model = {name: declared(model_class(name)) for name in models}
    options: dict[str, Option] = {}
    for own in by_model.values():
        for name, option in own.items():
            owners = [model for model, theirs in by_model.items() if name in theirs]
            text = option.help
            if len(owners) < len(models):
                text = f"{', '.join(owners)}: {text}"
                if option.default is not None:
                    text += f" Default: {str(option.default).lower()}."
            options.setdefault(name, replace(option, help=text, default=None))
    return options


def build_model(name: str, options: Mapping[str, Any], spell: Spelling = flag) -> "Model":
    """The model with these options, each checked. None stands for the default."""
    chosen = model_class(name, spell)
    known = declared(chosen)
    values = {"solver": chosen.traits.solvers[0]}
    for option, value in options.items():
        if value is None:
            continue
        if option not in known:
            owners = [other for other in MODELS if option in declared(model_class(other))]
            remedy = f"It belongs to {listing(owners)}." if owners else suggest(option, known)
            raise InputError(f"{spell(option)} does not apply to {spell('model')} {name}. {remedy}")
        values[option] = known[option].parse(value, spell(option))
    if values["solver"] not in chosen.traits.solvers:
        raise InputError(
            f"{spell('model')} {name} has no solver '{values['solver']}'. "
            f"It has: {listing(chosen.traits.solvers)}."
        )
    return chosen(**values)
