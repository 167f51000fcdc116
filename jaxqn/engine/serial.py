"""One start after another. No work goes to a finished start, and nothing is batched."""

import jax.numpy as jnp
from jax import Array

from jaxqn.engine.batch import Batch, Span, Task, put_row
from jaxqn.engine.control import while_loop
from jaxqn.engine.state import RESTARTING, History, Inputs, Outcome, State


def solve_one(task: Task, inputs: Inputs) -> Outcome:
    loop = task.loop

    def record(state: State, history: History | None) -> tuple[State, History | None]:
        return state, history and put_row(history, *task.entry(state))

    # Restarts get the outer loop, because XLA does part of their work even when none is due.
    def until_restart(carry: tuple[State, History | None]) -> tuple[State, History | None]:
        state, history = while_loop(
            lambda c: loop.is_active(c[0], inputs) & (c[0].search.phase != RESTARTING),
            lambda c: record(loop.descend(c[0], inputs), c[1]),
            carry,
        )
        return loop.restart_if_due(state, inputs), history

    state, history = while_loop(
        lambda carry: loop.is_active(carry[0], inputs),
        until_restart,
        record(task.begin(inputs), task.empty_history(inputs.x0)),
    )
    return loop.outcome(state, inputs)._replace(history=history)


def run_serial(task: Task, batch: Batch, span: Span) -> Outcome:
    def solve_next(carry: tuple[Array, Outcome]) -> tuple[Array, Outcome]:
        done, outcomes = carry
        return done + 1, put_row(outcomes, done, solve_one(task, batch.row(span.first + done)))

    empty = task.empty_outcomes(batch.row(span.first), span.capacity)
    return while_loop(lambda carry: carry[0] < span.length, solve_next, (jnp.int32(0), empty))[1]
