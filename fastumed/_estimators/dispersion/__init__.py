"""Three ways to estimate a dispersion. Each wraps an estimator that takes a known one."""
