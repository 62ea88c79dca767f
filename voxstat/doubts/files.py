"""Headers, axes, masks and atlases."""
