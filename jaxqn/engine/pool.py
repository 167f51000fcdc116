"""A fixed pool of lanes in lockstep, each refilled as soon as its start ends.

This is the schedule for a GPU, and for objectives that gain from batching. Its working
memory is set by the pool and not by the batch.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxqn.engine.batch import Batch, Span, Task
from jaxqn.engine.control import while_loop
from jaxqn.engine.state import Outcome, State
from jaxqn.methods.algebra import select


class Pool(NamedTuple):
    states: State
    starts: Array
    """The start in each lane, counted within the span. Past its end, the lane is idle."""
    waiting: Array
    outcomes: Outcome


def run_pool(task: Task, batch: Batch, span: Span, lanes: int) -> Outcome:
    loop = task.loop

    def step(state: State, start: Array) -> tuple[State, Array, Outcome]:
        inputs = batch.row(span.first + start)
        if inputs.earlier is None:
            state = loop.step(state, inputs)
        else:  # a resumed start may have ended before its first step
            state = select(loop.is_active(state, inputs), loop.step(state, inputs), state)
        return state, ~loop.is_active(state, inputs), loop.outcome(state, inputs)

    def load(start: Array) -> State:
        return task.begin(batch.row(span.first + start))

    def store(buffers: Any, wanted: Array, starts: Array, rows: Any, *index: Array) -> Any:
        target = jnp.where(wanted & (starts < span.length), starts, span.capacity)
        return jax.tree.map(lambda b, r: b.at[target, *index].set(r, mode="drop"), buffers, rows)

    def record(history: Any, states: State, starts: Array) -> Any:
        if history is None:
            return None
        rows, entries = jax.vmap(task.entry)(states)
        return store(history, jnp.bool_(True), starts, entries, rows)

    def advance(pool: Pool) -> Pool:
        # The first record catches row 0 of a resumed start, which no step writes.
        history = record(pool.outcomes.history, pool.states, pool.starts)
        states, ended, outcomes = jax.vmap(step)(pool.states, pool.starts)
        outcomes = store(pool.outcomes._replace(history=None), ended, pool.starts, outcomes)
        outcomes = outcomes._replace(history=record(history, states, pool.starts))

        ended &= pool.starts < span.length
        rank = jnp.cumsum(ended, dtype=jnp.int32)
        starts = jnp.where(ended, pool.waiting + rank - 1, pool.starts)
        states = jax.vmap(select)(ended, jax.vmap(load)(starts), states)
        return Pool(states, starts, pool.waiting + rank[-1], outcomes)

    starts = jnp.arange(lanes, dtype=jnp.int32)
    empty = task.empty_outcomes(batch.row(span.first), span.capacity)
    pool = Pool(jax.vmap(load)(starts), starts, jnp.int32(lanes), empty)
    return while_loop(lambda pool: pool.waiting < span.length + lanes, advance, pool).outcomes
