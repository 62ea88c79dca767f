"""Data with a known answer, and what is measured on them. Tests and scripts both use these."""
