"""One image smoothed or moved on its manifold, and the transforms that move it."""
