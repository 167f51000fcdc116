"""One start after another. No work goes to a finished start, and nothing is batched."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxqn.engine.carry import Outcome
from jaxqn.engine.control import put_row, while_loop
from jaxqn.schedules.batch import Batch, Span, Task, zero_rows

T = TypeVar("T")


def run_serial(task: Task, batch: Batch, span: Span, lockstep: bool = False) -> Outcome:
    def solve(row: Array) -> Outcome:
        return task.solve(batch.row(span.first + row), lockstep)

    return map_rows(solve, span, batch.inputs, task.blank_outcome(batch.blank_row()))


def map_rows(fun: Callable[[Array], T], span: Span, operands: Any, like: T | None = None) -> T:
    """`lax.map` over the rows of a span, counted from 0, whose number need not be static."""

    def next_row(carry: tuple[Array, T]) -> tuple[Array, T]:
        done, rows = carry
        return done + 1, put_row(rows, done, fun(done))

    like = jax.eval_shape(fun, span.first) if like is None else like
    empty = zero_rows(like, span.capacity, operands)
    return while_loop(lambda carry: carry[0] < span.length, next_row, (jnp.int32(0), empty))[1]
