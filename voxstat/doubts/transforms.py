"""Warps, affines and registration."""
