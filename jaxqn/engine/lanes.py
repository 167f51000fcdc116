"""Batching with the batch as the last axis of every intermediate array.

`jax.vmap` moves the batch axis to the front at the first broadcast, which leaves the CPU
innermost loops of length n. With the lanes innermost, every loop is a vector loop. So this
traces a function for one lane and replays each operation for all of them.
"""

from collections import Counter
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Literal

from jaxqn.engine.kernel import CALLS, ELEMENTWISE, materialize, subprograms

# Operations that only relabel their operand, and cost nothing to repeat.
_VIEWS = {"broadcast_in_dim", "reshape", "squeeze", "slice", "convert_element_type", "neg"}
_SUPPORTED = ELEMENTWISE | CALLS | _VIEWS | {
    "concatenate", "dot_general", "iota", "pad", "rev", "split", "stack", "transpose", "unstack",
    "reduce_and", "reduce_max", "reduce_min", "reduce_or", "reduce_sum",
}  # fmt: skip


class UnsupportedError(Exception):
    """The function holds an operation that cannot run with the lanes last."""


class Value(NamedTuple):
    array: Array
    has_lanes: bool

    def spread(self, shape: tuple[int, ...], lanes: int) -> Array:
        """The array, broadcast to `shape` in each lane."""
        dims = tuple(range(jnp.ndim(self.array) - self.has_lanes))
        dims += (len(shape),) * self.has_lanes
        return lax.broadcast_in_dim(self.array, (*shape, lanes), dims)


def over_lanes(fun: Callable[..., Any], *args: Any) -> Any:
    """`jax.vmap(fun, in_axes=-1, out_axes=-1)(*args)`, or UnsupportedError."""
    leaves = jax.tree.leaves(args)
    lanes = leaves[0].shape[-1]
    one_lane = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[:-1], a.dtype), args)
    program, like = jax.make_jaxpr(fun, return_shape=True)(*one_lane)
    results = _replay(program, [Value(leaf, True) for leaf in leaves], lanes)
    pairs = zip(results, jax.tree.leaves(like), strict=True)
    return jax.tree.unflatten(
        jax.tree.structure(like), [v.spread(a.shape, lanes) for v, a in pairs]
    )


def _replay(program: Any, args: list[Value], lanes: int) -> list[Value]:
    jaxpr = program.jaxpr
    values = dict(zip(jaxpr.invars, args, strict=True))
    values.update(
        (v, Value(c, False)) for v, c in zip(jaxpr.constvars, program.consts, strict=True)
    )
    readers = [eqn.invars for eqn in jaxpr.eqns] + [jaxpr.outvars]
    uses = Counter(v for read in readers for v in {v for v in read if not isinstance(v, Literal)})

    def read(variables: Any) -> list[Value]:
        return [Value(v.val, False) if isinstance(v, Literal) else values[v] for v in variables]

    for eqn in jaxpr.eqns:
        for variable, value in zip(eqn.outvars, _apply(eqn, read(eqn.invars), lanes), strict=True):
            # XLA would otherwise recompute a shared value in each of its readers.
            if value.has_lanes and uses[variable] > 1 and eqn.primitive.name not in _VIEWS:
                value = Value(materialize(value.array), True)
            values[variable] = value
    return read(jaxpr.outvars)


def _apply(eqn: Any, args: list[Value], lanes: int) -> list[Value]:
    name = eqn.primitive.name
    if name in CALLS:
        return _replay(next(subprograms(eqn)), args, lanes)
    if name not in _SUPPORTED:
        raise UnsupportedError(name)

    def bind(*arrays: Array) -> list[Array]:
        result = eqn.primitive.bind(*arrays, **eqn.params)
        return list(result) if eqn.primitive.multiple_results else [result]

    arrays = [arg.array for arg in args]
    if not any(arg.has_lanes for arg in args):
        return [Value(result, False) for result in bind(*arrays)]
    shape = eqn.outvars[0].aval.shape
    if name in ELEMENTWISE:
        results = bind(*(arg.spread(shape, lanes) for arg in args))
    elif name == "broadcast_in_dim":
        dims = (*eqn.params["broadcast_dimensions"], len(shape))
        results = [lax.broadcast_in_dim(arrays[0], (*shape, lanes), dims)]
    elif name == "reshape" and eqn.params["dimensions"] is None:
        results = [arrays[0].reshape(*shape, lanes)]
    elif name == "dot_general":
        results = [_dot(eqn, args, lanes)]
    else:
        results = jax.vmap(bind, [-1 if arg.has_lanes else None for arg in args], -1)(*arrays)
    return [Value(result, True) for result in results]


def _dot(eqn: Any, args: list[Value], lanes: int) -> Array:
    """A product as a sum of elementwise products, which XLA fuses into one vector loop."""
    summed, paired = eqn.params["dimension_numbers"]
    result = eqn.outvars[0].aval
    inner = tuple(eqn.invars[0].aval.shape[axis] for axis in summed[0])
    shape = (*inner, *result.shape, lanes)
    shared = position = len(inner) + len(paired[0])
    factors = []
    for side, arg in enumerate(args):
        own = eqn.invars[side].aval.shape
        free = [axis for axis in range(len(own)) if axis not in (*summed[side], *paired[side])]
        array = lax.transpose(
            arg.spread(own, lanes), (*summed[side], *paired[side], *free, len(own))
        )
        dims = (*range(shared), *range(position, position + len(free)), len(shape) - 1)
        factors.append(lax.broadcast_in_dim(array.astype(result.dtype), shape, dims))
        position += len(free)
    products = factors[0] * factors[1]
    if len(inner) == 1 and 0 < inner[0] <= 16:
        return sum((products[i] for i in range(1, inner[0])), products[0])
    return lax.reduce_sum(products, tuple(range(len(inner))))
