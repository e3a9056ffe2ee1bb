"""Benchmarks. Each compares fastumed with peers in the same run; none is a test."""
