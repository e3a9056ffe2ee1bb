"""Scoring new values: match each with its stream, choose its law, and run the kernel."""
