"""The inputs of many starts, and what a schedule is asked to do with them."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxqn.engine.carry import History, Inputs, Outcome, State
from jaxqn.engine.control import put_row, take_row, varying_like
from jaxqn.engine.loop import Loop
from jaxqn.engine.resume import begin

T = TypeVar("T")


@dataclass(frozen=True)
class Batch:
    """Starts on a grid of `shape`, one axis for each `vmap`, numbered row by row.

    Leaf i of `inputs` has the grid's axis k, in front, if `axes[i][k]`. Data that many
    starts share is therefore never copied for each.
    """

    inputs: Any
    axes: tuple[tuple[bool, ...], ...]
    shape: tuple[int, ...]

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def own(self, index: Array) -> list[Array]:
        """The leaves that differ between starts, for one start."""
        rows = []
        for leaf, axes in zip(jax.tree.leaves(self.inputs), self.axes, strict=True):
            for k in (k for k, has_axis in enumerate(axes) if has_axis):
                position = index
                if len(self.shape) > 1:
                    position = index // math.prod(self.shape[k + 1 :]) % self.shape[k]
                leaf = take_row(leaf, position)
            if any(axes):
                rows.append(leaf)
        return rows

    def join(self, own: list[Array]) -> Any:
        """One start's whole inputs, from its `own` leaves."""
        rows = iter(own)
        leaves, structure = jax.tree.flatten(self.inputs)
        pairs = zip(leaves, self.axes, strict=True)
        chosen = (next(rows) if any(axes) else leaf for leaf, axes in pairs)
        return jax.tree.unflatten(structure, chosen)

    def row(self, index: Array) -> Any:
        return self.join(self.own(index))

    def blank_row(self) -> Inputs:
        """Zeros in the shape of one start's inputs, which even an empty batch has."""
        return self.join(self.blank_own())

    def blank_own(self) -> list[Array]:
        pairs = zip(jax.tree.leaves(self.inputs), self.axes, strict=True)
        return [jnp.zeros_like(a, shape=a.shape[sum(axes) :]) for a, axes in pairs if any(axes)]


class Span(NamedTuple):
    """Starts `first` to `first + length`, whose outcomes go in buffers of `capacity` rows.

    Only the capacity is static, so spans of any length share one compiled program.
    """

    first: Array
    length: Array
    capacity: int


@dataclass(frozen=True)
class Task:
    """A loop, and how its starts begin."""

    loop: Loop
    verify: bool = True

    def begin(self, inputs: Inputs) -> tuple[State, History | None]:
        state, history = begin(self.loop, inputs, self.verify), self.loop.empty_history(inputs.x0)
        if history is not None and inputs.earlier is not None:
            history = put_row(history, *self.loop.entry(state.descent, state, inputs))
        return state, varying_like(history, inputs)

    def solve(self, inputs: Inputs, lockstep: bool = False) -> Outcome:
        state, history = self.begin(inputs)
        state, history = self.loop.run(state, inputs, history, lockstep=lockstep)
        return self.loop.outcome(state, inputs, history)

    def blank_outcome(self, inputs: Inputs) -> Outcome:
        """The shapes and dtypes of one start's outcome."""
        loop = self.loop
        return jax.eval_shape(
            lambda: loop.outcome(loop.load(inputs), inputs, loop.empty_history(inputs.x0))
        )


def zero_rows(like: T, count: Any, others: Any) -> T:
    """Buffers for `count` values like this one, typed as varying wherever `others` do."""
    rows = jax.tree.map(lambda leaf: jnp.zeros((count, *leaf.shape), leaf.dtype), like)
    return varying_like(rows, others)
