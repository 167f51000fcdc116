"""The objective's half of the relay: the value and gradient for each lane that waits for them."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqn.engine.control import put_row, take_row
from jaxqn.schedules import queues

At = Callable[[Array, Array], tuple[Array, Array]]
"""From a point and its start's row in the window to f and g."""


def evaluate(at: At, width: int, table: Array, xs: Array) -> Array:
    """Full groups of `width` lanes go together, and the rest one by one. No idle lane goes."""

    def row_of(k: Array) -> tuple[Array, Array]:
        lane = queues.waiting_lane(table, k)
        start = queues.read(table, queues.STARTS, lane) + table[queues.TALLY, queues.OFFSET]
        f, g = at(take_row(xs, lane), start)
        return lane, lax.concatenate([f[None], g], 0)

    def group(number: Array, rows: Array) -> Array:
        lanes, found = jax.vmap(row_of)(number * width + lax.iota(jnp.int32, width))
        return rows.at[lanes].set(found, unique_indices=True)

    rows, done = jnp.zeros((len(xs), 1 + xs.shape[1]), xs.dtype), jnp.int32(0)
    count = queues.waiting_count(table)
    if 1 < width <= len(xs):
        rows, done = lax.fori_loop(done, count // width, group, rows), count - count % width
    return lax.fori_loop(done, count, lambda k, rows: put_row(rows, *row_of(k)), rows)
