"""Users' containers as counts, labels, keys and times."""
