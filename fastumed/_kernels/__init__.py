"""Compiled kernels. They release the GIL, and take their input in blocks."""
