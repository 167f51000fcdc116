"""A call outside JAX's transformations, driven from the host. Its results are on the host too."""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxqn.calls import hosted
from jaxqn.calls.memory import memory_limit
from jaxqn.calls.program import Operands, Program
from jaxqn.engine.carry import Outcome
from jaxqn.engine.control import take_row
from jaxqn.result import Result
from jaxqn.schedules import choice, queues
from jaxqn.schedules.batch import Batch, Span
from jaxqn.schedules.choice import Plan, Profile
from jaxqn.schedules.cost import factors_stacks
from jaxqn.schedules.evaluation import evaluate
from jaxqn.schedules.kernel import compile_with_hints, hinting, lowering
from jaxqn.schedules.relay import prompt_cpu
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

# Every span writes a whole window of results, so that must be small beside the work. Its
# inputs are mostly read in place.
WINDOW_ROWS, RESULT_BYTES, INPUT_BYTES = 2048, 2**20, 2**22
ROUNDS_OF_A_POOL = 16
# The work of one turn, in elements, beside which its dispatch and a thread's start are small.
WORTH_A_TURN, WORTH_A_THREAD = 2**20, 2**16
_WITHOUT_LIBRARY_SUMS = {"xla_cpu_experimental_ynn_fusion_type": ""}


class Sorted(NamedTuple):
    """A pytree's arrays: those with a row for each start on the host, the rest on the device."""

    structure: Any
    own: tuple[bool, ...]
    rows: list[np.ndarray]
    shared: list[Array]

    @classmethod
    def of(cls, tree: Any, own: tuple[bool, ...], device: Any) -> "Sorted":
        leaves, structure = jax.tree.flatten(tree)
        pairs = list(zip(leaves, own, strict=True))
        shared = [jax.device_put(leaf, device) for leaf, is_own in pairs if not is_own]
        return cls(structure, own, [np.asarray(leaf) for leaf, is_own in pairs if is_own], shared)

    def types(self, capacity: int) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
        canonical, like = jax.dtypes.canonicalize_dtype, jax.ShapeDtypeStruct
        rows = tuple(like((capacity, *a.shape[1:]), canonical(a.dtype)) for a in self.rows)
        return rows, tuple(like(a.shape, a.dtype, weak_type=a.weak_type) for a in self.shared)

    def key(self) -> Any:
        return self.structure, self.own, self.types(0)

    def joined(self, rows: Any, shared: Any) -> Any:
        sources = iter(shared), iter(rows)
        return self.structure.unflatten(next(sources[k]) for k in self.own)

    def fitting(self, budget: int) -> int:
        """How many rows fit in so many bytes."""
        return max(budget // max(sum(a[0].nbytes for a in self.rows), 1), 1)


class Direct(NamedTuple):
    """A batch on one device. `own` says of each operand whether it has a row for each start."""

    program: Program
    operands: Operands
    own: tuple[bool, ...]
    device: Any

    @property
    def count(self) -> int:
        return len(self.operands.variables[0])

    def plan(self) -> tuple[Plan, Profile]:
        profile, schedule = (
            self.program.profile(self.operands, self.own),
            self.program.settings.schedule,
        )
        if self.device.platform == "cpu" or schedule.name == "relay":
            return choice.plan_direct(profile, schedule, self.count), profile
        return choice.plan_fused(profile, schedule, self.device.platform), profile

    def solve(self, workers: int | None, report: Report) -> Result:
        plan, profile = self.plan()
        workers = min(workers or self._workers(profile), self.count)
        if plan.schedule == "relay":
            return self.relay(workers, report, None)
        return self._finished(self._fused(plan, workers, report), workers)

    def relay(self, workers: int, report: Report, watch: hosted.Watch | None) -> Result:
        program, count, device = self.program, self.count, self.device
        profile = program.profile(self.operands, self.own)
        if device.platform == "cpu" and not profile.has_effects:  # JAX orders effects by device
            device = prompt_cpu()
        inputs, cost = program.host_inputs(self.operands), profile.cost
        blueprint = hosted.blueprint_of(
            program.task.loop, inputs, program.settings.schedule.pool_size, watch is not None
        )
        own = tuple(jax.tree.unflatten(jax.tree.structure(self.operands), self.own).params)
        params = Sorted.of(self.operands.params, own, device)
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
            options = _WITHOUT_LIBRARY_SUMS if cost.has_short_sums else {}
            with suppress(Exception):  # lowering belongs in this thread, which has the settings
                lower(device.platform == "cpu")
            return partial(compile_with_hints, lower, device.platform, options)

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
        workers = min(workers, math.ceil(count * work / WORTH_A_THREAD))
        workers = 1 if cost.factors_stacks else workers
        least = max(math.ceil(WORTH_A_TURN / work), 8 * width * (width > 1))
        spans = equal_spans(count, roomy(capacity) if params.rows else capacity, workers, least)
        outcomes = run_spans(blaming(solve) if count > 1 else solve, count, spans, workers, report)
        return self._finished(outcomes, workers)

    def _fused(self, plan: Plan, workers: int, report: Report) -> Outcome:
        program, count, platform = self.program, self.count, self.device.platform
        operands = Sorted.of(self.operands, self.own, self.device)
        fitting = min(operands.fitting(INPUT_BYTES), max(RESULT_BYTES // program.outcome_bytes, 1))
        capacity = min(WINDOW_ROWS, fitting)
        if plan.schedule == "pool":
            plan = plan._replace(
                lanes=min(plan.lanes, max(choice.ceiling(count), choice.CPU_LANES))
            )
            capacity = max(plan.lanes, min(ROUNDS_OF_A_POOL * plan.lanes, 16 * fitting))

        def solve(batch: Batch, span: Span) -> Outcome:
            return choice.runner(program.task, batch, span, plan, platform, hinted=False)()

        as_rows = lambda tree: program.batch(tree, self.own)  # noqa: E731
        return self._in_windows(plan, solve, as_rows, operands, capacity, workers, report)

    def _finished(self, outcomes: Outcome, workers: int) -> Result:
        """The result. Only what needs the objective again takes a program."""
        program, extras = self.program, (None, None)
        if program.evaluations_afterwards:
            ends = outcomes.point, outcomes.status, outcomes.unit
            own = self.own + (True,) * len(jax.tree.leaves(ends))
            arrays = Sorted.of((self.operands, ends), own, self.device)

            def as_rows(tree: Any) -> Batch:
                def prepare(row: Any) -> Any:
                    return program.inputs(row[0]), *row[1]

                return Batch(tree, tuple(zip(own)), (len(tree[1][1]),), prepare)

            def evaluate_rows(batch: Batch, span: Span) -> Any:
                return map_rows(lambda i: program.afterwards(*batch.row(span.first + i)), span, ())

            fitting = max(RESULT_BYTES // program.afterwards_bytes, 1)
            capacity = min(WINDOW_ROWS, arrays.fitting(INPUT_BYTES), fitting)
            plan = Plan("serial", 1, True, "afterwards")
            extras = self._in_windows(plan, evaluate_rows, as_rows, arrays, capacity, workers, int)
        box = program.host_inputs(self.operands).box if self.operands.bounds else None
        return program.result(outcomes, box, *extras)

    def _in_windows(
        self,
        plan: Plan,
        fun: Callable[[Batch, Span], Any],
        as_rows: Callable[[Any], Batch],
        arrays: Sorted,
        capacity: int,
        workers: int,
        report: Report,
    ) -> Any:
        """`fun` over all starts, compiled once for a window of `capacity` rows."""

        def make() -> tuple[Any, Pace, bool]:
            @partial(jax.jit, inline=True)
            def traced(first: Array, length: Array, rows: Any, shared: Any) -> Any:
                return fun(as_rows(arrays.joined(rows, shared)), Span(first, length, capacity))

            index = jax.ShapeDtypeStruct((), np.int32)
            arguments = index, index, *arrays.types(capacity)
            lower = lowering(partial(hinting, traced), arguments, self.device)
            compiled = compile_with_hints(
                lambda hinted: lower(hinted and plan.one_kernel), self.device.platform, {}
            )
            return compiled, Pace(capacity), factors_stacks(traced.trace(*arguments).jaxpr)

        key = plan, capacity, arrays.key(), self.device
        compiled, pace, is_exclusive = self.program.variants.get_or_make(key, make)

        def solve(first: int, length: int, report: Report) -> Any:
            offset, rows = window(arrays.rows, first, length, capacity)
            found = compiled(offset, np.int32(length), tuple(rows), tuple(arrays.shared))
            found = jax.tree.map(np.asarray, found)
            report(length)
            return found

        workers = 1 if is_exclusive else workers
        spans = pace.spans(self.count, workers)
        if plan.schedule == "pool":  # long spans keep its lanes full
            spans = equal_spans(self.count, capacity, workers, capacity)
        return run_spans(pace.timed(blaming(solve)), self.count, spans, workers, report)

    def _workers(self, profile: Profile) -> int:
        fitting = memory_limit() // (
            choice.state_elements(profile.loop, profile.n) * profile.itemsize
        )
        return max(1, min(available_cores() if self.device.platform == "cpu" else 1, fitting))
