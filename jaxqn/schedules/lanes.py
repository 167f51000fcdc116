"""The engine's half of the relay: one turn of a pool of lanes, from evaluations to next points.

Each lane has a job. A turn does the jobs kind by kind, so that each loop is small, has no
branch around the state, and touches only the part of it that its job needs.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqn.engine import resume
from jaxqn.engine.box import Box
from jaxqn.engine.carry import SEARCHING, Descent, Inputs, State, Survey
from jaxqn.engine.control import either, first_match, once_if, put_row, stored, take_row
from jaxqn.engine.loop import Loop
from jaxqn.methods.algebra import where
from jaxqn.methods.parts import Point
from jaxqn.schedules import queues
from jaxqn.schedules.kernel import hinting
from jaxqn.schedules.packing import Packing
from jaxqn.schedules.queues import CHECK, CLOSE, DESCEND, END, IDLE, OPEN, PLAN, PROBE, TALLY


@dataclass(frozen=True)
class Blueprint:
    """All that a compiled engine depends on. Its loop has no objective."""

    loop: Loop
    n: int
    dtype: np.dtype
    bounded: bool
    first_hessian: tuple[int, ...] | None
    """The shape of `hess_inv0`."""
    resumes: bool
    reports: bool
    """Whether each turn tells the host the iterates."""
    lanes: int
    rows: int
    """The most starts in a block."""


class Lane(NamedTuple):
    job: Any
    start: Any
    x: Any
    """The point to evaluate."""
    descent: Descent
    rest: State
    survey: Survey
    checks: resume.Checks | None
    entry: Any
    """(start, row, content) of the history, if an iterate was reached in this turn."""


class Pool(NamedTuple):
    table: Any
    """See `queues`."""
    xs: Any
    states: Any
    """The other fields of `Lane`, packed."""
    outcomes: Any
    """A packed row for each start of the block."""


class Packings(NamedTuple):
    starts: Packing
    options: Packing
    states: tuple[Packing, ...]
    outcomes: Packing


@dataclass(frozen=True)
class Turn:
    blueprint: Blueprint
    hinted: bool = False

    @cached_property
    def packings(self) -> Packings:
        plan, loop = self.blueprint, self.blueprint.loop

        def examples() -> Any:
            x, count = jnp.zeros(plan.n, plan.dtype), jnp.int32(0)
            H0 = None if plan.first_hessian is None else jnp.zeros(plan.first_hessian, x.dtype)
            inputs = Inputs(
                x, None, x[0], count, count, x[0], H0, Box(x, x) if plan.bounded else None
            )
            if plan.resumes:
                inputs = inputs._replace(earlier=resume.blank_earlier(loop, inputs))
            lane = self._loaded(count, inputs)
            return *split_inputs(inputs), loop.outcome(_state(lane), inputs), lane[3:]

        *parts, states = jax.eval_shape(examples)
        starts, options, outcomes = (Packing.of(part, plan.dtype) for part in parts)
        return Packings(starts, options, tuple(Packing.of(s, plan.dtype) for s in states), outcomes)

    def arguments(self) -> Any:
        """The shapes that `__call__` takes."""
        plan, packings, like = self.blueprint, self.packings, jax.ShapeDtypeStruct
        pool = Pool(
            like(queues.shape(plan.lanes), np.int32),
            like((plan.lanes, plan.n), plan.dtype),
            [packing.shapes(plan.lanes) for packing in packings.states],
            packings.outcomes.shapes(plan.rows),
        )
        evaluations = like((plan.lanes, 1 + plan.n), plan.dtype)
        block = packings.starts.shapes(plan.rows), packings.options.shapes(1)
        return pool, evaluations, *block

    def __call__(self, pool: Pool, evaluations: Array, starts: Any, options: Any) -> Pool:
        """A row of `evaluations` holds f and then g."""
        loop, packings = self.blueprint.loop, self.packings
        shared = packings.options.unpack([vector[0] for vector in options])

        def inputs_of(start: Array) -> Inputs:
            x0, box, earlier = packings.starts.unpack([take_row(a, start) for a in starts])
            return shared._replace(x0=x0, box=box, earlier=earlier)

        def do(job: Any, act: Callable[[Lane, Point, Inputs], Lane], pool: Pool) -> Pool:
            def one(k: Array, pool: Pool) -> Pool:
                i = queues.read(pool.table, job, k)
                lane, row = self._read(pool, i), take_row(evaluations, i)
                inputs = inputs_of(lane.start)
                if job == END:
                    outcome = packings.outcomes.pack(loop.outcome(_state(lane), inputs))
                    pool = pool._replace(outcomes=put_row(pool.outcomes, lane.start, outcome))
                return self._write(pool, i, lane, act(lane, Point(lane.x, row[0], row[1:]), inputs))

            # A lane that keeps its job rejoins the queue, at a place that has been read.
            count = stored(queues.length(pool.table, job))
            pool = pool._replace(table=queues.with_length(pool.table, job, 0))
            return self._repeat(count, one, pool)

        def refill(k: Array, pool: Pool) -> Pool:
            i, start = queues.read(pool.table, IDLE, idle - 1 - k), begun + k
            old = self._read(pool, i)
            lane = self._loaded(start, inputs_of(start))._replace(
                entry=old.entry, survey=old.survey
            )
            pool = self._write(pool, i, old, lane)
            return pool._replace(table=queues.write(pool.table, queues.STARTS, i, start))

        if self.blueprint.reports:  # no start has the number -1
            none = jax.tree.map(
                lambda a: jnp.full(a.shape, -1, a.dtype), self._read(pool, IDLE).entry
            )
            rows = [jnp.tile(v, (len(pool.xs), 1)) for v in packings.states[-1].pack(none)]
            pool = pool._replace(states=[*pool.states[:-1], rows])
        # No job may come after one that leads to it and leaves it waiting for an evaluation.
        for job, act in (
            (DESCEND, self._descend),
            (PROBE, self._probe),
            *[(CHECK, self._check)] * self.blueprint.resumes,
            (OPEN, self._open),
            (CLOSE, self._close),
            (PLAN, self._plan),
            (END, lambda lane, *_: lane._replace(job=IDLE)),
        ):
            pool = do(job, act, pool)
        size, begun = pool.table[TALLY, queues.SIZE], pool.table[TALLY, queues.BEGUN]
        idle, size, begun = stored((queues.length(pool.table, IDLE), size, begun))
        count = lax.min(idle, size - begun)
        pool = self._repeat(count, refill, pool)
        table = queues.with_length(pool.table, IDLE, idle - count)
        table = queues.write(table, TALLY, queues.BEGUN, begun + count)
        ended = begun - (len(pool.xs) - idle)
        return pool._replace(table=queues.write(table, TALLY, queues.ENDED, ended))

    def _repeat(self, count: Array, act: Callable[[Array, Pool], Pool], pool: Pool) -> Pool:
        """A kernel of its own, since calling one costs a little for each of its operations."""

        def run(pool: Pool) -> Pool:
            return lax.fori_loop(np.int32(0), count, act, pool)

        return once_if(count > 0, hinting(run, self.hinted), pool)

    # The jobs

    def _loaded(self, start: Array, inputs: Inputs) -> Lane:
        loop = self.blueprint.loop
        state = loop.load(inputs)
        if self.blueprint.resumes:
            state = state._replace(spent=(state.descent.nit, state.descent.nfev))
        entry = self._entry(start, state, inputs)
        lane = Lane(None, start, None, None, None, loop.blank_survey(state), None, entry)  # type: ignore[arg-type]
        lane = self._onward(lane, state, inputs)
        if not self.blueprint.resumes:
            return lane._replace(x=state.descent.point.x)
        checks = resume.no_checks(inputs)
        return lane._replace(job=CHECK, x=resume.check_x(loop, checks, inputs), checks=checks)

    def _check(self, lane: Lane, new: Point, inputs: Inputs) -> Lane:
        loop = self.blueprint.loop
        assert lane.checks is not None
        checks = resume.checked(lane.checks, new)
        state, more = resume.after_checks(loop, checks, inputs), resume.must_check(checks, inputs)
        lane = self._onward(lane, state, inputs)
        return lane._replace(
            job=where(more, CHECK, lane.job),
            x=where(more, resume.check_x(loop, checks, inputs), lane.x),
            checks=checks,
            entry=self._entry(where(more, -1, lane.start), state, inputs),
        )

    def _descend(self, lane: Lane, new: Point, inputs: Inputs) -> Lane:
        loop, state = self.blueprint.loop, _state(lane)
        descender = loop.descender(state, inputs)
        judged = descender.judge(state.descent, new)
        descent = either(
            judged.phase == SEARCHING, lambda: judged, lambda: descender.conclude(judged)
        )
        return lane._replace(
            job=where(loop.may_descend(descent, state, inputs), DESCEND, OPEN),
            x=descender.trial_x(descent),
            descent=descent,
            entry=self._entry(lane.start, state._replace(descent=descent), inputs),
        )

    def _open(self, lane: Lane, _: Point, inputs: Inputs) -> Lane:
        loop = self.blueprint.loop
        state, survey = loop.open_survey(_state(lane), inputs)
        job = where(loop.may_probe(survey, state.descent.nfev, state, inputs), PLAN, CLOSE)
        return lane._replace(job=job, rest=state._replace(descent=None), survey=survey)  # type: ignore[arg-type]

    def _plan(self, lane: Lane, _: Point, inputs: Inputs) -> Lane:
        surveyor = self.blueprint.loop.surveyor(_state(lane), inputs)
        return lane._replace(job=PROBE, x=surveyor.trial_x(lane.survey))

    def _probe(self, lane: Lane, new: Point, inputs: Inputs) -> Lane:
        loop, state, nfev = self.blueprint.loop, _state(lane), lane.descent.nfev + 1
        survey = loop.surveyor(state, inputs).probe(lane.survey, lambda _: new)
        job = where(loop.may_probe(survey, nfev, state, inputs), PLAN, CLOSE)
        return lane._replace(job=job, survey=survey, descent=lane.descent._replace(nfev=nfev))

    def _close(self, lane: Lane, _: Point, inputs: Inputs) -> Lane:
        loop, state = self.blueprint.loop, _state(lane)
        surveyor = loop.surveyor(state, inputs)
        state = loop.close_survey(lane.survey, state.descent.nfev, state, surveyor)
        return self._onward(lane, state, inputs)

    def _onward(self, lane: Lane, state: State, inputs: Inputs) -> Lane:
        loop = self.blueprint.loop
        job = first_match(
            (loop.may_descend(state.descent, state, inputs), DESCEND),
            (loop.is_active(state, inputs), OPEN),
            otherwise=END,
        )
        x = loop.descender(state, inputs).trial_x(state.descent)
        return lane._replace(job=job, x=x, descent=state.descent, rest=state._replace(descent=None))  # type: ignore[arg-type]

    def _entry(self, start: Array, state: State, inputs: Inputs) -> Any:
        if not self.blueprint.reports:
            return None
        return start, *self.blueprint.loop.entry(state.descent, state, inputs)

    # A lane's rows of the pool

    def _read(self, pool: Pool, i: Any) -> Lane:
        start = queues.read(pool.table, queues.STARTS, i)
        x, states = stored(jax.tree.map(lambda a: take_row(a, i), (pool.xs, pool.states)))
        return Lane(None, start, x, *map(Packing.unpack, self.packings.states, states))

    def _write(self, pool: Pool, i: Array, old: Lane, new: Lane) -> Pool:
        """Only what the job has changed."""
        states = [
            arrays if after is before else put_row(arrays, i, packing.pack(stored(after)))
            for arrays, packing, before, after in zip(
                pool.states, self.packings.states, old[3:], new[3:], strict=True
            )
        ]
        xs = pool.xs if new.x is old.x else put_row(pool.xs, i, new.x)
        return Pool(queues.appended(pool.table, new.job, i), xs, states, pool.outcomes)


def split_inputs(inputs: Inputs) -> tuple[Any, Inputs]:
    """What each start has of its own, and the options that all share."""
    own = inputs.x0, inputs.box, inputs.earlier
    return own, inputs._replace(x0=None, params=None, box=None, earlier=None)  # type: ignore[arg-type]


def _state(lane: Lane) -> State:
    return lane.rest._replace(descent=lane.descent)
