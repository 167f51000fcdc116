"""`lower` and `upper` as users write them, and as one array for each array of x0."""

from numbers import Number
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxqn.calls.arguments import Call, Slot, Split
from jaxqn.calls.layout import as_array


def read_bounds(call: Call, parts: Split, is_batch: bool) -> Any:
    """None, or the lists (lower, upper). In a batch, one of full rank has a row for each start."""
    lower, upper = call.lower, call.upper
    if lower is None and upper is None:
        return None
    sides = (
        _side("lower", lower, -np.inf, parts, is_batch),
        _side("upper", upper, np.inf, parts, is_batch),
    )
    for low, high in zip(*sides, strict=True):
        if not any(isinstance(side, jax.core.Tracer) for side in (low, high)):
            require_order(*np.broadcast_arrays(np.asarray(low), np.asarray(high)))
    return sides


def _side(name: str, bound: Any, absent: float, parts: Split, is_batch: bool) -> list[Any]:
    entries = _spread(name, bound, parts.structure.children()[0])
    entries = [e for e, slot in zip(entries, parts.leaves, strict=False) if slot is Slot.VARIABLE]
    arrays = []
    for entry, variable in zip(entries, parts.variables, strict=True):
        if entry is not None and jnp.issubdtype(variable.dtype, jnp.complexfloating):
            raise TypeError(
                f"{name} cannot bound a complex variable: give None for it, or optimise its real "
                "and imaginary parts as real arrays"
            )
        array = _as_bound(
            name, entry, absent, jnp.finfo(jax.dtypes.canonicalize_dtype(variable.dtype)).dtype
        )
        pairs = zip(array.shape[::-1], variable.shape[::-1], strict=False)
        if array.ndim > variable.ndim or any(size not in (1, whole) for size, whole in pairs):
            raise ValueError(
                f"{name} has shape {array.shape}, which does not broadcast to the shape "
                f"{variable.shape} of x0{'s' * is_batch}: give a scalar, or one for each variable"
            )
        is_shared_row = is_batch and array.ndim == variable.ndim and array.shape[0] == 1
        arrays.append(array[0] if is_shared_row else array)
    return arrays


def _spread(name: str, bound: Any, structure: Any) -> list[Any]:
    """The entry of a pytree prefix for each leaf of `structure`."""
    node, children = structure.node_data(), structure.children()
    own: Any = jax.tree.structure(bound, is_leaf=lambda part: part is not bound or part is None)
    if node is None and not isinstance(bound, dict):
        return [bound]
    if own.node_data() is None or not structure.num_leaves:
        return [bound] * structure.num_leaves
    are_sequences = node and {node[0], type(bound)} <= {list, tuple}
    if (own.node_data() != node and not are_sequences) or own.num_leaves != len(children):
        raise ValueError(
            f"{name} does not match the structure of x0, {structure}: give a scalar, or a pytree "
            "like x0 with None where there is no bound"
        )
    pairs = zip(own.flatten_up_to(bound), children, strict=True)
    return [entry for part, child in pairs for entry in _spread(name, part, child)]


def _as_bound(name: str, entry: Any, absent: float, dtype: Any) -> Any:
    if entry is None or isinstance(entry, list | tuple):
        entry = jax.tree.map(
            lambda v: absent if v is None else v, entry, is_leaf=lambda v: v is None
        )
        is_traced = any(isinstance(v, jax.core.Tracer) for v in jax.tree.leaves(entry))
        entry = jnp.asarray(entry) if is_traced else np.asarray(entry)
    array = as_array(np.asarray(entry) if isinstance(entry, Number) else entry)
    if array is None or array.dtype.kind not in "iuf":
        raise TypeError(f"{name} must hold real numbers or None, got {entry!r}")
    with np.errstate(over="ignore"):  # a bound beyond the dtype's range is none
        return array.astype(dtype)


def require_order(low: np.ndarray, high: np.ndarray) -> None:
    for name, side in ("lower", low), ("upper", high):
        if np.isnan(side).any():
            raise ValueError(f"{name} holds NaN: use None or infinity where there is no bound")
    if (empty := (low > high) | (low == np.inf) | (high == -np.inf)).any():
        index = tuple(np.argwhere(empty)[0].tolist())
        raise ValueError(
            f"lower is {low[index]} and upper is {high[index]}{f' at {index}' * bool(index)}, "
            "which leaves no room: make lower <= upper"
        )
