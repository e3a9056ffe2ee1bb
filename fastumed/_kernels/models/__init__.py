"""The families' probabilities, and the inverse of g."""
