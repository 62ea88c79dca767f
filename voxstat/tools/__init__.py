"""The commands other than fit, as functions."""
