"""The formula and its columns."""
