"""Reading, checking and counting values."""
