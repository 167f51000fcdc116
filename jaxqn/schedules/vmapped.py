"""A solve that `jax.vmap`, nested to any depth, hands to the batch engine."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jax.sharding import PartitionSpec, reshard

from jaxqn.engine.carry import Inputs, Outcome
from jaxqn.engine.control import varying_like
from jaxqn.schedules.batch import Batch, Task
from jaxqn.schedules.choice import Schedule, run_anywhere, run_single


def solver(
    task: Task,
    schedule: Schedule,
    admit: Callable[[Any], None],
    awaited: int,
    is_open: bool,
    axes: tuple[tuple[bool, ...], ...] | None = None,
    shape: tuple[int, ...] = (),
) -> Callable[[Inputs], Outcome]:
    """The solve of a grid of starts, as `Batch` describes it; by default, of one start.

    `admit` may refuse a number of starts.
    `awaited` more vmaps are certain to follow. If `is_open`, any after those batch the loops
    as they are, since `checkify` and `disable_jit` cannot see into a custom rule.
    """

    def run(inputs: Inputs) -> Outcome:
        if awaited:  # the rule below replaces this, so spare the tracing
            blank = task.blank_outcome(inputs)
            return varying_like(jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), blank), inputs)
        if axes is None:
            return run_single(task, inputs)
        return run_anywhere(task, Batch(inputs, axes, shape), schedule)

    if is_open and not awaited:
        return run
    solve = custom_vmap(run)

    @solve.def_vmap
    def add_axis(size: int, is_batched: list[Inputs], inputs: Inputs) -> tuple[Outcome, Any]:
        outer = jax.tree.leaves(is_batched)
        pairs = zip(outer, axes or [()] * len(outer), strict=True)
        wider = tuple((has_axis, *inner) for has_axis, inner in pairs)

        admit(math.prod(grid := (size, *shape)))
        solve_rows = solver(task, schedule, admit, max(awaited - 1, 0), is_open, wider, grid)
        outcomes = _gathered(solve_rows, inputs, outer)
        return outcomes, jax.tree.map(lambda _: True, outcomes)

    return solve


def _gathered(solve: Callable[[Inputs], Outcome], inputs: Inputs, batched: list[bool]) -> Outcome:
    """Solve on whole arrays, if their type says that the new axis is sharded.

    The objective is traced by now, and cannot enter a `shard_map` as in `minimize_batch`.
    """
    for leaf, has_axis in zip(jax.tree.leaves(inputs), batched, strict=True):
        sharding = jax.typeof(leaf).sharding
        if has_axis and sharding.spec[0]:
            whole = reshard(inputs, sharding.update(spec=PartitionSpec()))
            return reshard(solve(whole), sharding.update(spec=PartitionSpec(sharding.spec[0])))
    return solve(inputs)
