"""Limited-memory BFGS, and the update that keeps no memory at all."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxqn.methods.algebra import dot
from jaxqn.methods.parts import Move


class Pairs(NamedTuple):
    """The latest pairs (s, y), as the rows of a ring buffer."""

    S: Array
    Y: Array
    sy: Array
    R_inv: Array
    """The inverse of R, where R[i, j] = s_i.y_j if pair i is not newer than j, else 0."""
    gamma: Array
    slot: Array
    here: Array
    """1 at `slot` and 0 elsewhere. Masks that multiply vectorise; comparisons do not."""


@dataclass(frozen=True)
class LBFGS:
    """BFGS over the last `memory` pairs, from gamma I with gamma = s.y / y.y.

    The two-loop recursion is two triangular solves with R (Byrd, Nocedal and Schnabel,
    1994). Keeping R's inverse turns it into four matrix-vector products that do not care
    in which order the ring buffer holds the pairs.
    """

    memory: int = 10

    def __post_init__(self) -> None:
        if not isinstance(self.memory, int) or self.memory < 1:
            raise ValueError(f"memory must be a positive integer, got {self.memory!r}")

    def init(self, x: Array, H0: Array) -> Pairs:
        _require_scalar(H0)
        m = self.memory
        rows, row = jnp.zeros((m, x.size), x.dtype), jnp.zeros(m, x.dtype)
        return Pairs(
            rows, rows, row, jnp.zeros((m, m), x.dtype), H0, jnp.int32(0), _one_hot(0, row)
        )

    def apply(self, state: Pairs, v: Array) -> Array:
        alpha = dot(state.R_inv, dot(state.S, v))
        r = state.gamma * (v - dot(alpha, state.Y))
        return r + dot(dot(state.sy * alpha - dot(state.Y, r), state.R_inv), state.S)

    def update(self, state: Pairs, move: Move) -> tuple[Pairs, Array]:
        s, y, g = move.s, move.y, move.new.g
        sy = dot(s, y)
        gamma = sy / dot(y, y)
        usable = (gamma > 0) & lax.is_finite(gamma) & lax.is_finite(1 / sy)
        # An unusable pair still takes the oldest slot, as zeros: choosing between the old
        # and the new row would make XLA copy the whole buffer.
        S = lax.dynamic_update_index_in_dim(state.S, jnp.where(usable, s, 0), state.slot, 0)
        Y = lax.dynamic_update_index_in_dim(state.Y, jnp.where(usable, y, 0), state.slot, 0)

        here, others = state.here, 1 - state.here
        column = jnp.where(usable, (here - others * dot(state.R_inv, others * dot(S, y))) / sy, 0)
        slot = jnp.where(state.slot + 1 < self.memory, state.slot + 1, 0)
        state = Pairs(
            S=S,
            Y=Y,
            sy=others * state.sy + here * jnp.where(usable, sy, 0),
            R_inv=others[:, None] * others[None, :] * state.R_inv + column[:, None] * here[None, :],
            gamma=jnp.where(usable, gamma, state.gamma),
            slot=slot,
            here=_one_hot(slot, here),
        )
        return state, self.apply(state, g)


@dataclass(frozen=True)
class NoUpdate:
    """H stays the scalar it began as. For conjugate gradients, in O(n) memory."""

    def init(self, x: Array, H0: Array) -> Array:
        _require_scalar(H0)
        return H0

    def apply(self, state: Array, v: Array) -> Array:
        return state * v

    def update(self, state: Array, move: Move) -> tuple[Array, Array]:
        return state, state * move.new.g


def _one_hot(index: Array | int, like: Array) -> Array:
    return (jnp.arange(like.size, dtype=jnp.int32) == index).astype(like.dtype)


def _require_scalar(H0: Array) -> None:
    if H0.ndim:
        raise ValueError("a matrix as hess_inv0 needs a dense method: use 'bfgs', or a scalar")
