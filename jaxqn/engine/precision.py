"""What counts as negligible. Every test here compares quantities of the same unit."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqn.methods.algebra import dot, largest, length, smallest, total, where
from jaxqn.methods.parts import Point

# A variable that has shrunk by this factor has reached zero, which has no relative accuracy.
VANISHED = 1e-15


@dataclass(frozen=True)
class Precision:
    """The tolerances for an objective whose coarsest floating-point type has precision `eps`."""

    eps: float
    norm: float = 2

    @property
    def is_double(self) -> bool:
        return self.eps < 1e-10

    @property
    def flat(self) -> float:
        """Below this share of the variables' own curvatures, a probe may measure its own error."""
        return 100 * self.eps**0.8

    def rounding(self, f: Array) -> Array:
        """The rounding error of a value that is computed without much cancellation."""
        return 16 * self.eps * lax.abs(f)

    def legible(self, f: Array) -> Array:
        """A change of f whose shape can be read, in spite of rounding."""
        return 1.5 * self.eps**0.65 * lax.abs(f)

    def negligible(self, x: Array, origin: Array) -> Array:
        return (1e-10 if self.is_double else 4e-6) * _extent(x, origin)

    def resolution(self, x: Array, origin: Array, slack: Any = 1) -> Array:
        """For each variable, a step that no longer matters."""
        ulps = (min(slack, 4) if isinstance(slack, int) else slack) * self.eps * lax.abs(x)
        return slack * (self.negligible(x, origin) + VANISHED * lax.abs(origin)) + ulps

    def is_settled(
        self, point: Point, origin: Array, per_unit: Array, d: Array, slack: Any
    ) -> Array:
        """Whether each part of the quasi-Newton step d is negligible, in x or else in f.

        A constant in f blunts the test of f, so that asks for a short step as well.
        """
        x, f, g = point
        gain = total(where(lax.abs(d) <= self.resolution(x, origin, slack), 0, lax.abs(g * d)))
        short = 1e-8 if self.is_double else 4e-6
        extent = short * _extent(x, origin) * per_unit
        energy, ulp = dot(extent, extent), self.eps * lax.abs(f)
        return gain <= slack * lax.max(
            lax.clamp(self.eps * ulp, energy, ulp), (VANISHED / short) ** 2 * energy
        )

    def gradient_norm(self, g: Array) -> Array:
        if self.norm == np.inf:
            return largest(g)
        if self.norm == -np.inf:
            return smallest(lax.abs(g))
        norm = length(g) if self.norm == 2 else total(lax.abs(g) ** self.norm) ** (1 / self.norm)
        # The powers underflow long before g does; the 1-norm never understates.
        return where(norm > 0, norm, total(lax.abs(g)))

    def meets(self, g: Array, gtol: Array) -> Array:
        if self.norm != 2:
            return self.gradient_norm(g) <= gtol
        # In units of gtol, since the squares underflow long before g does.
        return length(g * (1 / lax.max(gtol, jnp.finfo(g.dtype).tiny))) <= 1


def _extent(x: Array, origin: Array) -> Array:
    """The size of a variable. An offset inflates |x|, and a far start the distance covered."""
    return lax.min(lax.abs(x), lax.abs(x - origin))
