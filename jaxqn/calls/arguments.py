"""A user's call, split into the arrays that a compiled program takes and all the rest."""

import warnings
from collections.abc import Callable, Sequence
from enum import Enum
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxqn.calls.layout import ARRAYS, as_array, as_start, as_variable


class Slot(Enum):
    VARIABLE = "an array of x0 that is optimised"
    DATA = "any other array"


class Call(NamedTuple):
    fun: Callable[..., Any]
    x0: Any
    args: tuple[Any, ...]
    jac: Any
    lower: Any
    upper: Any
    axes: Sequence[int | None] | None = None
    """The batch axis of each leaf of `args`, if this is a batch."""


class Split(NamedTuple):
    """The pytree (x0, args), whose leaves are slots for arrays, or else the user's own values."""

    structure: Any
    leaves: list[Any]
    variables: list[Any]
    data: list[Any]
    data_is_batched: tuple[bool, ...]
    x0_leaves: list[Any]

    def fill(self, variables: Sequence[Any], data: Sequence[Any]) -> tuple[Any, tuple[Any, ...]]:
        sources = {Slot.VARIABLE: iter(variables), Slot.DATA: iter(data)}
        return self.structure.unflatten(
            next(sources[leaf]) if isinstance(leaf, Slot) else leaf for leaf in self.leaves
        )

    def like_x0(self, variables: Sequence[Any], others: bool = False) -> Any:
        """`variables` in the structure of x0, with its `others` leaves, or None for them."""
        source = iter(variables)
        return self.structure.children()[0].unflatten(
            next(source) if slot is Slot.VARIABLE else leaf if others else None
            for slot, leaf in zip(self.leaves, self.x0_leaves, strict=False)
        )


def make_call(fun: Any, x0: Any, args: Any, jac: Any, lower: Any, upper: Any) -> Call:
    if not callable(fun):
        raise TypeError(f"fun must be a function fun(x, *args), got {fun!r}")
    if not (jac is None or isinstance(jac, bool) or callable(jac) or jac == "forward"):
        raise ValueError(f"jac must be a function, True, 'forward' or None, got {jac!r}")
    args = args if isinstance(args, tuple) else (args,)
    return Call(fun, as_start(x0), args, None if jac is False else jac, lower, upper)


def as_data(leaf: Any) -> Any:
    """A shared leaf as the array to pass for it, or None to leave it to Python."""
    return None if isinstance(leaf, np.generic) else as_array(leaf)


def split(call: Call, shared: Callable[[Any], Any] = as_data) -> Split:
    structure: Any
    leaves, structure = jax.tree.flatten((call.x0, call.args))
    x0_leaves = leaves[: structure.children()[0].num_leaves]
    axes: Any = [None] * len(leaves) if call.axes is None else [*[0] * len(x0_leaves), *call.axes]
    variables, data, is_batched = [], [], []
    for i, (leaf, axis) in enumerate(zip(leaves, axes, strict=True)):
        if i < len(x0_leaves) and (variable := as_variable(leaf)) is not None:
            leaves[i] = Slot.VARIABLE
            variables.append(variable)
        elif (array := shared(leaf) if axis is None else as_array(leaf)) is not None:
            leaves[i] = Slot.DATA
            data.append(_axis_first(array, axis) if axis else array)
            is_batched.append(axis is not None)
    if not variables:
        raise TypeError(f"x0 must hold at least one number or array, got {call.x0!r}")
    for leaf in leaves[: len(x0_leaves)]:
        if not isinstance(leaf, Enum) and not callable(leaf) and _hides_numbers(leaf):
            warnings.warn(
                f"x0 holds a {type(leaf).__name__}, which is no pytree, so its numbers stay "
                "fixed: register it with jax.tree_util to optimise them, or move it to args",
                stacklevel=4,
            )
    return Split(structure, leaves, variables, data, tuple(is_batched), x0_leaves)


def argument_axes(args: tuple[Any, ...], args_axes: Any) -> list[int | None]:
    """The batch axis of each leaf of `args`, reading `args_axes` as `vmap` reads `in_axes`."""
    if isinstance(args_axes, list | tuple):
        if len(args_axes) != len(args):
            raise ValueError(
                f"args_axes has {len(args_axes)} entries but args has {len(args)}: "
                "give one for each argument, None where it is shared"
            )
    else:
        args_axes = (args_axes,) * len(args)
    axes: list[int | None] = []
    for position, (prefix, argument) in enumerate(zip(args_axes, args, strict=True)):
        structure: Any
        entries, structure = jax.tree.flatten(prefix, is_leaf=lambda entry: entry is None)
        try:
            subtrees = structure.flatten_up_to(argument)
        except ValueError:
            message = f"args_axes[{position}] does not match the structure of args[{position}]"
            raise ValueError(message) from None
        for axis, subtree in zip(entries, subtrees, strict=True):
            axes += [_checked_axis(axis, leaf, position) for leaf in jax.tree.leaves(subtree)]
    return axes


def _checked_axis(axis: Any, leaf: Any, position: int) -> int | None:
    if axis is not None and (isinstance(axis, bool) or not isinstance(axis, int)):
        raise TypeError(f"args_axes[{position}] must be an integer or None, got {axis!r}")
    if axis is None or (as_array(leaf) is None and type(leaf) not in (int, float, complex)):
        return None
    if not -np.ndim(leaf) <= axis < np.ndim(leaf):
        raise ValueError(
            f"args_axes[{position}] is {axis}, but args[{position}] has shape {np.shape(leaf)}: "
            "use None for an argument that all starts share"
        )
    return axis % np.ndim(leaf)


def count_starts(parts: Split) -> Any:
    if any(leaf.ndim == 0 for leaf in parts.variables):
        raise ValueError("x0s needs a leading axis of starts in every array; for one, use minimize")
    sizes = {leaf.shape[0] for leaf in parts.variables}
    if len(sizes) > 1:
        raise ValueError(f"the arrays of x0s disagree on the number of starts: {sorted(sizes)}")
    count = sizes.pop()
    for leaf, is_batched in zip(parts.data, parts.data_is_batched, strict=True):
        if is_batched and np.shape(leaf)[:1] != (count,):
            raise ValueError(
                f"x0s has {count} starts, but an array that args_axes batches has "
                f"{np.shape(leaf)[0] if np.ndim(leaf) else 'no'} rows: make the batch sizes agree"
            )
    return count


def _hides_numbers(leaf: Any) -> bool:
    return any(
        isinstance(value, (float, *ARRAYS)) for value in getattr(leaf, "__dict__", {}).values()
    )


def _axis_first(array: Any, axis: int) -> Any:
    return array.transpose(axis, *(k for k in range(array.ndim) if k != axis))
