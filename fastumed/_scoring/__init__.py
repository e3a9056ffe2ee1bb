"""Scoring new values: match each with its stream, choose its distribution, and run the kernel."""
