"""Ways that streams lie in memory, and their summaries. They know no family."""
