"""Loops that also work inside a user's `shard_map`.

There JAX types each value by the mesh axes over which it varies, and a loop's carry must
have the same type going in as coming out.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import Array, lax

T = TypeVar("T")


def varying_like(tree: T, others: Any) -> T:
    """`tree`, typed as varying over every mesh axis that `others` vary over."""
    axes = frozenset().union(*map(_varying_axes, jax.tree.leaves(others)))
    if not axes:
        return tree

    def cast(leaf: Array) -> Array:
        missing = tuple(axes - _varying_axes(leaf))
        return lax.pcast(leaf, missing, to="varying") if missing else leaf

    return jax.tree.map(cast, tree)


def while_loop(condition: Callable[[T], Array], body: Callable[[T], T], carry: T) -> T:
    carry = varying_like(carry, carry)
    return lax.while_loop(condition, lambda c: varying_like(body(c), c), carry)


def _varying_axes(leaf: Array) -> frozenset[Any]:
    return jax.typeof(leaf).manual_axis_type.varying
