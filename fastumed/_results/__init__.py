"""`Fit`, and the scores and tables that come from it."""
