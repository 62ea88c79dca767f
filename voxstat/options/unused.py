"""Options that have no effect on a run. They get a warning, so that scripts keep working."""

from collections.abc import Iterator, Sequence

from voxstat.declarations import flag
from voxstat.io.conventions.base import ImageType
from voxstat.messages import Log
from voxstat.models.base import Model
from voxstat.options.settings import Settings

_OF_SOME_TYPES = ("odf_order", "eig_floor", "keep_zeros", "directions")
_CHOOSING_TESTS = ("test", "contrast", "fsl_con", "fsl_fts")
_OF_TESTS = (
    "atlas",
    "statistic",
    "null",
    "shuffle",
    "alternative",
    "tfce_preset",
    "cluster_z",
    "alpha",
    "pareto_tail",
)


def warn_of_unused(settings: Settings, model: Model, kinds: Sequence[ImageType], log: Log) -> None:
    changed = settings.changed()
    for names, reason in _unused(settings, model, kinds):
        flags = [flag(name) for name in names if name in changed]
        if flags:
            verb = "has" if len(flags) == 1 else "have"
            log.warn(f"{', '.join(flags)} {verb} no effect {reason}.")


def _unused(
    settings: Settings, model: Model, kinds: Sequence[ImageType]
) -> Iterator[tuple[Sequence[str], str]]:
    """Options, and why this run does not use them."""
    # A fit reads and repairs its images as the filters do.
    used = {name for kind in kinds for name in kind.filter_options}
    types = " or ".join(dict.fromkeys(kind.name for kind in kinds))
    yield [name for name in _OF_SOME_TYPES if name not in used], f"on --type {types}"

    if settings.tests.permutations == 0:
        # A model that correlates takes from these what it correlates the images with.
        choosing = () if model.traits.correlates else _CHOOSING_TESTS
        yield [*choosing, *_OF_TESTS], "with --permutations 0, which tests nothing"
    elif not model.traits.has_scores and settings.tests.null != "refit":
        reason = f"on --model {settings.fit.model}, which is tested only with --null refit"
        yield ["permutations", *_OF_TESTS], reason
    elif not settings.correction.tfce:
        yield ["tfce_preset"], "with --no-tfce"
