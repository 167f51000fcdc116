"""What the engine takes, carries and returns for one start."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqn.engine.box import Box
from jaxqn.methods.algebra import where
from jaxqn.methods.parts import Point

# The values of `Descent.phase`. A line search is under way, or has just ended:
SEARCHING, ACCEPTED, REJECTED = np.arange(3, dtype=np.int32)
# The descent has ended, because
BEGUN = np.int32(3)  # it has only evaluated the start
INVALID = np.int32(4)  # the start is not finite
MET = np.int32(5)  # gtol or ftol is met, or a survey's verdict has come true
NEAR = np.int32(6)  # the minimum is so near that a survey reaches it sooner
SETTLED = np.int32(7)  # the next step is negligible
STUCK = np.int32(8)  # no step helps
UPHILL = np.int32(9)  # the direction is useless
OVERDUE = np.int32(10)  # it has run for so long that its units may be stale
OUTGROWN = np.int32(11)  # f has flattened so much that H misleads


class Inputs(NamedTuple):
    """Everything about a solve that can change without compiling again."""

    x0: Array
    params: Any
    gtol: Array | None
    """None selects the default stopping test."""
    maxiter: Array
    maxfev: Array
    ftol: Array | None = None
    hess_inv0: Array | None = None
    box: Box | None = None
    earlier: "State | None" = None
    stride: Array | None = None
    """The size of the first step in each variable, or 0, from a caller that knows the landscape."""

    @property
    def is_literal(self) -> Any:
        """Whether `gtol` decides. A negative one counts as none, so one engine serves both."""
        return np.False_ if self.gtol is None else self.gtol >= 0


class Search(NamedTuple):
    """The line search under way. This is all that one of its evaluations changes."""

    best: Point
    """The accepted trial, or else the lowest point of this search."""
    best_step: Array
    step: Array
    state: Any
    trials: Array


class Growth(NamedTuple):
    """For each variable: |x| and f when it last grew manyfold, and f at the time before."""

    size: Array
    f: Array
    f_before: Array


class Descent(NamedTuple):
    """All that the hot loop carries. `hessian` and `Hg` are in the variables x / unit."""

    point: Point
    d: Array
    slope: Array
    search: Search
    hessian: Any
    Hg: Array
    rescale: Array
    phase: Array
    nit: Array
    nfev: Array
    last_step: Array
    last_fall: Array
    """The latest decrease of f that was not zero."""
    least_slope: Array
    idle: Array
    """Iterations since f clearly fell, or the slope was the least yet."""
    finishing: Array
    """Whether every step since a survey saw a bowl has gone as that survey foretold."""
    sound: Any = None
    """(H, unit) as of the last step well above rounding error, if `hess_inv` is asked for."""
    flattest: Any = None
    """With many variables, the step that has changed g least for its length, and |y|² / |s|²."""
    growth: Growth | None = None
    """With few variables, how f has fallen as each of them grew."""


class Frame(NamedTuple):
    """What holds for one round: a descent, and the survey that follows it."""

    start: Point
    unit: Array
    """For each variable, 1 / sqrt(curvature)."""
    f: Array
    """The value at which the round began."""
    noise: Array
    """The rounding error of f that was measured there."""
    nit: Array
    """The iteration at which it began."""
    handover: Array
    """The predicted decrease below which the descent may hand over to a survey."""
    least: Array
    """The least |g|, or without gtol the least predicted decrease, at the end of any round."""
    fruitless: Array
    """Rounds in a row that made no iteration, or lowered neither f nor that."""
    runaway: Array
    """The variables that the last survey found on a plateau."""

    def noise_at(self, f: Array) -> Array:
        """A measured error says nothing about values far below those it was measured at."""
        return where(self.f - f <= 256 * self.noise, self.noise, 0)


class Tries(NamedTuple):
    """One probe's search for a length that suits it."""

    made: Array
    length: Array
    """The multiple of its first try that the probe now takes."""
    too_short: Array
    too_long: Array
    """The lengths that have proved so, or 0."""
    felt: Array
    """Whether any try has changed the slope."""

    @classmethod
    def first(cls, like: Array) -> "Tries":
        zero = jnp.zeros_like(like)
        return cls(jnp.int32(0), zero + 1, zero, zero, jnp.bool_(False))


class Survey(NamedTuple):
    """The probes around the point where a descent ended."""

    index: Array  # type: ignore[assignment]
    end: Array
    tries: Tries
    noise: Array
    stiffness: Array
    """For each variable, sqrt(curvature), or 0 while none is known."""
    S: Array
    Y: Array
    """The probes' steps and changes of gradient, as rows, divided by sqrt(s.y)."""
    H: Array | None
    """S'S in the variables x / unit, summed as the rows come in, if there is one for each."""
    firm: Array
    """For each row, whether f curves up along it like a bowl. Only then is its Y kept."""
    drift: Array
    """The part of x - x0 along the other directions."""
    onward: Array
    wall: Array
    """How much of the rise, on going as far again, is the valley's floor and its walls."""
    escape: Array
    drop: Array
    """The step to the lowest probe that is clearly below the point, and its change of f."""
    doubt: Array
    """The status for a point where some probe did not see a smooth bowl, or CONVERGED."""
    runaway: Array
    sample: Any = None
    """The state of `units.Sample`, if there are too many variables to probe each."""


class State(NamedTuple):
    descent: Descent
    frame: Frame
    status: Array
    survey: Survey | None = None
    """The latest survey, if the solve may have to resume in the middle of one."""
    spent: tuple[Array, Array] | None = None
    """`nit` and `nfev` when this call resumed; its limits count from there."""


class History(NamedTuple):
    """The iterates of a solve. Row 0 is the start; rows after the last iterate hold NaN."""

    x: Any
    fun: Array
    grad_norm: Array
    step: Array
    """The multiple of the search direction that led here, 0 at the start."""


class Outcome(NamedTuple):
    point: Point
    status: Array
    nit: Array
    nfev: Array
    unit: Array
    runaway: Array
    hessian: Any = None
    """The update's state, and the unit of the variables that it is in."""
    state: State | None = None
    history: History | None = None
