"""The monitor, which follows streams one tick at a time."""
