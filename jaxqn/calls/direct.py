"""A call outside JAX's transformations, driven from the host. Its results are on the host too."""

import math
from collections.abc import Callable, Hashable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array, lax

from jaxqn.calls import hosted
from jaxqn.calls.bounds import Limits
from jaxqn.calls.memory import memory_limit, result_bytes
from jaxqn.calls.program import Own, Program
from jaxqn.engine.carry import Inputs, Outcome
from jaxqn.engine.control import take_row
from jaxqn.result import Result
from jaxqn.schedules import choice, queues
from jaxqn.schedules.batch import Batch, Span
from jaxqn.schedules.choice import Plan
from jaxqn.schedules.cost import factors_stacks
from jaxqn.schedules.evaluation import evaluate
from jaxqn.schedules.kernel import compile_with_hints, hinting, lowering
from jaxqn.schedules.relay import prompt_cpu
from jaxqn.schedules.rows import all_own, own_inputs
from jaxqn.schedules.serial import map_rows
from jaxqn.schedules.threads import (
    Pace,
    Report,
    available_cores,
    blaming,
    equal_spans,
    roomy,
    run_spans,
    window,
    with_settings_of_now,
)
from jaxqn.schedules.windows import Sorted
from jaxqn.solution.implicit import End

# Every span writes a whole window of results, so that must be small beside the work. Its
# inputs are mostly read in place.
WINDOW_ROWS, RESULT_BYTES, INPUT_BYTES = 2048, 2**20, 2**22
ROUNDS_OF_A_POOL = 16
# The work of one turn, in elements, beside which its dispatch and a thread's start are small.
WORTH_A_TURN, WORTH_A_THREAD = 2**20, 2**16


class Direct(NamedTuple):
    """A batch on one device. Its `inputs` are on the host."""

    program: Program
    inputs: Inputs
    own: Own
    device: Any
    wanted_workers: int | None = None

    @property
    def size(self) -> int:
        return len(self.inputs.x0)

    @property
    def row_bytes(self) -> int:
        """Those of one start's own data."""
        pairs = zip(self.inputs.params, self.own, strict=True)
        return sum(a.nbytes // len(a) for a, is_own in pairs if is_own)

    @property
    def workers(self) -> int:
        x0, cores = self.inputs.x0, available_cores() if self.device.platform == "cpu" else 1
        state = choice.state_elements(self.program.task.loop, x0.shape[1]) * x0.itemsize
        return min(self.wanted_workers or max(1, min(cores, memory_limit() // state)), self.size)

    def solve(self, report: Report = int) -> Outcome:
        profile, schedule = self.program.profile(self.own), self.program.settings.schedule
        if self.device.platform == "cpu" or schedule.name == "relay":
            plan = choice.plan_direct(profile, schedule, self.size)
        else:
            plan = choice.plan_fused(profile, schedule, self.device.platform)
        return self.relay(report, None) if plan.schedule == "relay" else self._fused(plan, report)

    def finished(self, outcomes: Outcome, limits: Limits) -> Result:
        """Only what needs the objective again takes a program."""
        program, extras = self.program, (None, None)
        if program.evaluations_afterwards:
            size = result_bytes(program.settings, program.objective.layout) + program.aux_bytes
            is_exact = program.settings.hess_inv == "exact"
            extras = self.map("afterwards", program.afterwards, End.of(outcomes), size, is_exact)
        return program.result(outcomes, limits, *extras)

    def relay(self, report: Report, watch: hosted.Watch | None) -> Outcome:
        program, inputs, count, device = self.program, self.inputs, self.size, self.device
        profile = program.profile(self.own)
        if device.platform == "cpu" and not profile.has_effects:  # JAX orders effects by device
            device = prompt_cpu()
        blueprint = hosted.blueprint_of(
            program.task.loop, inputs, program.settings.schedule.pool_size, watch is not None
        )
        params, cost = Sorted.of(inputs.params, self.own, device), profile.cost
        capacity = min(blueprint.rows, params.fitting(INPUT_BYTES))
        width = choice.group_width(cost, count)

        def compile_objective() -> Any:
            def program_of(table: Array, xs: Array, rows: Any, shared: Any) -> Array:
                def at(x: Array, start: Array) -> tuple[Array, Array]:
                    mine = [take_row(a, start) for a in rows]
                    return program.task.loop.value_and_grad(x, params.joined(mine, shared))

                return evaluate(at, width, table, xs)

            like, lanes = jax.ShapeDtypeStruct, blueprint.lanes
            pool = like(queues.shape(lanes), np.int32), like((lanes, blueprint.n), blueprint.dtype)
            arguments = *pool, *params.types(capacity)
            lower = lowering(partial(hinting, program_of), arguments, device)
            with suppress(Exception):  # lowering belongs in this thread, which has the settings
                lower(device.platform == "cpu")
            return partial(compile_with_hints, lower, device.platform, cost.compiler_options)

        key = "relay", blueprint.lanes, capacity, width, params.key(), device
        if (objective := program.variants.get(key)) is None:
            with ThreadPoolExecutor(1) as beside:
                compiling = beside.submit(with_settings_of_now(compile_objective()))
                hosted.engine_of(blueprint, device)
                objective = program.variants.put(key, compiling.result())
        engine = hosted.engine_of(blueprint, device)

        def solve(first: int, length: int, report: Report) -> Outcome:
            offset, rows = window(params.rows, first, length, capacity)
            arrays = tuple(jax.device_put(a, device) for a in rows), tuple(params.shared)
            return hosted.solve_block(
                engine,
                inputs,
                slice(first, first + length),
                lambda table, xs: objective(table, xs, *arrays),
                program.settings.history_rows,
                report,
                watch,
                offset,
            )

        work = cost.work + choice.state_elements(program.task.loop, blueprint.n)
        workers = min(self.workers, math.ceil(count * work / WORTH_A_THREAD))
        workers = 1 if cost.factors_stacks else workers
        least = max(math.ceil(WORTH_A_TURN / work), 8 * width * (width > 1))
        spans = equal_spans(count, roomy(capacity) if params.rows else capacity, workers, least)
        return run_spans(blaming(solve) if count > 1 else solve, count, spans, workers, report)

    def map(
        self,
        name: Hashable,
        fun: Callable[..., Any],
        rows: Any,
        row_bytes: int,
        together: bool,
        shared: Any = (),
        report: Report = int,
    ) -> Any:
        """`fun(inputs, row, *shared)` for each start, which gives about `row_bytes`.

        `name` stands for `fun`. `together` batches a few, to share the cost of dispatch.
        """
        own = (
            own_inputs(self.inputs, self.own),
            all_own(rows),
            jax.tree.map(lambda _: False, shared),
        )
        arrays = Sorted.of((self.inputs, rows, shared), own, self.device)
        capacity = min(WINDOW_ROWS, arrays.fitting(INPUT_BYTES), max(RESULT_BYTES // row_bytes, 1))
        width = 1
        if together and self.size >= choice.LEAST_GROUPED:
            width = min(self.program.width, choice.CPU_LANES, capacity)
        capacity -= capacity % width

        def each(batch: Batch, span: Span) -> Any:
            def one(i: Array) -> Any:
                inputs, row, shared = batch.row(span.first + lax.min(i, span.length - 1))
                return fun(inputs, row, *shared)

            if width == 1:
                return map_rows(one, span, ())
            groups = Span(span.first, -(-span.length // width), capacity // width)
            found = map_rows(
                lambda k: jax.vmap(one)(k * width + lax.iota(np.int32, width)), groups, ()
            )
            return jax.tree.map(lambda a: a.reshape(capacity, *a.shape[2:]), found)

        plan = Plan("serial", width, True, str(name))
        return self._in_windows((name, plan), plan, each, arrays, capacity, report)

    def _fused(self, plan: Plan, report: Report) -> Outcome:
        program, platform = self.program, self.device.platform
        arrays = Sorted.of(self.inputs, own_inputs(self.inputs, self.own), self.device)
        size = result_bytes(program.settings, program.objective.layout)
        fitting = min(arrays.fitting(INPUT_BYTES), max(RESULT_BYTES // size, 1))
        capacity = min(WINDOW_ROWS, fitting)
        if plan.schedule == "pool":
            most = max(choice.ceiling(self.size), choice.CPU_LANES)
            plan = plan._replace(lanes=min(plan.lanes, most))
            capacity = max(plan.lanes, min(ROUNDS_OF_A_POOL * plan.lanes, 16 * fitting))

        def solve(batch: Batch, span: Span) -> Outcome:
            return choice.runner(program.task, batch, span, plan, platform, hinted=False)()

        return self._in_windows(plan, plan, solve, arrays, capacity, report)

    def _in_windows(
        self,
        name: Hashable,
        plan: Plan,
        fun: Callable[[Batch, Span], Any],
        arrays: Sorted,
        capacity: int,
        report: Report,
    ) -> Any:
        """`fun` over all starts, compiled once for a window of `capacity` rows."""

        def make() -> tuple[Any, Pace, bool]:
            @partial(jax.jit, inline=True)
            def traced(first: Array, length: Array, rows: Any, shared: Any) -> Any:
                batch = Batch(arrays.joined(rows, shared), tuple(zip(arrays.own)), (capacity,))
                return fun(batch, Span(first, length, capacity))

            index = jax.ShapeDtypeStruct((), np.int32)
            arguments = index, index, *arrays.types(capacity)
            lower = lowering(partial(hinting, traced), arguments, self.device)
            compiled = compile_with_hints(
                lambda hinted: lower(hinted and plan.one_kernel),
                self.device.platform,
                self.program.profile(self.own).cost.compiler_options,
            )
            return compiled, Pace(capacity), factors_stacks(traced.trace(*arguments).jaxpr)

        key = name, capacity, arrays.key(), self.device
        compiled, pace, is_exclusive = self.program.variants.get_or_make(key, make)

        def solve(first: int, length: int, report: Report) -> Any:
            offset, rows = window(arrays.rows, first, length, capacity)
            found = compiled(offset, np.int32(length), tuple(rows), tuple(arrays.shared))
            found = jax.tree.map(np.asarray, found)
            report(length)
            return found

        workers = 1 if is_exclusive else self.workers
        spans = pace.spans(self.size, workers)
        if plan.lanes > 1:  # long spans keep the lanes full
            spans = partial(
                min, min(capacity, plan.lanes * -(-self.size // (workers * plan.lanes)))
            )
        return run_spans(pace.timed(blaming(solve)), self.size, spans, workers, report)
