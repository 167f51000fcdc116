"""The relay's book-keeping: a queue of lanes for each job, in one table of integers.

Row j lists the lanes whose job is j, and ends in their number. The next row has each lane's
start, and the last the tally of the block.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqn.methods.algebra import where

IDLE, OPEN, PLAN, CLOSE, END, CHECK, DESCEND, PROBE, STARTS, TALLY = np.arange(10, dtype=np.int32)
WAITING = CHECK, DESCEND, PROBE
"""The jobs that wait for an evaluation."""
# The columns of the tally: the block's starts, those that have begun and ended, and the row
# of its first start in the objective's window.
SIZE, BEGUN, ENDED, OFFSET = np.arange(4, dtype=np.int32)


def shape(lanes: int) -> tuple[int, int]:
    return int(TALLY) + 1, max(lanes, int(OFFSET)) + 1


def new_table(lanes: int, size: int, offset: int) -> np.ndarray:
    table = np.zeros(shape(lanes), np.int32)
    table[IDLE, :lanes], table[IDLE, -1] = np.arange(lanes)[::-1], lanes
    table[TALLY, SIZE], table[TALLY, OFFSET] = size, offset
    return table


def lanes_of(table: np.ndarray, *jobs: Any) -> np.ndarray:
    return np.concatenate([table[job, : table[job, -1]] for job in jobs])


def halted(table: np.ndarray) -> np.ndarray:
    """With every running start told to end."""
    table, running = table.copy(), lanes_of(table, *range(OPEN, STARTS))
    table[OPEN:STARTS, -1] = 0
    table[END, : len(running)], table[END, -1] = running, len(running)
    return table


def read(table: Array, row: Any, column: Any) -> Array:
    return lax.dynamic_slice(table, (row, column), (1, 1), allow_negative_indices=False).reshape(())


def write(table: Array, row: Any, column: Any, value: Any) -> Array:
    value = jnp.full((1, 1), value, jnp.int32)
    return lax.dynamic_update_slice(table, value, (row, column), allow_negative_indices=False)


def length(table: Array, job: Any) -> Array:
    return read(table, job, np.int32(table.shape[1] - 1))


def with_length(table: Array, job: Any, count: Any) -> Array:
    return write(table, job, np.int32(table.shape[1] - 1), count)


def appended(table: Array, job: Any, lane: Array) -> Array:
    count = lax.optimization_barrier(length(table, job))
    return with_length(write(table, job, count, lane), job, count + 1)


def waiting_count(table: Array) -> Array:
    return length(table, CHECK) + length(table, DESCEND) + length(table, PROBE)


def waiting_lane(table: Array, k: Array) -> Array:
    """The k-th of the lanes that wait for an evaluation."""
    job = jnp.asarray(CHECK)
    for earlier in WAITING[:-1]:
        is_later = (job == earlier) & (k >= length(table, earlier))
        job, k = where(is_later, earlier + 1, job), where(is_later, k - length(table, earlier), k)
    return read(table, job, k)
