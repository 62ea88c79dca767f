"""Write the manual's page of options, from their declarations.

Usage: python -m scripts.docs.options
"""

import inspect
import re
from pathlib import Path

import click

from voxstat.cli.main import COMMANDS, voxstat

PAGE = Path(__file__).parents[2] / "docs/reference/options.md"
_INTRODUCTION = """\
<!-- Written by `python -m scripts.docs.options`. Change the declarations, not this page. -->
# Options

`voxstat COMMAND --help` prints the same text. Each option of each command is also a key of a
[config file](../guides/clusters.md#keep-the-analysis-in-a-file), and those of `fit` are keywords in
[Python](api.md). An option that takes one value is refused if it is given two different ones.
`NAME=` says which image of the formula an option is for, where there are two.
"""


def page():
    # `check` has the options of `fit`.
    names = ["fit", *(name for name in COMMANDS if name not in ("fit", "check"))]
    seen = {}
    return "\n".join([_INTRODUCTION, *(section(name, seen) for name in names)])


def section(name, seen):
    """`seen` has the command under which each option's text stands already."""
    parent = click.Context(voxstat, **voxstat.context_settings)
    command = voxstat.get_command(parent, name)
    context = command.make_context(name, [], parent=parent, resilient_parsing=True)
    usage = " ".join(["voxstat", name, *command.collect_usage_pieces(context)])
    title = "`fit` and `check`" if name == "fit" else f"`{name}`"
    parts = [f"## {title}\n", f"`{usage}`\n", inspect.cleandoc(command.help) + "\n"]
    sections = command.sections(context)
    if len(sections) > 1:
        for heading, records in sections.items():
            parts += [f"### {heading}\n", table(records)]
            seen |= dict.fromkeys(records, name)
        return "\n".join(parts)
    (records,) = sections.values()
    seen |= {record: name for record in records if record not in seen or "[required]" in record[1]}
    owners = {record: seen[record] for record in records}
    parts.append(table([record for record in records if owners[record] == name]))
    for other in dict.fromkeys(owner for owner in owners.values() if owner != name):
        flags = [re.search(r"--[\w-]+", one[0])[0] for one in records if owners[one] == other]
        anchor = "fit-and-check" if other == "fit" else other
        parts.append(f"These are as in [`{other}`](#{anchor}): `{'`, `'.join(flags)}`.\n")
    return "\n".join(parts)


def table(records):
    if not records:
        return ""
    rows = [(f"`{spelling}`", " ".join(text.split())) for spelling, text in records]
    lines = [" | ".join(cell.replace("|", r"\|") for cell in row) for row in rows]
    return "| Option | Meaning |\n|---|---|\n" + "".join(f"| {line} |\n" for line in lines)


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8")
