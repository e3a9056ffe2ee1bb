"""What only the `Accumulator` uses: its waiting updates and its file."""
