"""Simulated cohorts with a known answer, and the tests of `fit` run on them without files."""
