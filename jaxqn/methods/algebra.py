"""Products and norms shared by the methods."""

from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

T = TypeVar("T")


def dot(a: Array, b: Array) -> Array:
    """A vector or matrix product, at a precision that rules out TF32 on a GPU."""
    return lax.dot_general(a, b, (((a.ndim - 1,), (0,)), ((), ())), precision="highest")


def length(v: Array) -> Array:
    return lax.sqrt(dot(v, v))


def largest(v: Array) -> Array:
    """The maximum norm, which unlike `length` cannot overflow."""
    return lax.reduce_max(lax.abs(v), (0,))


def select(condition: Array, if_true: T, if_false: T) -> T:
    """`jnp.where` over pytrees, for a scalar condition."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), if_true, if_false)
