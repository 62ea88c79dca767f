"""The synthetic experiments of the papers. Each module lists its own in `TABLES`."""
