"""The options that several commands take. Each function gives one, as a dataclass field."""

from typing import Any

from voxstat.declarations import Choices, option
from voxstat.doubts import DOUBTS


def accept() -> Any:
    return option(
        (),
        Choices("NAME", words=DOUBTS),
        "Go on although this doubt arises, because you know that it does not apply. A refusal "
        "gives the name, and docs/reference/doubts.md lists them all. Repeat it for several.",
    )
