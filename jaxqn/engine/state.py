"""What the loop takes, carries and returns for one start."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxqn.methods.parts import Point

# The values of `Search.phase`, which say what stage is due.
SEARCHING, ACCEPTED, FAILED, RESTARTING = np.arange(4, dtype=np.int32)


class Inputs(NamedTuple):
    """Everything about a solve that can change without compiling again."""

    x0: Array
    params: Any
    gtol: Array | None
    """None selects the default stopping test."""
    maxiter: Array
    maxfev: Array
    hess_inv0: Array | None = None
    earlier: "State | None" = None


class Search(NamedTuple):
    """The line search under way. This is all that an evaluation changes."""

    best: Point
    """The accepted trial, or else the lowest point of this search."""
    best_step: Array
    step: Array
    state: Any
    trials: Array
    nfev: Array
    phase: Array
    change: Array
    """The latest |f - f(0)| that was not zero, or inf. A failed search ends on rounding error."""


class Progress(NamedTuple):
    """What the stopping rules remember."""

    least_f: Array
    least_g: Array
    first_g: Array
    curvature: Array
    """s.y / s.s of the latest step."""
    jitter: Array
    """The rounding error in f that a failed search has revealed."""
    near: Array
    """New lows of |g| while the curvature has put the minimum within the tolerance."""
    idle: Array
    setbacks: Array
    """Failed searches since the last progress."""
    nudges: Array


class State(NamedTuple):
    point: Point
    d: Array
    slope: Array
    search: Search
    hessian: Any
    Hg: Array
    rescale: Array
    nit: Array
    last_step: Array
    status: Array
    progress: Progress
    spent: tuple[Array, Array] | None = None
    """`nit` and `nfev` when this call resumed; its limits count from there."""
    sound_hessian: Any = None
    """H as of the last step well above rounding error, kept if `hess_inv` is asked for."""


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
    hessian: Any = None
    state: State | None = None
    history: History | None = None
