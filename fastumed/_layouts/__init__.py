"""Ways that streams lie in memory. Each gives cells and tallies, and knows no family."""
