"""A direct call, cut into spans that host threads take in turn.

XLA runs a loop on one core, so threads are what uses the rest. A compiled program sees a
window of the batch whose size is fixed, so it serves any number of starts.
"""

import math
import os
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor, wait
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

LONGEST_SPAN_SECONDS = 0.2
SHORTEST_SPAN_SECONDS = 0.002
# JAX reads an array in place if it begins at a multiple of so many bytes, and else copies it.
ALIGNMENT = 64

_SETTINGS: list[Any] = [
    jax.enable_x64,
    jax.debug_nans,
    jax.debug_infs,
    jax.transfer_guard_host_to_device,
    jax.transfer_guard_device_to_device,
    jax.transfer_guard_device_to_host,
]

Report = Callable[[int], Any]
Solve = Callable[[int, int, Report], Any]
"""From a span's first start and its length to their rows. It reports the starts that end."""


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def equal_spans(size: int, capacity: int, workers: int, least: int) -> Callable[[int], int]:
    """Spans that depend on nothing else: a few for each worker, unless that makes them short."""
    rounds = max(math.ceil(size / (workers * capacity)), min(size // (workers * least), 8))
    length = math.ceil(size / (workers * rounds))
    return lambda left: min(left, length)


@dataclass
class Pace:
    """Spans by the clock, for a program that reports only at the end of one."""

    capacity: int
    seconds_per_start: float = math.inf

    def timed(self, solve: Solve) -> Solve:
        def solve_and_time(first: int, count: int, report: Report) -> Any:
            began = time.perf_counter()
            rows = solve(first, count, report)
            self.seconds_per_start = (time.perf_counter() - began) / count
            return rows

        return solve_and_time

    def spans(self, size: int, workers: int) -> Callable[[int], int]:
        def next_length(left: int) -> int:
            # They shrink towards the end, so that the threads finish together.
            fair = max(left / (1.5 * workers), SHORTEST_SPAN_SECONDS / self.seconds_per_start)
            longest = LONGEST_SPAN_SECONDS / self.seconds_per_start
            most = min(roomy(self.capacity), math.ceil(size / workers), longest)
            return min(max(1, int(min(fair, most))), left)

        return next_length


def run_spans(
    solve: Solve, size: int, next_length: Callable[[int], int], workers: int, report: Report
) -> Any:
    """The rows of all starts, on the host. One worker is the caller's own thread."""
    lock, stop, taken = threading.Lock(), threading.Event(), 0
    gathered: list[Any] = []

    def report_or_stop(count: int) -> None:
        if stop.is_set():
            raise CancelledError
        if count:
            with lock:
                report(count)

    def work() -> None:
        nonlocal taken
        while not stop.is_set():
            with lock:
                first, count = taken, next_length(size - taken)
                taken += count
            if count == 0:
                return
            rows = solve(first, count, report_or_stop)
            with lock:
                if not gathered:
                    gathered.append(jax.tree.map(lambda a: _padded(a[:0], size), rows))
            for whole, part in zip(*map(jax.tree.leaves, (gathered, rows)), strict=True):
                whole[first : first + count] = part[:count]

    if workers == 1:
        work()
        return gathered[0]
    executor = ThreadPoolExecutor(workers)
    try:
        with lock:  # a span that began now would hold up the start of the other threads
            pending = {executor.submit(with_settings_of_now(work)) for _ in range(workers)}
        while pending:
            # The timeout lets Ctrl-C through on platforms where a plain wait would not.
            finished, pending = wait(pending, 0.1, "FIRST_EXCEPTION")
            for future in finished:
                future.result()
    finally:
        stop.set()
        executor.shutdown(wait=False)
    return gathered[0]


def with_settings_of_now(fun: Callable[..., Any]) -> Callable[..., Any]:
    """`fun`, under the present settings that bear on running a program, in whatever thread."""
    now = [(setting, setting.value) for setting in _SETTINGS]

    def run(*args: Any) -> Any:
        with ExitStack() as stack:
            for setting, value in now:
                if setting.value != value:
                    stack.enter_context(setting(value))
            return fun(*args)

    return run


@contextmanager
def own_settings() -> Iterator[None]:
    """JAX's checks on values and transfers are meant for the user's, and not for the solver's."""
    with jax.debug_nans(False), jax.debug_infs(False), jax.transfer_guard("allow"):
        yield


def roomy(capacity: int) -> int:
    """The longest span that lets its window begin on an aligned row."""
    return capacity - ALIGNMENT // 4 if capacity > ALIGNMENT else capacity


def window(own: list[np.ndarray], first: int, count: int, capacity: int) -> tuple[Any, list[Any]]:
    """Where a span begins in its window, and that window: a view, if the batch fills one."""
    if not own or len(own[0]) < capacity:
        return np.int32(0), [_padded(rows[first : first + count], capacity) for rows in own]
    edge = min(first, len(own[0]) - capacity)
    aligned = edge - edge % (ALIGNMENT // 4)  # most dtypes have four bytes or more
    edge = aligned if first + count <= aligned + capacity else edge
    return np.int32(first - edge), [rows[edge : edge + capacity] for rows in own]


def aligned_zeros(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    raw = np.zeros(math.prod(shape) * np.dtype(dtype).itemsize + ALIGNMENT, np.uint8)
    return np.ndarray(shape, dtype, raw.data, -raw.ctypes.data % ALIGNMENT)


def _padded(rows: np.ndarray, count: int) -> np.ndarray:
    padded = aligned_zeros((count, *rows.shape[1:]), rows.dtype)
    padded[: len(rows)] = rows
    return padded


def blaming(solve: Solve) -> Solve:
    """`solve`, whose error names the start that raises it again alone, if bisection finds one."""

    def fails(first: int, count: int, report: Report) -> bool:
        try:
            solve(first, count, lambda _: report(0))
        except (jax.errors.JaxRuntimeError, ValueError):
            return True
        return False

    def solve_or_blame(first: int, count: int, report: Report) -> Any:
        try:
            return solve(first, count, report)
        except (jax.errors.JaxRuntimeError, ValueError) as error:
            while half := count // 2:
                first, count = (
                    (first, half) if fails(first, half, report) else (first + half, count - half)
                )
            culprit = f"start {first}" if fails(first, 1, report) else "some start"
            raise jax.errors.JaxRuntimeError(
                f"the objective raised an error for {culprit}, which ends the whole batch. Make "
                "it return NaN or infinity instead (with Diffrax or Optimistix, pass throw=False), "
                "and the solver will back off or give that start a status. The error was:\n"
                f"{error}"
            ) from error

    return solve_or_blame
