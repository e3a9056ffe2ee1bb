"""Fits of values that each have their own exposure. None of this is in the paper."""
