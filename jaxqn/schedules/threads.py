"""A direct call, cut into spans that host threads take in turn.

XLA runs a loop on one core, so threads are what uses the rest. Short spans also give a
progress bar something to count and Ctrl-C somewhere to stop. The compiled program sees a
window of the batch whose size is fixed, so it serves any number of starts.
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
SHORTEST_SPAN_SECONDS = 0.001


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@dataclass
class SpanRunner:
    """A compiled `solve(first, count, own, shared)`, whose `own` arrays and results have
    `capacity` rows."""

    solve: Callable[..., Any]
    capacity: int
    adaptive: bool
    """Whether spans may vary with the clock. A pool needs long ones, to keep its lanes full."""
    seconds_per_start: float = math.inf

    def __call__(
        self, own: list[np.ndarray], shared: Any, workers: int, report: Callable[[int], Any]
    ) -> Any:
        """All rows, on the host. `report` gets the number of starts in each finished span."""
        lock, stop = threading.Lock(), threading.Event()
        size, taken, wide = len(own[0]), 0, jax.config.jax_enable_x64  # type: ignore[attr-defined]
        gathered: list[Any] = []
        if size < self.capacity:
            own = [_padded(rows, self.capacity) for rows in own]

        def solve(first: int, count: int) -> Any:
            edge = min(first, len(own[0]) - self.capacity)
            window = [rows[edge : edge + self.capacity] for rows in own]
            rows = self.solve(np.int32(first - edge), np.int32(count), window, shared)
            return jax.tree.map(np.asarray, rows)

        def work() -> None:
            nonlocal taken
            while not stop.is_set():
                with lock:
                    first, count = taken, self._next_count(size, size - taken, workers)
                    taken += count
                if count == 0:
                    return
                began = time.perf_counter()
                try:
                    rows = solve(first, count)
                except Exception as error:
                    raise _blamed(error, solve, first, count) from error
                self.seconds_per_start = (time.perf_counter() - began) / count
                with lock:
                    if not gathered:
                        gathered.append(jax.tree.map(lambda a: _padded(a[:0], size), rows))
                    report(count)
                for whole, part in zip(*map(jax.tree.leaves, (gathered, rows)), strict=True):
                    whole[first : first + count] = part[:count]

        def work_as_the_caller() -> None:  # JAX's settings belong to a thread
            with (
                jax.enable_x64(wide),
                jax.transfer_guard("allow"),
                jax.debug_nans(False),
                jax.debug_infs(False),
            ):
                work()

        executor = ThreadPoolExecutor(workers)
        try:
            pending = {executor.submit(work_as_the_caller) for _ in range(min(workers, size))}
            while pending:
                # The timeout lets Ctrl-C through on platforms where a plain wait would not.
                finished, pending = wait(pending, 0.1, "FIRST_EXCEPTION")
                for future in finished:
                    future.result()
        finally:
            stop.set()
            executor.shutdown(wait=False)
        return gathered[0]

    def _next_count(self, size: int, left: int, workers: int) -> int:
        if not self.adaptive:  # equal parts, so that no thread is left with a remnant
            return min(
                left, math.ceil(size / (workers * math.ceil(size / (workers * self.capacity))))
            )
        # Spans shrink towards the end, so that the threads finish together.
        fair = max(left / (2 * workers), SHORTEST_SPAN_SECONDS / self.seconds_per_start)
        count = max(1, int(min(self.capacity, fair, LONGEST_SPAN_SECONDS / self.seconds_per_start)))
        return min(count, left)


def _padded(rows: np.ndarray, count: int) -> np.ndarray:
    padded = np.zeros((count, *rows.shape[1:]), rows.dtype)
    padded[: len(rows)] = rows
    return padded


def _blamed(
    error: Exception, solve: Callable[[int, int], Any], first: int, count: int
) -> Exception:
    """The error of a span, naming the start that raised it, which bisection finds."""
    while count > 1:
        half = count // 2
        try:
            solve(first, half)
        except Exception:
            count = half
        else:
            first, count = first + half, count - half
    return jax.errors.JaxRuntimeError(
        f"the objective raised an error for start {first}, which ends the whole batch. Make it "
        "return NaN or infinity instead (with Diffrax or Optimistix, pass throw=False), and the "
        f"solver will back off or give that start a status. The error was:\n{error}"
    )
