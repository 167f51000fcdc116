"""A fixed pool of lanes in lockstep: for a GPU, and for objectives that gain from batching.

All lanes descend together, and then those whose descent has ended are surveyed together, so
that a step of the descent pays nothing for the verdict. Finished starts are replaced between
two such rounds. The working memory is set by the pool and not by the batch.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqn.engine.carry import Descent, History, Inputs, Outcome, State, Survey
from jaxqn.engine.control import put_row, varying_like, while_loop
from jaxqn.methods.algebra import select, where
from jaxqn.schedules.batch import Batch, Span, Task, zero_rows

T = TypeVar("T")


class Pool(NamedTuple):
    states: State
    histories: History | None
    starts: Array
    """The start in each lane, counted within the span. Past its end, the lane is idle."""
    waiting: Array
    outcomes: Outcome | None


def run_pool(task: Task, batch: Batch, span: Span, lanes: Any, stride: int) -> Outcome:
    """The loops ask whether to go on, which stalls an accelerator, once in `stride` steps."""
    loop, refills = task.loop, lanes != span.capacity

    def each(fun: Callable[..., T], own: list[Array], *rows: Any) -> T:
        return jax.vmap(lambda own, *row: fun(batch.join(own), *row))(own, *rows)

    def rows_of(starts: Array) -> list[Array]:
        # An idle lane gets valid input too.
        return jax.vmap(batch.own)(span.first + jnp.minimum(starts, span.length - 1))

    def descends(inputs: Inputs, state: State, descent: Descent) -> Array:
        return loop.may_descend(descent, state, inputs)

    def descend(inputs: Inputs, state: State, descent: Descent, history: Any) -> Any:
        descent = loop.step(descent, state, inputs)
        return descent, history and put_row(history, *loop.entry(descent, state, inputs))

    def probes(inputs: Inputs, state: State, survey: Survey, nfev: Array) -> Array:
        return loop.may_probe(survey, nfev, state, inputs)

    def probe(inputs: Inputs, state: State, survey: Survey, nfev: Array) -> tuple[Survey, Array]:
        surveyor, wanted = loop.surveyor(state, inputs), probes(inputs, state, survey, nfev)
        probed = surveyor.probe(
            survey, lambda x: loop.at(where(wanted, x, surveyor.point.x), inputs)
        )
        return select(wanted, (probed, nfev + 1), (survey, nfev))

    def close(inputs: Inputs, state: State, survey: Survey, nfev: Array) -> State:
        return loop.close_survey(survey, nfev, state, loop.surveyor(state, inputs))

    def one_round(pool: Pool) -> Pool:
        states, own, busy = pool.states, rows_of(pool.starts), pool.starts < span.length
        # While starts wait, the few slow descents are carried into the next round.
        stragglers: Any = 0
        if refills:
            going = jnp.sum(each(descends, own, states, states.descent) & busy, dtype=jnp.int32)
            stragglers = where(pool.waiting < span.length, going // 2, 0)
        descents, histories = _repeat(
            lambda c: (
                jnp.sum(each(descends, own, states, c[0]) & busy, dtype=jnp.int32) > stragglers
            ),
            lambda c: each(descend, own, states, *c),
            (states.descent, pool.histories),
            stride,
        )
        states, surveys = each(
            lambda i, s: loop.open_survey(s, i), own, states._replace(descent=descents)
        )
        probed = _repeat(
            lambda c: jnp.any(each(probes, own, states, *c) & busy),
            lambda c: each(probe, own, states, *c),
            (surveys, descents.nfev),
            min(stride, 2),
        )
        pool = pool._replace(states=each(close, own, states, *probed), histories=histories)
        return refill(pool, own) if refills else pool

    def is_active(pool: Pool, own: list[Array]) -> Array:
        return each(lambda i, s: loop.is_active(s, i), own, pool.states)

    def outcomes_of(pool: Pool, own: list[Array]) -> Outcome:
        return each(lambda i, s, h: loop.outcome(s, i, h), own, pool.states, pool.histories)

    def refill(pool: Pool, own: list[Array]) -> Pool:
        ended = ~is_active(pool, own) & (pool.starts < span.length)
        rows = where(ended, pool.starts, span.capacity + jnp.arange(lanes, dtype=jnp.int32))
        outcomes = jax.tree.map(
            lambda whole, part: whole.at[rows].set(part, mode="drop", unique_indices=True),
            pool.outcomes,
            outcomes_of(pool, own),
        )
        rank = jnp.cumsum(ended, dtype=jnp.int32)
        starts = where(ended, pool.waiting + rank - 1, pool.starts)
        fresh = each(task.begin, rows_of(starts))
        states, histories = jax.vmap(select)(ended, fresh, (pool.states, pool.histories))
        return Pool(states, histories, starts, pool.waiting + rank[-1], outcomes)

    starts = jnp.arange(lanes, dtype=jnp.int32)
    own = rows_of(starts)
    pool = Pool(*each(task.begin, own), starts, jnp.asarray(lanes, jnp.int32), None)
    if not refills:
        busy = starts < span.length
        return outcomes_of(
            while_loop(lambda p: jnp.any(is_active(p, own) & busy), one_round, pool), own
        )
    empty = zero_rows(task.blank_outcome(batch.blank_row()), span.capacity, batch.inputs)
    pool = pool._replace(outcomes=empty)
    return while_loop(lambda p: p.waiting < span.length + lanes, one_round, pool).outcomes  # type: ignore[return-value]


def _repeat(condition: Callable[[T], Array], step: Callable[[T], T], carry: T, stride: int) -> T:
    def steps(carry: T) -> T:  # XLA runs a loop of known length without asking the host
        return lax.scan(
            lambda c, _: (varying_like(step(c), c), None), carry, length=stride, unroll=2
        )[0]

    return while_loop(condition, steps if stride > 1 else step, carry)
