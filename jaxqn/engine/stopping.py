"""When a solve ends, and with what status. docs/statuses.md states these rules for users."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqn.engine.state import FAILED, Progress, Search
from jaxqn.methods.algebra import dot, largest, length
from jaxqn.methods.parts import Move, Point
from jaxqn.status import Status

# A setback is a failed search. The first two make the loop restart. After the third it spends
# one evaluation, PROBE_ULPS downhill, to learn whether a minimum lies within FLOOR_ULPS.
PROBE = np.int32(3)
PROBE_ULPS, FLOOR_ULPS = 1024, 16
# There |g| is rounding error, which differs between neighbouring points. If it has come within
# NEAR_MISS of gtol, the probe becomes a step, a nudge, so that the descent lands on another one.
NEAR_MISS, MOST_NUDGES = 10, 16
GOLDEN_RATIO = (1 + 5**0.5) / 2
# Steps that fall into a narrow valley see only the curvature of its walls, so one is not enough.
# Only steps that lower |g| count, because on the valley's floor it stops falling.
NEAR_STEPS = 4


def code(status: Status) -> np.int32:
    return np.int32(status)


def first_match(*cases: tuple[Array, Status | Array]) -> Array:
    """The status of the first case that holds, or RUNNING."""
    result = jnp.int32(Status.RUNNING)
    for holds, status in reversed(cases):
        result = jnp.where(holds, code(status) if isinstance(status, Status) else status, result)
    return result


@dataclass(frozen=True)
class Stopping:
    """The rules for an objective whose coarsest floating-point type has precision `eps`."""

    eps: float
    norm: float = 2

    @property
    def tolerance(self) -> float:
        return 1e-6 if self.eps < 1e-10 else 1e-4

    def noise(self, size: Array) -> Array:
        """What may be rounding error in a value of this size; a least-squares fit cancels much."""
        return max(self.eps**0.75, 4e-10) * jnp.abs(size)

    def gradient_norm(self, g: Array) -> Array:
        if self.norm == np.inf:
            return largest(g)
        total = jnp.sum(jnp.abs(g))
        if self.norm == 1:
            return total
        norm = length(g) if self.norm == 2 else jnp.sum(jnp.abs(g) ** self.norm) ** (1 / self.norm)
        # The powers underflow long before g does; the 1-norm never understates.
        return jnp.where(norm > 0, norm, total)

    def begin(self, like: Array) -> Progress:
        zero, count = jnp.zeros((), like.dtype), jnp.int32(0)
        # Until a step measures the curvature, assume an ordinary one, too low to pass the test.
        curvature, inf = zero + 0.5, zero + jnp.inf
        return Progress(inf, inf, zero, curvature, zero, count, count, count, count)

    def is_tiny(self, move: Move) -> Array:
        """Whether the move is so short that y may be mostly rounding error."""
        return dot(move.s, move.s) <= self.eps * dot(move.new.x, move.new.x)

    def record(self, progress: Progress, move: Move, norm: Array, search: Search) -> Progress:
        """Progress is a new least value of f or, since f may stop resolving, of |g|."""
        improved = (move.new.f < progress.least_f) | (norm < progress.least_g)
        idle = progress.idle + jnp.where(self.is_tiny(move), np.int32(8), np.int32(1))
        curvature = dot(move.s, move.y) / dot(move.s, move.s)
        size = jnp.maximum(1, length(move.new.x))
        # |g| / curvature estimates the distance to the minimum.
        near = norm <= self.tolerance * curvature * size
        curvature = jnp.where(curvature > 0, curvature, 0)
        curvature = jnp.where(move.step > 0, curvature, progress.curvature)
        # Where f is a small difference of large terms, |f| understates its error. The terms of
        # a parabola bound the estimate, so that a jump in f is not taken for rounding.
        jitter = jnp.where(search.phase == FAILED, 4 * search.change, progress.jitter)
        return Progress(
            least_f=jnp.where(move.new.f < progress.least_f, move.new.f, progress.least_f),
            least_g=jnp.where(norm < progress.least_g, norm, progress.least_g),
            first_g=jnp.where(search.nfev == 1, norm, progress.first_g),
            curvature=curvature,
            jitter=jnp.minimum(jitter, self.noise(curvature * size**2)),
            near=jnp.where(near, progress.near + (norm < progress.least_g).astype(jnp.int32), 0),
            idle=jnp.where(improved, 0, idle),
            setbacks=jnp.where(improved, 0, jnp.minimum(progress.setbacks, PROBE - 1)),
            nudges=progress.nudges + (progress.setbacks == PROBE).astype(jnp.int32),
        )

    def may_nudge(self, progress: Progress, f: Array, noise: Array, gtol: Array) -> Array:
        """Whether to step to a probe whose value is f."""
        near_miss = progress.least_g <= NEAR_MISS * gtol
        return near_miss & (progress.nudges < MOST_NUDGES) & (f <= progress.least_f + noise)

    def is_idle(self, progress: Progress, nit: Array) -> Array:
        """Patience grows with the solve: on a hard problem, records of |g| lie far apart."""
        return progress.idle > 64 + nit

    def passes(self, norm: Array, progress: Progress, gtol: Array | None) -> Array:
        """The stopping test. The default one cannot be passed by scaling f down."""
        if gtol is not None:
            return norm <= gtol
        small = (norm <= self.tolerance) & (
            (progress.curvature >= 1) | (progress.near >= NEAR_STEPS)
        )
        return small | (norm <= 1e-12 * jnp.minimum(1, progress.first_g))

    def is_unbounded(self, f: Array) -> Array:
        return f < -(float(jnp.finfo(f.dtype).max) ** 0.75)

    def probe_direction(self, point: Point, progress: Progress, unit: Array) -> Array:
        """Downhill by PROBE_ULPS, where `unit` is 1 over the gradient's largest entry.

        A coordinate near zero may be tiny by nature, or may carry rounding from terms of
        size 1. The second is assumed only once the gradient has lost all its digits.
        """
        size = jnp.abs(point.x)
        spent = largest(point.g * jnp.maximum(size, 1)) <= 256 * self.eps * progress.first_g
        size = jnp.maximum(size, spent.astype(unit.dtype))
        # Each nudge leans another way, or the descent would return to the same point.
        index = jnp.arange(1, size.size + 1, dtype=size.dtype)
        turns = GOLDEN_RATIO * progress.nudges.astype(size.dtype) * index
        lean = jnp.sign(point.g) * (turns - jnp.floor(turns))
        return -PROBE_ULPS * self.eps * size * (unit * point.g + lean)

    def after_probe(self, f: Array, slope: Array, first_slope: Array, default_test: bool) -> Array:
        """The final status. A kink turns the slope too, but only a smooth minimum makes it
        grow with the distance."""
        at_floor = slope > -(PROBE_ULPS / FLOOR_ULPS) * first_slope
        floor = Status.CONVERGED if default_test else Status.PRECISION_LIMIT
        stalled = jnp.where(at_floor, code(floor), code(Status.STALLED))
        return jnp.where(lax.is_finite(f), stalled, code(Status.NON_FINITE))
