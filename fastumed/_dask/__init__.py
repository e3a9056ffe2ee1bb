"""Dask arrays and frames. Chunks are tallied where they lie, and only tallies travel."""
