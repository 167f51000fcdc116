"""A direct call, cut into spans that host threads take in turn.

XLA runs a loop on one core, so threads are what uses the rest. Short spans also give a
progress bar something to count and Ctrl-C somewhere to stop.
"""

import math
import os
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

LONGEST_SPAN_SECONDS = 0.2
SHORTEST_SPAN_SECONDS = 0.002


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@dataclass
class SpanRunner:
    """A compiled `solve(first, count, *operands)` that returns `capacity` rows."""

    solve: Callable[..., Any]
    size: int
    capacity: int
    workers: int
    adaptive: bool
    """Whether spans may vary with the clock. Not for pools, whose lanes it would reshuffle."""
    seconds_per_start: float = math.inf

    def __call__(self, operands: Any, report: Callable[[int], Any]) -> Any:
        """All rows, on the host. `report` gets the number of starts in each finished span."""
        lock, stop = threading.Lock(), threading.Event()
        taken = 0
        gathered: list[Any] = []

        def work() -> None:
            nonlocal taken
            while not stop.is_set():
                with lock:
                    first, count = taken, self._next_count(self.size - taken)
                    taken += count
                if count == 0:
                    return
                began = time.perf_counter()
                rows = self.solve(np.int32(first), np.int32(count), operands)
                rows = jax.tree.map(np.asarray, rows)
                self.seconds_per_start = (time.perf_counter() - began) / count
                with lock:
                    if not gathered:
                        gathered.append(jax.tree.map(self._buffer, rows))
                    report(count)
                for whole, part in zip(*map(jax.tree.leaves, (gathered, rows)), strict=True):
                    whole[first : first + count] = part[:count]

        executor = ThreadPoolExecutor(self.workers)
        try:
            pending = {executor.submit(work) for _ in range(self.workers)}
            while pending:
                # The timeout lets Ctrl-C through on platforms where a plain wait would not.
                finished, pending = wait(pending, 0.1, "FIRST_EXCEPTION")
                for future in finished:
                    future.result()
        finally:
            stop.set()
            executor.shutdown(wait=False)
        return gathered[0]

    def _next_count(self, left: int) -> int:
        count = self.capacity
        if self.adaptive:
            # Spans shrink towards the end, so that the threads finish together.
            fair = max(left / (2 * self.workers), SHORTEST_SPAN_SECONDS / self.seconds_per_start)
            count = max(1, int(min(count, fair, LONGEST_SPAN_SECONDS / self.seconds_per_start)))
        return min(count, left)

    def _buffer(self, rows: np.ndarray) -> np.ndarray:
        return np.empty((self.size, *rows.shape[1:]), rows.dtype)
