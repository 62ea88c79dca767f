"""What a run tells its user. Everything goes to stderr, and is kept for run.json."""

import sys
from dataclasses import dataclass, field


@dataclass
class Log:
    quiet: bool = False
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def say(self, message: str) -> None:
        """Progress, which is not kept."""
        if not self.quiet:
            print(message, file=sys.stderr)

    def note(self, message: str) -> None:
        """Something that a reader of the results should know."""
        if message not in self.notes:
            self.notes.append(message)
            self.say(f"Note: {message}")

    def warn(self, message: str) -> None:
        """Something that may be wrong. It is shown even under --quiet."""
        if message not in self.warnings:
            self.warnings.append(message)
            print(f"Warning: {message}", file=sys.stderr)
