"""The test statistics by name. Importing this module loads none of them."""

import pkgutil
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from voxstat.inference.statistics.base import Statistic

# These two choose what is tested. Each part of that, or the whole, then gets Pillai's trace.
AUTO_STATISTIC, COMBINED_STATISTIC = "auto", "combined"
STATISTICS = {
    "pillai": "voxstat.inference.statistics.pillai:Pillai",
    "pseudo-f": "voxstat.inference.statistics.pseudo_f:PseudoF",
    "cramer": "voxstat.inference.statistics.cramer:Cramer",
}


def statistic_named(name: str) -> "Statistic":
    if name in (AUTO_STATISTIC, COMBINED_STATISTIC):
        name = "pillai"
    return pkgutil.resolve_name(STATISTICS[name])()
