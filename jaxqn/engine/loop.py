"""The solver loop for one start, in three stages that every schedule shares.

`probe` evaluates one trial step, and is the only stage that calls the objective. When the
search ends, `conclude` updates H and picks the next direction. `restart` falls back on the
first H. A schedule decides only when each stage runs, and for how many starts at once.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxqn.engine.control import while_loop
from jaxqn.engine.state import (
    ACCEPTED,
    FAILED,
    RESTARTING,
    SEARCHING,
    Inputs,
    Outcome,
    Search,
    State,
)
from jaxqn.engine.stopping import PROBE, Stopping, code, first_match
from jaxqn.methods.algebra import dot, largest, select
from jaxqn.methods.named import Method, update_of, uses_hessian
from jaxqn.methods.parts import Line, Move, Point, Trial
from jaxqn.status import Status

RUNNING = code(Status.RUNNING)


@dataclass(frozen=True)
class Loop:
    """A method applied to an objective `value_and_grad(x, params)` of a flat vector."""

    value_and_grad: Callable[[Array, Any], tuple[Array, Array]]
    method: Method
    stopping: Stopping
    keep_hessian: bool = False
    keep_state: bool = False

    def load(self, x0: Array) -> State:
        """A state whose first trial is x0 itself, so that it needs no evaluation of its own."""
        zero, count = jnp.zeros((), x0.dtype), jnp.int32(0)
        point = Point(x0, zero, jnp.zeros_like(x0))
        _, search_state = self.method.line_search.start(Line(zero, zero, zero), zero)
        hessian = update_of(self.method).init(x0, zero + 1)
        return State(
            point=point,
            d=point.g,
            slope=zero,
            search=Search(
                point, zero, zero, search_state, count, count, jnp.int32(SEARCHING), zero
            ),
            hessian=hessian,
            Hg=point.g,
            rescale=jnp.bool_(False),
            nit=count,
            last_step=zero,
            status=jnp.int32(RUNNING),
            progress=self.stopping.begin(x0),
            sound_hessian=hessian if self.keep_hessian else None,
        )

    def reload(self, state: State, x0: Array) -> State:
        """`load` into a used state, sparing the fields that the first restart overwrites."""
        fresh = self.load(x0)
        return fresh._replace(
            search=fresh.search._replace(state=state.search.state),
            slope=state.slope,
            hessian=state.hessian,
            Hg=state.Hg,
        )

    def step(self, state: State, inputs: Inputs) -> State:
        """One evaluation, without branches: for schedules that run starts in lockstep."""
        return self.advance(state, self.evaluate(state, inputs), inputs)

    def advance(self, state: State, trial: Point, inputs: Inputs) -> State:
        """`step`, for a caller that has evaluated the trial point itself."""
        state = self.probe(state, trial, inputs)
        state = select(_search_ended(state), self.conclude(state, inputs), state)
        return select(_must_restart(state), self.restart(state, inputs), state)

    def iterate(self, state: State, inputs: Inputs) -> State:
        """One whole iteration, with branches, so that a rejected trial never touches H."""
        return self.restart_if_due(self.descend(state, inputs), inputs)

    def descend(self, state: State, inputs: Inputs) -> State:
        """A line search and its conclusion."""

        def searching(state: State) -> Array:
            return (state.search.phase == SEARCHING) & self.is_active(state, inputs)

        state = while_loop(
            searching, lambda s: self.probe(s, self.evaluate(s, inputs), inputs), state
        )
        # This runs once or not at all. Unlike lax.cond, a loop updates H in place.
        return while_loop(_search_ended, lambda s: self.conclude(s, inputs), state)

    def restart_if_due(self, state: State, inputs: Inputs) -> State:
        return while_loop(_must_restart, lambda s: self.restart(s, inputs), state)

    def trial_x(self, state: State) -> Array:
        return state.point.x + state.search.step * state.d

    def evaluate(self, state: State, inputs: Inputs) -> Point:
        x = self.trial_x(state)
        return Point(x, *self.value_and_grad(x, inputs.params))

    def probe(self, state: State, point: Point, inputs: Inputs) -> State:
        search = state.search
        slope = dot(point.g, state.d)
        # These two sums are finite only if all of g and x are.
        distance = jnp.sum(jnp.abs(point.x - search.best.x))
        finite = lax.is_finite(point.f) & lax.is_finite(slope) & lax.is_finite(distance)
        trial = Trial(search.step, jnp.where(finite, point.f, jnp.nan), slope, search.trials + 1)
        line = self._line(state)
        verdict = self.method.line_search.judge(search.state, line, trial)

        first, last = search.nfev == 0, state.progress.setbacks == PROBE
        accept = first | (verdict.accept & finite & (distance > 0))
        if inputs.gtol is not None and self.method.restart:
            nudge = self.stopping.may_nudge(state.progress, trial.f, line.noise, inputs.gtol)
            nudge &= last & (distance > 0)
            accept, last = accept | nudge, last & ~nudge
        give_up = verdict.give_up | (distance == 0)
        keep = (accept | (trial.f < search.best.f)) & ~last
        best, best_step = select(keep, (point, search.step), (search.best, search.best_step))
        phase = jnp.where(accept, ACCEPTED, jnp.where(give_up, FAILED, SEARCHING))
        status = first_match(
            (first & ~finite, Status.NON_FINITE),
            (last, self.stopping.after_probe(trial.f, slope, state.slope, inputs.gtol is None)),
        )
        change = jnp.abs(trial.f - state.point.f)
        search = Search(
            best=best,
            best_step=best_step,
            step=verdict.next_step,
            state=verdict.state,
            trials=trial.number,
            nfev=search.nfev + 1,
            phase=phase,
            change=jnp.where(change > 0, change, search.change),
        )
        return state._replace(search=search, status=status)

    def conclude(self, state: State, inputs: Inputs) -> State:
        search, stopping = state.search, self.stopping
        move = Move(state.point, search.best, state.d, search.best_step, state.Hg, state.rescale)
        hessian, Hg = update_of(self.method).update(state.hessian, move)
        d = self.method.direction(move, Hg)
        slope = dot(move.new.g, d)

        first = search.nfev == 1
        nit = state.nit + (move.step > 0).astype(jnp.int32)
        norm = stopping.gradient_norm(move.new.g)
        progress = stopping.record(state.progress, move, norm, search)
        failed = (search.phase == FAILED) | stopping.is_idle(progress, nit)
        stuck = ~first & (failed | ~((slope < 0) & lax.is_finite(slope)))
        setbacks = progress.setbacks + 1 if self.method.restart else PROBE
        state = state._replace(
            point=move.new,
            hessian=hessian,
            Hg=Hg,
            rescale=jnp.bool_(False),
            nit=nit,
            last_step=jnp.where(move.step > 0, move.step, state.last_step),
            status=first_match(
                (stopping.passes(norm, progress, inputs.gtol), Status.CONVERGED),
                (stuck & stopping.is_unbounded(move.new.f), Status.UNBOUNDED),
            ),
            progress=progress._replace(
                setbacks=jnp.where(stuck, setbacks, progress.setbacks),
                idle=jnp.where(stuck, 0, progress.idle),
            ),
        )
        if self.keep_hessian:
            sound = select(stopping.is_tiny(move), state.sound_hessian, hessian)
            state = state._replace(sound_hessian=sound)
        guess = jnp.ones_like(slope)
        if not uses_hessian(self.method):
            guess = _repeat_decrease(move, slope)
        return self.aim(state, d, slope, guess, jnp.where(first | stuck, RESTARTING, SEARCHING))

    def restart(self, state: State, inputs: Inputs) -> State:
        x, f, g = state.point
        one = jnp.ones_like(f)
        unit = 1 / largest(g)
        # The automatic first step moves no coordinate further than `reach`, however f is scaled.
        reach = jnp.maximum(1, 0.1 * largest(x))
        automatic = jnp.bool_(inputs.hess_inv0 is None and self.method.hess_inv0 == "auto")
        H0 = one if inputs.hess_inv0 is None else inputs.hess_inv0
        if H0.ndim == 0:
            automatic |= state.progress.setbacks >= 2  # the given H0 has had its retry
            if uses_hessian(self.method):
                H0 = jnp.where(automatic, reach * unit, H0)
        Hg = dot(H0, g) if H0.ndim else H0 * g
        d, guess = -Hg, one
        if not uses_hessian(self.method):
            d, guess = -g, jnp.where(automatic, reach, largest(Hg)) * unit

        probing = state.progress.setbacks == PROBE
        d = jnp.where(probing, self.stopping.probe_direction(state.point, state.progress, unit), d)
        hessian = update_of(self.method).init(x, H0)
        state = state._replace(hessian=hessian, Hg=Hg, rescale=automatic)
        state = self.aim(state, d, dot(g, d), guess, jnp.int32(SEARCHING))
        step = jnp.where(probing, 1, state.search.step)
        return state._replace(search=state.search._replace(step=step))

    def aim(self, state: State, d: Array, slope: Array, guess: Array, phase: Array) -> State:
        """Begin a line search along d."""
        state = state._replace(d=d, slope=slope)
        step, search_state = self.method.line_search.start(self._line(state), guess)
        zero, nfev = jnp.zeros_like(step), state.search.nfev
        search = Search(
            state.point, zero, step, search_state, jnp.int32(0), nfev, phase, zero + jnp.inf
        )
        return state._replace(search=search)

    def is_active(self, state: State, inputs: Inputs) -> Array:
        nit, nfev = _used(state)
        within_limits = (nit < inputs.maxiter) & (nfev < inputs.maxfev)
        return (state.status == RUNNING) & (within_limits | (state.search.nfev == 0))

    def outcome(self, state: State, inputs: Inputs) -> Outcome:
        status = first_match(
            (state.status != RUNNING, state.status),
            (_used(state)[1] >= inputs.maxfev, Status.MAX_EVALUATIONS),
            (jnp.bool_(True), Status.MAX_ITERATIONS),
        )
        return Outcome(
            point=state.search.best,
            status=status,
            nit=state.nit,
            nfev=state.search.nfev,
            hessian=state.sound_hessian,
            state=state._replace(spent=None, sound_hessian=None) if self.keep_state else None,
        )

    def _line(self, state: State) -> Line:
        f = state.point.f
        return Line(f, state.slope, jnp.maximum(self.stopping.noise(f), state.progress.jitter))


def _search_ended(state: State) -> Array:
    phase = state.search.phase
    return ((phase == ACCEPTED) | (phase == FAILED)) & (state.status == RUNNING)


def _must_restart(state: State) -> Array:
    return (state.search.phase == RESTARTING) & (state.status == RUNNING)


def _used(state: State) -> tuple[Array, Array]:
    """The iterations and evaluations of this call."""
    if state.spent is None:
        return state.nit, state.search.nfev
    return state.nit - state.spent[0], state.search.nfev - state.spent[1]


def _repeat_decrease(move: Move, slope: Array) -> Array:
    """The step to the minimum of a parabola that falls as far as the last move did."""
    before, after = dot(move.old.g, move.d), dot(move.new.g, move.d)
    return move.step * (before + jnp.minimum(after, 0)) / slope
