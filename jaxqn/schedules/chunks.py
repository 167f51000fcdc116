"""The runner of a direct call: chunks of the starts, which threads take in turn.

XLA runs a loop on one core, hence the threads. A chunk is copied into a window with a fixed
number of rows, so that one program serves any number of starts.
"""

import math
import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from functools import cache
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from jaxqn.schedules.batch import Batch
from jaxqn.schedules.settings import own_settings

T = TypeVar("T")
MOST_THREADS = 1024
# Each chunk allocates a whole window of results, so that must be small beside its work.
WINDOW_ROWS, RESULT_BYTES, INPUT_BYTES = 2048, 2**19, 2**21
Report = Callable[[int], Any]


class Chunk(NamedTuple):
    first: int
    length: int
    is_cancelled: Callable[[], bool]
    """Whether an error or Ctrl-C has ended the call."""


Run = Callable[[Chunk], tuple[int, Any]]
"""Gives how many of a chunk's starts it has solved, and their rows. The rest is run again."""


class Windows(threading.local):
    """Each thread fills the same buffers again and again."""

    def __init__(self, batch: Batch, rows: int) -> None:
        self._batch = batch
        self._buffers = [
            aligned((rows, *part.shape[1:]), jax.dtypes.canonicalize_dtype(part.dtype))
            for part in batch.gathered(np.arange(0))
        ]
        masks = tuple(min(mask, 1) for mask in batch.masks)
        self.window = Batch(batch.joined(self._buffers), masks, (rows,))

    def of(self, chunk: Chunk) -> Batch:
        """The window, with this chunk in its first rows."""
        for buffer, part in zip(self._buffers, parts_of(self._batch, chunk), strict=True):
            buffer[: chunk.length] = part
        return self.window


def parts_of(batch: Batch, chunk: Chunk) -> list[np.ndarray]:
    ends = chunk.first, chunk.first + chunk.length
    return batch.gathered(slice(*ends) if len(batch.shape) == 1 else np.arange(*ends))


def rows_of_a_window(batch: Batch, result_bytes: int) -> int:
    pairs = zip(jax.tree.leaves(batch.tree), batch.masks, strict=True)
    inputs = sum(leaf[(0,) * mask.bit_count()].nbytes for leaf, mask in pairs if mask)
    return max(min(WINDOW_ROWS, INPUT_BYTES // max(inputs, 1), RESULT_BYTES // result_bytes), 1)


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def _executor(process: int) -> ThreadPoolExecutor:
    """It starts threads as they are needed, and keeps them. A fork has none, so gets its own."""
    return ThreadPoolExecutor(MOST_THREADS, "jaxqn")


def in_background(work: Callable[[], T]) -> Future[T]:
    return _executor(os.getpid()).submit(work)


def run_chunks(
    run: Run, size: int, lengths: tuple[int, int], workers: int, report: Report, is_relay: bool
) -> Any:
    """The rows of all starts, on the host. `lengths` has the shortest chunk and the longest.

    An error or Ctrl-C cancels the other threads. Only the caller's thread hears Ctrl-C, and not
    while a program runs. So it takes chunks itself only if they are the relay's.
    """
    shortest, longest, left = max(lengths[0], 1), max(lengths[1], 1), size
    threads = max(min(workers, 4 * size // shortest, size), 1)
    lock, stop, x64 = threading.Lock(), threading.Event(), jax.enable_x64.value  # type: ignore[attr-defined]
    waiting, wholes, structures = [(0, size)], list[np.ndarray](), list[Any]()

    def fair_lengths() -> Iterator[int]:
        """One length for each thread, and ever shorter ones, so that they finish together."""
        while True:
            share = max(-(-left // threads), 1)
            is_last = threads == 1 or share < 2 * shortest
            yield from [min(share if is_last else 3 * share // 4, longest)] * threads

    fair = fair_lengths()

    def next_chunk() -> tuple[int, int]:
        first, end = waiting.pop()
        count = min(next(fair), end - first)
        waiting.extend([(first + count, end)] * (first + count < end))
        return first, count

    def work() -> None:
        nonlocal left
        while not stop.is_set():
            with lock:
                if not waiting:
                    return
                first, count = next_chunk()
                left -= count
            done, rows = run(Chunk(first, count, stop.is_set))
            parts, structure = jax.tree.flatten(rows)
            parts = [np.asarray(part) for part in parts]
            with lock:
                if done < count:
                    waiting.append((first + done, first + count))
                    left += count - done
                if not structures:
                    wholes.extend(aligned((size, *a.shape[1:]), a.dtype) for a in parts)
                    structures.append(structure)
                report(done)
            for whole, part in zip(wholes, parts, strict=True):
                whole[first : first + done] = part[:done]

    def help_out() -> None:
        try:
            with own_settings(x64):
                work()
        except BaseException:
            stop.set()
            raise

    helpers = [in_background(help_out) for _ in range(threads - is_relay)]
    try:
        if is_relay:
            work()
        for helper in helpers:
            while not helper.done():  # the timeout lets Ctrl-C through where a plain wait would not
                wait([helper], 0.1)
            helper.result()
    finally:
        stop.set()
    return structures[0].unflatten(wholes)


def aligned(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """JAX reads an array in place if it begins at a multiple of 64 bytes, and else copies it."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    if size < 2**12:
        return np.empty(shape, dtype)
    raw = np.empty(size + 64, np.uint8)
    return np.ndarray(shape, dtype, raw.data, -raw.__array_interface__["data"][0] % 64)
