"""Permutation inference on scores. Nothing here knows of files or workers."""
