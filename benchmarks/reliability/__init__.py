"""Is the answer right, and does the status say so? See docs/reliability.md."""
