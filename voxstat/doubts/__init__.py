"""Every doubt on which voxstat refuses a command, in a module for each topic.

To add one, subclass `Doubt` in the module of its topic, and give an instance to `Log.doubt`.
Nothing heavy is imported here, so that --help answers at once.
"""

from voxstat.doubts import coverage, files, formulas, people, tables, transforms, values
from voxstat.doubts.base import Doubt

TOPICS = (tables, formulas, people, values, coverage, files, transforms)
DOUBTS: dict[str, type[Doubt]] = {kind.name: kind for kind in Doubt.__subclasses__()}
