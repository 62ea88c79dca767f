"""The analysis voxel by voxel. `analysis.py` runs its stages."""
