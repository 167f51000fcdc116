"""The point that a survey looks at, and what all its probes know of it."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqn.engine import box, units
from jaxqn.engine.carry import BEGUN, Frame, Growth, Inputs, Survey
from jaxqn.engine.precision import VANISHED, Precision
from jaxqn.methods.algebra import dot, largest, select, smallest, where
from jaxqn.methods.parts import Point
from jaxqn.status import Status

SOUND = np.int32(Status.CONVERGED)


class Reading(NamedTuple):
    """What a probe changed: x, g and f."""

    s: Array
    y: Array
    rise: Array


@dataclass(frozen=True)
class Site:
    precision: Precision
    point: Point
    frame: Frame
    inputs: Inputs
    phase: Array
    """Why the descent ended here."""
    last_fall: Array
    growth: Growth | None

    def __post_init__(self) -> None:
        _ = self.fall, self.shortest  # computed here, so that they stay out of the loop

    @property
    def first(self) -> Array:
        return self.phase == BEGUN

    @cached_property
    def g(self) -> Array:
        return box.gradient(self.inputs.box, self.point)

    @cached_property
    def fall(self) -> Array:
        return units.energy(self.point.x, self.point.f, self.g)

    @cached_property
    def shortest(self) -> Array:
        """A probe spans the accuracy that the verdict claims, or it could miss what lies there."""
        x, origin, unit = self.point.x, self.frame.start.x, self.frame.unit
        # A variable that began at zero borrows its size from the others.
        sizes = lax.abs(origin) / unit
        least = smallest(where(sizes > 0, sizes, jnp.inf))
        borrowed = unit * where(lax.is_finite(least), least, largest(x / unit))
        return lax.max(
            self.precision.resolution(x, origin, 32),
            where(origin == 0, 32 * VANISHED * borrowed, 0),
        )

    @property
    def most_inexact(self) -> Array:
        """An error of f beyond this is a jump or a wrong gradient, and no solver's tolerance."""
        sizes = lax.abs(self.point.f), self.frame.start.f - self.point.f
        return 1e-3 * lax.min(*sizes) + 1e-8 * lax.max(*sizes)

    def free(self, v: Array) -> Array:
        return box.on_free(self.inputs.box, self.point, v)

    def unit(self, survey: Survey) -> Array:
        """The measured units. A variable that no probe has felt keeps its old one."""
        return where(survey.stiffness > 0, 1 / survey.stiffness, self.frame.unit)

    def noise(self, survey: Survey) -> Array:
        """A change of f that may be an error of its computation."""
        return 0.25 * self.precision.rounding(self.point.f) + survey.noise

    def slope_error(self, survey: Survey, s: Array) -> Array:
        """The rounding error of g.s, which is all that there is of it along a symmetry.

        Each entry of g sums terms of about sqrt(f * curvature), as in a sum of squares.
        """
        terms = lax.sqrt(lax.abs(self.point.f)) * dot(lax.abs(s), survey.stiffness)
        return 0.25 * self.precision.rounding(terms)

    def is_noisier(self, survey: Survey) -> Array:
        """Whether the descent knew too little of the noise, and so deserves another try."""
        return survey.noise > 4 * self.frame.noise + self.precision.rounding(self.point.f)

    def window(self, survey: Survey) -> tuple[Array, Array]:
        """The least s.y that a probe must reach, and the one that it aims for."""
        eps = self.precision.eps
        least = eps**0.8 * lax.abs(self.point.f) + 4 * survey.noise
        # At the start only the gradient need resolve the probe.
        aim = self.precision.legible(self.point.f) + 64 * survey.noise
        return select(self.first, (eps**1.8 * self.fall, eps * self.fall), (least, aim))

    def with_escape(self, survey: Survey, probe: Reading) -> Survey:
        """Remember the lowest probe that is clearly below the point."""
        noise = self.noise(survey) + self.slope_error(survey, probe.s)
        lower = probe.rise < lax.min(survey.drop, -2 * noise)
        lower &= lax.is_finite(probe.rise)
        escape, drop = select(lower, (probe.s, probe.rise), (survey.escape, survey.drop))
        return survey._replace(escape=escape, drop=drop)
