"""The inputs of many starts, and what a schedule is asked to do with them."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqn.engine.control import varying_like
from jaxqn.engine.loop import Loop
from jaxqn.engine.resume import begin
from jaxqn.engine.state import History, Inputs, Outcome, State
from jaxqn.methods.algebra import select

T = TypeVar("T")


@dataclass(frozen=True)
class Batch:
    """Starts on a grid of `shape`, one axis for each `vmap`, numbered row by row.

    Leaf i of `inputs` has the grid's axis k, in front, if `axes[i][k]`. Data that many
    starts share is therefore never copied for each.
    """

    inputs: Inputs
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

    def join(self, own: list[Array]) -> Inputs:
        """One start's whole inputs, from its `own` leaves."""
        rows = iter(own)
        leaves, structure = jax.tree.flatten(self.inputs)
        pairs = zip(leaves, self.axes, strict=True)
        return jax.tree.unflatten(
            structure, [next(rows) if any(axes) else leaf for leaf, axes in pairs]
        )

    def row(self, index: Array) -> Inputs:
        return self.join(self.own(index))

    def blank_row(self) -> Inputs:
        """Zeros in the shape of one start's inputs, which even an empty batch has."""
        pairs = zip(jax.tree.leaves(self.inputs), self.axes, strict=True)
        return self.join(
            [jnp.zeros(a.shape[sum(axes) :], a.dtype) for a, axes in pairs if any(axes)]
        )


class Span(NamedTuple):
    """Starts `first` to `first + length`, whose outcomes go in buffers of `capacity` rows.

    Only the capacity is static, so spans of any length share one compiled program.
    """

    first: Array
    length: Array
    capacity: int


@dataclass(frozen=True)
class Task:
    """A loop, and what to do before and beside it."""

    loop: Loop
    history_rows: int = 0
    verify: bool = True

    def begin(self, inputs: Inputs) -> State:
        return varying_like(begin(self.loop, inputs, self.verify), inputs)

    def entry(self, state: State) -> tuple[Array, History]:
        """The row of the history that holds the latest iterate, and its content."""
        row = state.nit if state.spent is None else state.nit - state.spent[0]
        x, f, g = select(state.nit == 0, state.search.best, state.point)
        step = jnp.where(row == 0, 0, state.last_step)
        return row, History(x, f, self.loop.stopping.gradient_norm(g), step)

    def empty_history(self, x: Array, *leading: int) -> History | None:
        if not self.history_rows:
            return None
        column = jnp.full((*leading, self.history_rows), jnp.nan, x.dtype)
        return History(jnp.full((*column.shape, x.shape[-1]), jnp.nan, x.dtype), *[column] * 3)

    def empty_outcomes(self, inputs: Inputs, capacity: int) -> Outcome:
        like = jax.eval_shape(lambda: self.loop.outcome(self.loop.load(inputs.x0), inputs))
        empty = jax.tree.map(lambda leaf: jnp.zeros((capacity, *leaf.shape), leaf.dtype), like)
        return varying_like(empty._replace(history=self.empty_history(inputs.x0, capacity)), inputs)


def take_row(array: Array, index: Array, axis: int = 0) -> Array:
    """An index past the end gives the last row."""
    return lax.dynamic_index_in_dim(array, index, axis, False, allow_negative_indices=False)


def put_row(arrays: T, index: Array, rows: Any, axis: int = 0) -> T:
    def put(array: Array, row: Array) -> Array:
        return lax.dynamic_update_index_in_dim(
            array, row, index, axis, allow_negative_indices=False
        )

    return jax.tree.map(put, arrays, rows)
