"""Run one from the root of a clone, as in `python -m benchmarks.speed.peers`."""
