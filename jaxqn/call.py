"""A user's call, split into arrays that may change freely and a skeleton that selects the
compiled program."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxqn.layout import ARRAYS, as_variable


class Slot(Enum):
    VARIABLE = "an array of x0 that is optimised"
    DATA = "any other array"


class Fixed(NamedTuple):
    """A leaf that is no array. Its type keeps 1, 1.0 and True apart."""

    value: Any
    kind: type


class Call(NamedTuple):
    x0: Any
    args: tuple[Any, ...]
    fun: Any
    jac: Any


@dataclass(frozen=True)
class Skeleton:
    structure: Any
    slots: tuple[Slot | Fixed, ...]

    def fill(self, variables: Sequence[Any], data: Sequence[Any]) -> Call:
        sources = {Slot.VARIABLE: iter(variables), Slot.DATA: iter(data)}
        leaves = [s.value if isinstance(s, Fixed) else next(sources[s]) for s in self.slots]
        return self.structure.unflatten(leaves)

    def like_x0(self, variables: Sequence[Any], others: Sequence[Any] | None = None) -> Any:
        """`variables` in the structure of x0; its other leaves come from `others` or are None."""
        structure = self.structure.children()[0]
        source = iter(variables)
        leaves = [
            next(source) if slot is Slot.VARIABLE else others and others[i]
            for i, slot in enumerate(self.slots[: structure.num_leaves])
        ]
        return structure.unflatten(leaves)


class Split(NamedTuple):
    skeleton: Skeleton
    variables: list[Any]
    data: list[Any]
    data_is_batched: tuple[bool, ...]
    x0_leaves: list[Any]


def split(call: Call, axes: Sequence[int | None] | None, traced_scalars: tuple[type, ...]) -> Split:
    """Split a call. `axes` has the batch axis of each leaf of `args`, if this is a batch.

    Python scalars of the types `traced_scalars` count as arrays.
    """
    leaves, structure = jax.tree.flatten(call)
    x0_count = len(jax.tree.leaves(call.x0))
    leaf_axes = dict(enumerate([0] * x0_count + list(axes))) if axes is not None else {}
    slots: list[Slot | Fixed] = []
    variables, data, is_batched = [], [], []
    for i, leaf in enumerate(leaves):
        if i < x0_count and (variable := as_variable(leaf)) is not None:
            slots.append(Slot.VARIABLE)
            variables.append(variable)
        elif _is_numeric_array(leaf) or type(leaf) in traced_scalars:
            axis = leaf_axes.get(i)
            slots.append(Slot.DATA)
            data.append(_axis_first(leaf, axis) if axis else leaf)
            is_batched.append(axis is not None)
        else:
            slots.append(Fixed(leaf, type(leaf)))
    if not variables:
        raise TypeError(f"x0 must hold at least one number or array, got {call.x0!r}")
    skeleton = Skeleton(structure, tuple(slots))
    return Split(skeleton, variables, data, tuple(is_batched), leaves[:x0_count])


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
    if axis is None or not (_is_numeric_array(leaf) or type(leaf) in (int, float, complex)):
        return None
    if not -np.ndim(leaf) <= axis < np.ndim(leaf):
        raise ValueError(
            f"args_axes[{position}] is {axis}, but args[{position}] has shape {np.shape(leaf)}: "
            "use None for an argument that all starts share"
        )
    return axis % np.ndim(leaf)


def count_starts(parts: Split) -> int:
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


def _is_numeric_array(leaf: Any) -> bool:
    return isinstance(leaf, ARRAYS) and getattr(leaf.dtype, "kind", "f") not in "OSUMm"


def _axis_first(array: Any, axis: int) -> Any:
    return array.transpose(axis, *(k for k in range(array.ndim) if k != axis))
