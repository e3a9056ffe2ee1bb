"""Values against fitted models: p-values, thresholds and flags."""
