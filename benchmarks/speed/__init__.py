"""How soon does the answer come? See docs/performance.md."""
