"""What does a batch cost on a GPU? See docs/gpu.md."""
