"""A solve that `jax.vmap`, nested to any depth, hands to the batch engine."""

from collections.abc import Callable
from typing import Any

import jax
from jax.custom_batching import custom_vmap

from jaxqn.engine.batch import Batch, Task
from jaxqn.engine.schedule import Schedule, run_anywhere, run_single
from jaxqn.engine.state import Inputs, Outcome


def solver(
    task: Task,
    schedule: Schedule,
    axes: tuple[tuple[bool, ...], ...] | None = None,
    shape: tuple[int, ...] = (),
) -> Callable[[Inputs], Outcome]:
    """The solve of a grid of starts, as `Batch` describes it; by default, of one start."""

    @custom_vmap
    def solve(inputs: Inputs) -> Outcome:
        if axes is None:
            return run_single(task, inputs, schedule)
        return run_anywhere(task, Batch(inputs, axes, shape), schedule)

    @solve.def_vmap
    def add_axis(size: int, is_batched: list[Inputs], inputs: Inputs) -> tuple[Outcome, Any]:
        outer = jax.tree.leaves(is_batched)
        pairs = zip(outer, axes or [()] * len(outer), strict=True)
        wider = tuple((has_axis, *inner) for has_axis, inner in pairs)
        outcomes = solver(task, schedule, wider, (size, *shape))(inputs)
        return outcomes, jax.tree.map(lambda _: True, outcomes)

    return solve
