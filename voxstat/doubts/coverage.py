"""The cohort's images, and the voxels that they cover."""
