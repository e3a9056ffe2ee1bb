"""The estimators other than umed, and intervals."""
