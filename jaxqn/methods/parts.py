"""The three exchangeable parts of a method, and what the solver loop hands to them.

A part describes one start, on flat real vectors, in traceable JAX. It must be hashable,
because it selects the compiled program; a frozen dataclass or a function will do.
"""

from typing import Any, NamedTuple, Protocol, runtime_checkable

from jax import Array


class Point(NamedTuple):
    """A position with its value and gradient."""

    x: Array
    f: Array
    g: Array


class Move(NamedTuple):
    """One finished iteration, from `old` to `new = old + step * d`."""

    old: Point
    new: Point
    d: Array
    step: Array
    old_Hg: Array
    """H times `old.g`, for the H that chose `d`."""
    rescale: Array
    """Whether H is still the automatic first guess, whose size means little."""

    @property
    def s(self) -> Array:
        return self.new.x - self.old.x

    @property
    def y(self) -> Array:
        return self.new.g - self.old.g


class Line(NamedTuple):
    """Where a line search begins."""

    f: Array
    slope: Array
    """The directional derivative g.d, which is negative."""
    noise: Array
    """Changes of f below this may be rounding error."""


class Trial(NamedTuple):
    """The objective at one trial step. `f` is NaN if the value or gradient is not finite."""

    step: Array
    f: Array
    slope: Array
    number: Array
    """1 for the first trial of a search."""


class Verdict(NamedTuple):
    """What a line search makes of a trial: accept it, give up, or try `next_step`."""

    accept: Array
    give_up: Array
    next_step: Array
    state: Any = ()


@runtime_checkable
class Update(Protocol):
    """Keeps an approximation H of the inverse Hessian, in a pytree of its own choice."""

    def init(self, x: Array, H0: Array) -> Any:
        """The state for H = H0, a scalar or a matrix. `x` gives the size and dtype."""

    def update(self, state: Any, move: Move) -> tuple[Any, Array]:
        """The state after `move`, and the new H times the new gradient."""

    def apply(self, state: Any, v: Array) -> Array:
        """H times v."""


class Direction(Protocol):
    """Chooses the next search direction. The first one, and each restart, is -H0 g.

    A direction that does not use H, so that the step 1 means nothing to it, says so with
    an attribute `uses_hessian = False`.
    """

    def __call__(self, move: Move, Hg: Array) -> Array: ...


@runtime_checkable
class LineSearch(Protocol):
    """A state machine that picks a step. It never calls the objective itself."""

    def start(self, line: Line, guess: Array) -> tuple[Array, Any]:
        """The first trial step and the state. `guess` is the step the loop expects."""

    def judge(self, state: Any, line: Line, trial: Trial) -> Verdict:
        """Accept `trial`, give up, or propose another step."""
