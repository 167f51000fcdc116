"""A small pool whose lanes are the CPU's vector lanes, all within one kernel.

For a few variables, one start alone is bound by the latency of its scalar arithmetic.
Many starts side by side fill the vector units instead.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqn.engine.batch import Batch, Span, Task, put_row, take_row
from jaxqn.engine.lanes import over_lanes
from jaxqn.engine.state import Outcome, State
from jaxqn.methods.algebra import select


class Feed(NamedTuple):
    """The traffic between the batch and the lanes, which are the last axis of each array."""

    own: list[Array]
    starts: Array
    waiting: Array
    outcomes: Outcome


def run_simd(task: Task, batch: Batch, span: Span, lanes: int) -> Outcome:
    loop = task.loop
    lane_numbers = jnp.arange(lanes, dtype=jnp.int32)

    def step(state: State, ended: Array, own: list[Array]) -> tuple[State, Array, Outcome]:
        inputs = batch.join(own)
        state = select(ended, loop.reload(state, inputs.x0), state)
        state = loop.step(state, inputs)
        return state, ~loop.is_active(state, inputs), loop.outcome(state, inputs)

    def advance(carry: tuple[State, Array, Feed]) -> tuple[State, Array, Feed]:
        states, ended, feed = carry
        states, ended, outcomes = over_lanes(step, states, ended, feed.own)
        ended &= feed.starts < span.length

        def next_ended(after: Array) -> Array:
            return jnp.min(jnp.where(ended & (lane_numbers > after), lane_numbers, lanes))

        # A kernel cannot scatter, so the lanes that ended are served one at a time.
        def swap(carry: tuple[Array, Feed]) -> tuple[Array, Feed]:
            lane, feed = carry
            outcome = jax.tree.map(lambda leaf: take_row(leaf, lane, -1), outcomes)
            return next_ended(lane), Feed(
                own=put_row(feed.own, lane, batch.own(span.first + feed.waiting), -1),
                starts=put_row(feed.starts, lane, feed.waiting),
                waiting=feed.waiting + 1,
                outcomes=put_row(feed.outcomes, take_row(feed.starts, lane), outcome),
            )

        first = next_ended(jnp.int32(-1))
        return states, ended, lax.while_loop(lambda c: c[0] < lanes, swap, (first, feed))[1]

    inputs = batch.row(span.first)
    own = [jnp.moveaxis(leaf, 0, -1) for leaf in lax.map(batch.own, span.first + lane_numbers)]
    feed = Feed(own, lane_numbers, jnp.int32(lanes), task.empty_outcomes(inputs, span.capacity))
    like = jax.eval_shape(loop.load, inputs.x0)
    states = jax.tree.map(lambda leaf: jnp.zeros((*leaf.shape, lanes), leaf.dtype), like)
    carry = states, jnp.ones(lanes, bool), feed
    return lax.while_loop(lambda c: c[2].waiting < span.length + lanes, advance, carry)[2].outcomes
