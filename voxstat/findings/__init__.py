"""Clusters, peaks and regions, and how much each measure changes in them."""
