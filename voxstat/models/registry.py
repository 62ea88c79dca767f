"""The models by name. Importing this module loads none of them."""

import dataclasses
import importlib
import math
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any

from voxstat.errors import InputError, listing, suggest

if TYPE_CHECKING:
    from voxstat.models.base import Model

MODELS = {
    "mmglm": "mmglm.MMGLM",
    "palmr": "palmr.PALMR",
    "l1": "m_estimators.L1",
    "huber": "m_estimators.Huber",
    "tukey": "m_estimators.Tukey",
    "mixed": "mixed.Mixed",
    "mixed-nonlinear": "mixed_nonlinear.MixedNonlinear",
    "rcca": "rcca.RCCA",
    "kernel": "kernel.Kernel",
    "local": "local.Local",
    "dirichlet": "dirichlet.Dirichlet",
}

# The words an option accepts, and the range of its numbers.
_ALLOWED: dict[str, tuple[tuple[str, ...], tuple[float, float] | None]] = {
    "rho": (("auto", "cv"), (1e-12, math.inf)),
    "lambda_": (("auto",), (0, math.inf)),
    "mixing_rate": (("auto",), (0, 1)),
    "bandwidth": (("auto",), (1e-3, math.inf)),
    "estimator": (("mean", "median"), None),
    "efficiency": ((), (0.5, 0.999)),
    "centres": ((), (2, math.inf)),
    "iterations": ((), (15, math.inf)),
    "concentration": ((), (1e-3, 100)),
}
_WHOLE = ("centres", "iterations")


def flag(option: str) -> str:
    """The command-line spelling of a Python keyword."""
    return "--" + option.rstrip("_").replace("_", "-")


def model_class(name: str) -> "type[Model]":
    if name not in MODELS:
        raise InputError(f"Unknown --model '{name}'. {suggest(name, MODELS)}")
    module, attribute = MODELS[name].split(".")
    return getattr(importlib.import_module(f"voxstat.models.{module}"), attribute)


def model_options(name: str) -> dict[str, Any]:
    """A model's options and their defaults."""
    fields = dataclasses.fields(model_class(name))
    return {field.name: field.default for field in fields if "derived" not in field.metadata}


def build_model(name: str, options: dict[str, Any]) -> "Model":
    """The model with these options, each checked. None stands for the default."""
    chosen, known = model_class(name), model_options(name)
    given = {option: value for option, value in options.items() if value is not None}
    for option, value in given.items():
        if option not in known:
            owners = [other for other in MODELS if option in model_options(other)]
            remedy = f"It belongs to {listing(owners)}." if owners else suggest(option, known)
            raise InputError(f"{flag(option)} does not apply to --model {name}. {remedy}")
        if option in _ALLOWED:
            _check(option, value)
    if given.get("solver", chosen.solvers[0]) not in chosen.solvers:
        raise InputError(
            f"--model {name} has no solver '{given['solver']}'. It has: {listing(chosen.solvers)}."
        )
    return chosen(**given)


def _check(option: str, value: Any) -> None:
    words, bounds = _ALLOWED[option]
    whole = option in _WHOLE
    if isinstance(value, str):
        if value in words:
            return
    elif bounds and isinstance(value, Integral if whole else Real):
        number = float(value)
        if bounds[0] <= number <= bounds[1] and math.isfinite(number):
            return
    choices = list(words)
    if bounds:
        upper = f" to {bounds[1]:g}" if math.isfinite(bounds[1]) else " up"
        choices.append(f"a {'whole ' * whole}number from {bounds[0]:g}{upper}")
    raise InputError(f"{flag(option)} must be {' or '.join(choices)}, not '{value}'.")
