"""The solve of one start, in rounds: descend, survey the end point, then stop or go on.

The first round only evaluates the start, so that its survey is the one that finds the units.
No stage here calls the objective. `run` does, and a schedule may order the stages otherwise.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqn.engine import box, ray, survey, units, verdict
from jaxqn.engine.carry import (
    BEGUN,
    INVALID,
    MET,
    NEAR,
    OVERDUE,
    REJECTED,
    SEARCHING,
    SETTLED,
    STUCK,
    UPHILL,
    Descent,
    Frame,
    Growth,
    History,
    Inputs,
    Outcome,
    Search,
    State,
    Survey,
)
from jaxqn.engine.control import either, first_match, once_if, put_row, while_loop
from jaxqn.engine.descent import Descender
from jaxqn.engine.precision import Precision
from jaxqn.engine.restart import first_units, restart
from jaxqn.engine.survey import Surveyor
from jaxqn.methods.algebra import select, where
from jaxqn.methods.named import Method, takes_any_units, update_of
from jaxqn.methods.parts import Line, Point
from jaxqn.status import Status

RUNNING = np.int32(Status.RUNNING)
NO_LIMIT = np.int32(np.iinfo(np.int32).max)
# A descent may hand over once it predicts this share of the decrease that it set out for.
HANDOVER = 1e-4
ValueAndGrad = Callable[[Array, Any], tuple[Array, Array]]


@dataclass(frozen=True)
class Loop:
    """A method applied to an objective `value_and_grad(x, params)` of a flat vector."""

    value_and_grad: ValueAndGrad
    method: Method
    precision: Precision
    keep_hessian: bool = False
    keep_state: bool = False
    history_rows: int = 0

    def run(
        self, state: State, inputs: Inputs, history: History | None, lockstep: bool = False
    ) -> tuple[State, History | None]:
        """To the end. `lockstep` trades branches for fewer loops, which suits an accelerator."""

        def one_round(carry: tuple[State, Any]) -> tuple[State, Any]:
            state, history = carry
            descender = self.descender(state, inputs)

            def iterate(carry: tuple[Descent, Any]) -> tuple[Descent, Any]:
                if lockstep:
                    descent = descender.step(carry[0], self.at(descender.trial_x(carry[0]), inputs))
                else:
                    descent = self._iterate(descender, carry[0], state)
                return descent, carry[1] and put_row(carry[1], *self.entry(descent, state, inputs))

            descent, history = while_loop(
                lambda c: self.may_descend(c[0], state, inputs),
                iterate,
                (state.descent, history),
            )
            return self.review(state._replace(descent=descent), inputs), history

        return while_loop(lambda c: self.is_active(c[0], inputs), one_round, (state, history))

    def load(self, inputs: Inputs) -> State:
        """A state whose first trial is x0 itself, so that it needs no evaluation of its own."""
        x0 = box.project(inputs.box, inputs.x0)
        zero, count, ones = jnp.zeros((), x0.dtype), jnp.int32(0), jnp.ones_like(x0)
        huge = zero + jnp.finfo(x0.dtype).max  # not inf, which `jax.debug_infs` would report
        point = Point(x0, zero, jnp.zeros_like(x0))
        _, search_state = self.method.line_search.start(Line(zero, zero, zero), zero)
        hessian = update_of(self.method).init(x0, zero + 1)
        is_large = x0.size > units.MOST_PROBED
        descent = Descent(
            point=point,
            d=point.g,
            slope=zero,
            search=Search(point, zero, zero, search_state, count),
            hessian=hessian,
            Hg=point.g,
            rescale=jnp.bool_(False),
            phase=jnp.asarray(SEARCHING),
            nit=count,
            nfev=count,
            last_step=zero,
            last_fall=zero,
            least_slope=-huge,
            idle=count,
            finishing=jnp.bool_(False),
            sound=(hessian, ones) if self.keep_hessian else None,
            flattest=(point.g, huge) if is_large else None,
            growth=None if is_large else Growth(point.g, huge * ones, huge * ones),
        )
        frame = Frame(point._replace(f=huge), ones, huge, zero, count, zero, huge, count, ones < 0)
        status = jnp.asarray(RUNNING)
        if inputs.box is not None:
            status = where(box.is_valid(inputs.box), status, Status.INVALID_BOUNDS)
        resumable = self.keep_state or inputs.earlier is not None
        return State(
            descent,
            frame,
            status,
            survey.begin(point, ones, zero, count, count) if resumable else None,
        )

    def blank_survey(self, state: State) -> Survey:
        point, count = state.descent.point, jnp.int32(0)
        return survey.begin(point, state.frame.unit, point.f, count, count)

    # The descent

    def descender(self, state: State, inputs: Inputs) -> Descender:
        H0 = inputs.hess_inv0
        scaled = takes_any_units(self.method) or (H0 is not None and H0.ndim == 1)
        return Descender(self.method, self.precision, scaled, state.frame, inputs)

    def step(self, descent: Descent, state: State, inputs: Inputs) -> Descent:
        """One evaluation without branches, which changes nothing if the descent has ended."""
        descender, wanted = self.descender(state, inputs), self.may_descend(descent, state, inputs)
        new = self.at(where(wanted, descender.trial_x(descent), descent.point.x), inputs)
        return select(wanted, descender.step(descent, new), descent)

    def _iterate(self, descender: Descender, descent: Descent, state: State) -> Descent:
        """One whole iteration, in which a rejected trial never touches H."""
        inputs = descender.inputs
        descent = while_loop(
            lambda d: (d.phase == SEARCHING) & self._has_evaluations(d, state, inputs),
            lambda d: descender.judge(d, self.at(descender.trial_x(d), inputs)),
            descent,
        )
        if self.keep_state:  # a search that maxfev has cut short may be resumed
            return once_if(descent.phase != SEARCHING, descender.conclude, descent)
        return descender.conclude(descent)

    def at(self, x: Array, inputs: Inputs) -> Point:
        return Point(x, *self.value_and_grad(x, inputs.params))

    # Between two descents

    def review(self, state: State, inputs: Inputs) -> State:
        """All that follows the end of a descent. Any other state passes through."""
        state, probes = self.open_survey(state, inputs)
        surveyor = self.surveyor(state, inputs)
        probes, nfev = while_loop(
            lambda c: self.may_probe(*c, state, inputs),
            lambda c: (surveyor.probe(c[0], lambda x: self.at(x, inputs)), c[1] + 1),
            (probes, state.descent.nfev),
        )
        return self.close_survey(probes, nfev, state, surveyor)

    def surveyor(self, state: State, inputs: Inputs) -> Surveyor:
        descent = state.descent
        past = descent.phase, descent.last_fall, descent.growth
        return Surveyor(self.precision, descent.point, state.frame, inputs, *past)

    def open_survey(self, state: State, inputs: Inputs) -> tuple[State, Survey]:
        """If the descent has ended: end the solve, or plan the probes that it calls for."""
        descent, frame = state.descent, state.frame
        (x, f, _), phase = descent.point, descent.phase
        unit, needs_units = first_units(self.method, descent.point, inputs)
        for_units, for_verdict = survey.extent(x.size)
        frame = frame._replace(
            start=select(descent.nfev == 1, descent.point._replace(x=frame.start.x), frame.start),
            unit=where(descent.nfev == 1, unit, frame.unit),
        )
        # One failed search is no reason to pay for a verdict that gtol does not need.
        retried = (frame.f - f <= self.precision.rounding(f) + frame.noise) | (
            not self.method.restart
        )
        judged = (
            (phase == NEAR) | (phase == SETTLED) | (retried & (phase >= STUCK) & (phase <= UPHILL))
        )
        judged |= (phase == STUCK) & ~inputs.is_literal
        end = first_match(
            (judged, for_verdict),
            ((phase == OVERDUE) | ((phase == BEGUN) & needs_units), for_units),
            otherwise=np.int32(0),
        )
        index = where(
            (judged & (phase != NEAR)) | (phase == STUCK), -survey.NOISE_PROBES, jnp.int32(0)
        )
        status = first_match(
            (state.status != RUNNING, state.status),
            (phase == INVALID, Status.NON_FINITE),
            (phase == MET, Status.CONVERGED),
            (verdict.is_unbounded(f) & (phase > MET), Status.UNBOUNDED),
            otherwise=RUNNING,
        )
        noise = where(index < 0, 0, frame.noise_at(f))
        probes = survey.begin(descent.point, frame.unit, noise, index, end)
        way = box.inside(inputs.box, x, ray.drift(x, frame.start.x, descent.flattest))
        probes = probes._replace(drift=way)
        if state.survey is not None:
            probes = select(state.survey.index < state.survey.end, state.survey, probes)
        return state._replace(frame=frame, status=status), probes

    def close_survey(self, probes: Survey, nfev: Array, state: State, surveyor: Surveyor) -> State:
        """If the last probe is in: give the verdict, and aim the next descent."""
        ended = self.needs_survey(state)
        kept = state.survey and probes._replace(end=where(ended, probes.end, probes.index))
        state = state._replace(descent=state.descent._replace(nfev=nfev), survey=kept)
        done = ended & (probes.index >= probes.end)
        return either(done, lambda: self._judged(state, probes, surveyor), lambda: state)

    def _judged(self, state: State, probes: Survey, surveyor: Surveyor) -> State:
        descent, frame, inputs = state.descent, state.frame, surveyor.inputs
        f, phase, n = descent.point.f, descent.phase, descent.d.size
        found = verdict.finding(surveyor, probes)
        judged = (probes.end == survey.extent(n)[1]) & (phase >= NEAR) & (phase <= UPHILL)
        measure = where(judged, -found.slope, frame.least)
        measure = where(inputs.is_literal, self.precision.gradient_norm(surveyor.g), measure)
        fruitful = (frame.f - f > surveyor.noise(probes)) | (measure < 0.25 * frame.least)
        # Only an iteration resets the count, so maxiter bounds the rounds too.
        fruitful = (fruitful | (phase == OVERDUE) | (phase == NEAR)) & (descent.nit > frame.nit)
        fruitless = where(fruitful | surveyor.first, 0, frame.fruitless + 1)
        last_chance = (phase > SETTLED) & (not self.method.restart)
        status = verdict.decide(surveyor, probes, found, fruitless, last_chance)

        frame = frame._replace(
            f=where(surveyor.first, frame.f, f),
            noise=probes.noise,
            nit=descent.nit,
            handover=where(surveyor.first | found.is_bowl, -HANDOVER * found.slope, 0),
            runaway=probes.runaway,
            least=where(fruitful, measure, lax.min(measure, frame.least)),
            fruitless=fruitless,
        )
        descender = self.descender(state._replace(frame=frame), inputs)
        descent, frame = restart(descender, descent, surveyor, probes, found)
        return state._replace(descent=descent, frame=frame, status=where(judged, status, RUNNING))

    # Limits and results

    def may_descend(self, descent: Descent, state: State, inputs: Inputs) -> Array:
        within = self._has_iterations(descent, state, inputs) | (descent.nfev == 0)
        within &= self._has_evaluations(descent, state, inputs)
        return (descent.phase == SEARCHING) & (state.status == RUNNING) & within

    def may_probe(self, probes: Survey, nfev: Array, state: State, inputs: Inputs) -> Array:
        state = state._replace(descent=state.descent._replace(nfev=nfev))
        return (probes.index < probes.end) & self._may_survey(state, inputs)

    def needs_survey(self, state: State) -> Array:
        return (state.descent.phase > REJECTED) & (state.status == RUNNING)

    def is_active(self, state: State, inputs: Inputs) -> Array:
        return self.may_descend(state.descent, state, inputs) | self._may_survey(state, inputs)

    def _may_survey(self, state: State, inputs: Inputs) -> Array:
        descent = state.descent
        # A verdict takes no iteration.
        within = self._has_iterations(descent, state, inputs) | (descent.phase == SETTLED)
        return self.needs_survey(state) & within & self._has_evaluations(descent, state, inputs)

    def _has_iterations(self, descent: Descent, state: State, inputs: Inputs) -> Array:
        return (descent.nit - state.spent[0] if state.spent else descent.nit) < inputs.maxiter

    def _has_evaluations(self, descent: Descent, state: State, inputs: Inputs) -> Array:
        return (descent.nfev - state.spent[1] if state.spent else descent.nfev) < inputs.maxfev

    def best(self, state: State) -> Point:
        """Where the solve stands, unless rounding or a fixed step has put that above the start."""
        best, start = state.descent.search.best, state.frame.start
        return select(best.f > start.f, start, best)

    def outcome(self, state: State, inputs: Inputs, history: History | None = None) -> Outcome:
        descent, start, point = state.descent, state.frame.start, self.best(state)
        above = descent.point.f - start.f > self.precision.rounding(start.f) + state.frame.noise
        status = first_match(
            (above & (state.status == int(Status.CONVERGED)), Status.STALLED),
            (state.status != RUNNING, state.status),
            (~self._has_evaluations(descent, state, inputs), Status.MAX_EVALUATIONS),
            otherwise=np.int32(Status.MAX_ITERATIONS),
        )
        if inputs.box is not None:  # with invalid bounds nothing was evaluated
            unknown = Point(inputs.x0, point.f + jnp.nan, point.g + jnp.nan)
            point = select(descent.nfev == 0, unknown, point)
        kept = state._replace(descent=descent._replace(sound=None), spent=None)
        return Outcome(
            point=point,
            status=status,
            nit=descent.nit,
            nfev=descent.nfev,
            unit=state.frame.unit,
            runaway=state.frame.runaway & (status == int(Status.PLATEAU)),
            hessian=descent.sound,
            state=kept if self.keep_state else None,
            history=history,
        )

    def entry(self, descent: Descent, state: State, inputs: Inputs) -> tuple[Array, History]:
        """The row of the history that holds the latest iterate, and its content."""
        row = descent.nit - state.spent[0] if state.spent else descent.nit
        point = descent.point
        norm = self.precision.gradient_norm(box.gradient(inputs.box, point))
        return row, History(point.x, point.f, norm, where(row == 0, 0, descent.last_step))

    def empty_history(self, x: Array, *leading: Any) -> History | None:
        if not self.history_rows:
            return None
        column = jnp.full((*leading, self.history_rows), jnp.nan, x.dtype)
        return History(jnp.full((*column.shape, x.shape[-1]), jnp.nan, x.dtype), *[column] * 3)
