"""A solve that `jax.vmap`, nested to any depth, hands to the batch engine."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
from jax.custom_batching import custom_vmap
from jax.sharding import PartitionSpec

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

        def solve_rows(count: int, inputs: Inputs) -> Outcome:
            return solver(task, schedule, wider, (count, *shape))(inputs)

        outcomes = _where_they_lie(solve_rows, size, inputs, is_batched[0])
        return outcomes, jax.tree.map(lambda _: True, outcomes)

    return solve


def _where_they_lie(
    solve: Callable[[int, Inputs], Outcome], size: int, inputs: Inputs, is_batched: Inputs
) -> Outcome:
    """Give each device its own rows, if their type says that they are sharded."""
    for leaf, batched in zip(*map(jax.tree.leaves, (inputs, is_batched)), strict=True):
        sharding = jax.typeof(leaf).sharding
        if batched and (names := sharding.spec[0]):
            specs = jax.tree.map(lambda b: PartitionSpec(*[names] * b), is_batched)
            return jax.shard_map(
                partial(solve, sharding.shard_shape(leaf.shape)[0]),
                mesh=sharding.mesh,
                in_specs=(specs,),
                out_specs=PartitionSpec(names),
                check_vma=False,
            )(inputs)
    return solve(size, inputs)
