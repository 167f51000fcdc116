"""Pytrees in which some arrays have a row for each start. `own` has True for those."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import lax

from jaxqn.engine.carry import Inputs

T = TypeVar("T")


def own_inputs(inputs: Inputs, params: tuple[bool, ...]) -> Any:
    own: Any = {"x0": True, "box": True, "earlier": True, "params": list(params)}
    return jax.tree.broadcast(Inputs(*(own.get(name, False) for name in Inputs._fields)), inputs)


def all_own(tree: Any) -> Any:
    return jax.tree.map(lambda _: True, tree)


def axes_of(own: Any) -> Any:
    return jax.tree.map(lambda is_own: 0 if is_own else None, own)


def take(tree: T, own: Any, rows: Any) -> T:
    return jax.tree.map(lambda leaf, is_own: leaf[rows] if is_own else leaf, tree, own)


def in_chunks(fun: Callable[[Any], T], tree: Any, own: Any, width: int) -> T:
    """`vmap` in the memory of `width` rows, in reverse mode too. For `own=None`, a plain call."""
    if own is None:
        return fun(tree)
    leaves, structure = jax.tree.flatten(tree)
    pairs = list(zip(leaves, jax.tree.leaves(own), strict=True))
    rows = [leaf for leaf, is_own in pairs if is_own]

    def one(row: list[Any]) -> T:
        mine = iter(row)
        return fun(jax.tree.unflatten(structure, [next(mine) if k else a for a, k in pairs]))

    if not isinstance(count := rows[0].shape[0], int) or count <= width:
        return jax.vmap(one)(rows)
    return lax.map(jax.checkpoint(one), rows, batch_size=width)  # type: ignore[attr-defined]
