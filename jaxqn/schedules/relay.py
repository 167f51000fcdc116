"""The relay: the engine and the objective, compiled apart, take turns from the host."""

import dataclasses
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache, partial
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.experimental.serialize_executable import deserialize_and_load, serialize

from jaxqn.engine.carry import Inputs, Outcome
from jaxqn.schedules import queues, store
from jaxqn.schedules.kernel import compile_with_hints, lowering
from jaxqn.schedules.lanes import Blueprint, Packings, Pool, Turn, split_inputs
from jaxqn.schedules.threads import aligned_zeros

Evaluate = Callable[[Array, Array], Any]
"""From the table of `queues` and the lanes' points to a row of f and g for each."""
# A new pool costs a short solve more than its turns, so a few small ones are kept.
SPARE_POOL_BYTES, SPARE_POOLS = 2**23, 4


@dataclass(frozen=True)
class Engine:
    turn: Any
    packings: Packings
    pool: Pool
    """The shapes of a pool."""
    device: Any
    spare_pools: list[Pool] = field(default_factory=list)


@cache
def prompt_cpu() -> Any:
    """A CPU on which a program runs in the caller's thread, if jaxlib will make one.

    JAX's own hands all but the tiniest programs to another thread, which can cost ten times
    what a turn does. Only a setting of the whole process would stop that.
    """
    with suppress(Exception):
        from jaxlib.xla_client import make_cpu_client

        client: Any = make_cpu_client(asynchronous=False, num_devices=1)
        return client.devices()[0]
    return jax.local_devices(backend="cpu")[0]


def engine_for(blueprint: Blueprint, device: Any) -> Engine:
    """From the disk, or else compiled and put there."""
    is_kept = device.platform == "cpu" and _is_built_in(blueprint.loop.method)
    key = store.key_of(f"{blueprint!r} on {device.id}")
    if is_kept and (entry := store.load(key)):
        with suppress(Exception):  # XLA may refuse what another build wrote
            (code, in_tree, out_tree), *rest = entry
            turn = deserialize_and_load(code, in_tree, out_tree, device.client, [device])
            return Engine(turn, rest[0], rest[1], device)
    turn = Turn(blueprint)
    arguments = turn.arguments()
    # Without this analysis, some versions of XLA copy the whole pool for each lane.
    options = {"xla_cpu_copy_insertion_use_region_analysis": True}
    lower = lowering(partial(Turn, blueprint), arguments, device, donate_argnums=0)
    compiled = compile_with_hints(lower, device.platform, options)
    if is_kept and store.folder():
        with suppress(Exception):  # not every executable can be serialised
            store.save(key, (serialize(compiled), turn.packings, arguments[0]))
    return Engine(compiled, turn.packings, arguments[0], device)


class Block:
    """The solve of some starts on one pool. `inputs` is on the host, with a row for each."""

    def __init__(self, engine: Engine, inputs: Inputs, evaluate: Evaluate, offset: int) -> None:
        self._engine, self._evaluate, self._size = engine, evaluate, len(inputs.x0)
        packings, rows, xs = engine.packings, engine.pool.outcomes[0].shape[0], engine.pool.xs
        starts, options = _zeros(packings.starts.shapes(rows)), _zeros(packings.options.shapes(1))
        own, shared = split_inputs(inputs)
        packings.starts.pack_rows(own, [vectors[: self._size] for vectors in starts])
        packings.options.pack_rows(shared, options)
        self._block = jax.device_put((starts, options), engine.device)
        self._none = np.zeros((xs.shape[0], 1 + xs.shape[1]), xs.dtype)
        try:
            pool = engine.spare_pools.pop()
        except IndexError:
            pool = jax.device_put(_zeros(engine.pool), engine.device)
        self._pool = pool._replace(table=queues.new_table(xs.shape[0], self._size, offset))

    def turns(self) -> Iterator[int]:
        """After each turn, the number of starts that have ended."""
        self._turn(self._none)
        ended = 0
        while ended < self._size:
            self._turn(self._evaluate(self._pool.table, self._pool.xs))
            ended = np.asarray(self._pool.table).item(queues.TALLY, queues.ENDED)
            yield ended

    def entries(self) -> Any:
        """The starts, rows and contents of the history that the last turn reached."""
        entries = self._engine.packings.states[-1].unpack([*map(np.array, self._pool.states[-1])])
        return jax.tree.map(lambda column: column[entries[0] >= 0], entries)

    def halt(self) -> None:
        """End the running starts where they stand."""
        self._pool = self._pool._replace(table=queues.halted(np.array(self._pool.table)))
        self._turn(self._none)

    def outcomes(self) -> Outcome:
        """This ends the block."""
        engine, pool = self._engine, self._pool
        rows = [np.asarray(vectors)[: self._size].copy() for vectors in pool.outcomes]
        is_small = sum(a.nbytes for a in jax.tree.leaves(pool)) <= SPARE_POOL_BYTES
        if is_small and len(engine.spare_pools) < SPARE_POOLS:
            engine.spare_pools.append(pool)
        return engine.packings.outcomes.unpack(rows)

    def _turn(self, evaluations: Any) -> None:
        self._pool = self._engine.turn(self._pool, evaluations, *self._block)


def _zeros(shapes: Any) -> Any:
    return jax.tree.map(lambda a: aligned_zeros(a.shape, a.dtype), shapes)


def _is_built_in(part: Any) -> bool:
    """Whether jaxqn's source and the part's `repr` say all that it does."""
    if part is None or type(part) in (bool, int, float, str):
        return True
    return type(part).__module__.startswith("jaxqn.methods.") and all(
        _is_built_in(getattr(part, entry.name)) for entry in dataclasses.fields(part)
    )
