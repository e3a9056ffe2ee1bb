"""Arguments, types and threads."""
