"""A call outside JAX's transformations: the host runs it, on chunks of the starts, in threads."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import partial
from types import ModuleType
from typing import Any, ClassVar, NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array, lax

from jaxqn.calls.memory import memory_limit, result_bytes
from jaxqn.calls.program import Program
from jaxqn.engine.carry import Outcome
from jaxqn.schedules import choice, cost, kernel
from jaxqn.schedules.batch import SHARED, Batch, one_by_one, zero_rows
from jaxqn.schedules.chunks import (
    RESULT_BYTES,
    Chunk,
    Report,
    Run,
    Windows,
    available_cores,
    parts_of,
    rows_of_a_window,
    run_chunks,
)
from jaxqn.schedules.programs import evaluate_pending, programs_for
from jaxqn.schedules.relay import Watch, run_relay
from jaxqn.schedules.settings import engine_device

T = TypeVar("T")
ROUNDS_OF_A_POOL = 16
# Work counts the elements that operations touch, and 2**32 take about a second. A chunk should
# be long beside its dispatch, and short enough for Ctrl-C and a progress bar.
LEAST_WORK, MOST_WORK = 2**24, 2**29
# A step of the relay should be long beside its Python, which threads cannot share.
LEAST_STEP_WORK = 2**21
TYPICAL_EVALUATIONS = 30


class _Compiled(NamedTuple):
    run: Callable[..., Any]
    is_exclusive: bool
    """Whether only one thread may run it at a time."""


@dataclass(frozen=True)
class Direct:
    """Runs a job from the host, where its arrays lie. `Traced` has the same methods, for `jit`."""

    program: Program
    device: Any
    plan: choice.Plan
    workers: int | None
    report: Report
    """Counts the solved starts."""
    watch: Watch | None = None
    xp: ClassVar[ModuleType] = np

    def repeat(self, goes_on: Callable[[T], Any], body: Callable[[T], T], carry: T) -> T:
        while goes_on(carry):
            carry = body(carry)
        return carry

    def chunks(self, fun: Callable[[np.ndarray], T], count: int, width: int) -> T:
        parts = [fun(np.arange(k, min(k + width, count))) for k in range(0, count, width)]
        return jax.tree.map(lambda *rows: np.concatenate(rows), *parts)

    def anywhere(self, holds: Array | np.ndarray) -> np.bool_:
        return np.any(holds)

    def silent(self) -> "Direct":
        return replace(self, report=int)

    def solve(self, batch: Batch, wanted: np.ndarray | None = None) -> Outcome:
        """The outcomes of a batch of `Inputs`. Those that are not `wanted` mean nothing."""
        if wanted is not None:
            found = self.solve(batch.take(np.flatnonzero(wanted)))
            nearest = np.maximum(np.cumsum(wanted) - 1, 0)
            return batch.on_grid(jax.tree.map(lambda rows: rows[nearest], found))
        rows = (
            batch
            if batch.shape
            else batch.as_one_row(batch.mask._replace(x0=True, box=True, earlier=True))
        )
        route = self._by_relay if self.plan.schedule == "relay" else self._in_one_program
        return batch.on_grid(route(rows))

    def _by_relay(self, batch: Batch) -> Outcome:
        program, plan, (inputs, mask) = self.program, self.plan, (batch.tree, batch.mask)
        bare = Batch.of(inputs._replace(params=None), mask._replace(params=SHARED), batch.shape)
        programs = programs_for(program.task.config, bare.row_types(), plan.lanes)
        params = Batch.of(inputs.params, mask.params, batch.shape)
        # With an effect each start is a chunk, so that an error can name it.
        rows = 1 if program.objective.has_effects else min(plan.lanes, rows_of_a_window(params, 1))
        windows = Windows(self._with_shared_on_device(params), rows)
        objective = self._compiled(
            plan.together,
            partial(evaluate_pending, program.task.value_and_grad, plan.together),
            (*programs.types[1:], windows.window),
            self.device.platform == "cpu",
        )
        is_beside = self.device == engine_device() and not objective.is_exclusive

        def run(chunk: Chunk) -> tuple[int, Outcome]:
            window = self._placed(windows.of(chunk))

            def evaluate(xs: Array, flags: Array) -> Any:
                if is_beside:
                    return objective.run(xs, flags, window)
                return jax.device_get(objective.run(*jax.device_get((xs, flags)), window))

            own = bare.joined(parts_of(bare, chunk))
            found = run_relay(programs, own, chunk.length, evaluate, self.watch, chunk.is_cancelled)
            return chunk.length, found

        return self._run(run, batch, (LEAST_STEP_WORK // program.work, rows), objective, True)

    def _in_one_program(self, batch: Batch) -> Outcome:
        """A run ends once it has spent a budget of evaluations, so that Ctrl-C is heeded soon."""
        program, plan, platform = self.program, self.plan, self.device.platform
        rows = rows_of_a_window(batch, result_bytes(program.settings, program.objective.layout))
        budget = np.int32(max(MOST_WORK // program.work, 8))
        typical = TYPICAL_EVALUATIONS * program.work
        lengths = (1, 1) if program.objective.has_effects else (LEAST_WORK // typical, rows)
        if plan.schedule == "pool":  # a chunk should fill its lanes
            plan = plan._replace(lanes=min(plan.lanes, choice.lanes_for(batch.size)))
            rounds = np.clip(32 * rows // plan.lanes, 1, ROUNDS_OF_A_POOL).item()
            rows = plan.lanes * (rounds if batch.size > plan.lanes else 1)
            lengths = plan.lanes, min(max(MOST_WORK // typical, plan.lanes), rows)

        def solve(window: Batch, count: Array) -> tuple[Array, Outcome]:
            # The hint goes around this whole program, whose options let XLA keep it.
            return program.task.run(
                plan._replace(one_kernel=False), platform, window, count, budget
            )

        return self._on_windows(plan[:3], solve, batch, rows, lengths, plan.one_kernel)

    def map(
        self, fun: Callable[[Any], T], batch: Batch, row_bytes: int, evaluations: int, width: Any
    ) -> T:
        """`fun` for each start, `width` at once. It is hashable, and makes about so many
        `evaluations` and bytes."""
        rows, on_cpu = rows_of_a_window(batch, row_bytes), self.device.platform == "cpu"
        if on_cpu:  # to share the cost of dispatch, if the batch repays compiling
            width = min(width, choice.CPU_LANES, rows) if batch.size >= choice.MANY_STARTS else 1
            rows -= rows % width
        else:
            rows = width = min(width, choice.ceiling(batch.size))

        def each(window: Batch, count: Array) -> tuple[Array, T]:
            @partial(jax.jit, inline=True)  # traced once
            def group(number: Array) -> T:
                if width == 1:
                    return jax.tree.map(lambda a: a[None], fun(window.row(number)))
                numbers = lax.min(number * width + lax.iota(np.int32, width), count - 1)
                return jax.vmap(lambda k: fun(window.row(k)))(numbers)

            empty = zero_rows(group.eval_shape(np.int32(0)), rows // width, ())
            found = one_by_one(group, -(-count // width), empty)[1]
            return count, jax.tree.map(lambda a: a.reshape(rows, *a.shape[2:]), found)

        work = evaluations * self.program.work
        lengths = max(LEAST_WORK // work, width), min(max(MOST_WORK // work, width), rows)
        return batch.on_grid(self._on_windows((fun, width), each, batch, rows, lengths, on_cpu))

    def on_device(self, found: T) -> T:
        """`jax.device_put(found)`, which for a few starts takes longer than solving them.

        A jitted identity takes a fifth of that, but compiles for each shape. So it is used for
        the shapes of the call that has compiled the program, which a loop will repeat.
        """
        types = types_of(leaves := jax.tree.leaves(found))
        is_usual = self.program.variants.get_or_make("first results", lambda: types) == types
        if is_usual and sum(a.nbytes for a in leaves) < RESULT_BYTES:
            return _identity(found)
        return jax.device_put(found)

    def _on_windows(
        self,
        key: Hashable,
        fun: Callable[[Batch, Array], tuple[Array, T]],
        batch: Batch,
        rows: int,
        lengths: tuple[int, int],
        is_one_kernel: bool,
    ) -> T:
        """`fun` gets a window and the count of its filled rows. It gives how many it has done."""
        windows = Windows(self._with_shared_on_device(batch), rows)
        compiled = self._compiled(key, fun, (windows.window, np.int32(0)), is_one_kernel)

        def run(chunk: Chunk) -> tuple[int, T]:
            done, found = compiled.run(windows.of(chunk), np.int32(chunk.length))
            return np.asarray(done).item(), found

        return self._run(run, batch, lengths, compiled, False)

    def _run(
        self, run: Run, batch: Batch, lengths: tuple[int, int], compiled: _Compiled, is_relay: bool
    ) -> Any:
        def naming_the_start(chunk: Chunk) -> tuple[int, Any]:
            try:
                return run(chunk)
            except (jax.errors.JaxRuntimeError, ValueError) as error:
                if "KeyboardInterrupt" in str(error):  # XLA passes on only the text
                    raise KeyboardInterrupt from None
                if batch.size > 1 and "callback" in str(error).lower():
                    raise _blaming(chunk, error) from error
                raise

        # The user's callback may not be written for two calls at once.
        is_parallel = self.device.platform == "cpu" and not self.program.cost().calls_users_code
        fitting = memory_limit() // self.program.state_bytes
        threads = self.workers or (min(available_cores(), fitting) if is_parallel else 1)
        threads = 1 if compiled.is_exclusive else threads
        return run_chunks(naming_the_start, batch.size, lengths, threads, self.report, is_relay)

    def _compiled(self, key: Hashable, fun: Any, args: Any, is_one_kernel: bool) -> _Compiled:
        def make() -> _Compiled:
            on_cpu, has_mesh = (
                self.device.platform == "cpu",
                not jax.sharding.get_abstract_mesh().empty,
            )
            options = kernel.cpu_options(self.program.cost().has_short_sums) if on_cpu else {}
            with jax.default_device(self.device):
                traced = jax.jit(fun, inline=True)
                run = kernel.lowered(traced, args, is_one_kernel, options)()
                return _Compiled(run, has_mesh or cost.is_exclusive(traced.trace(*args).jaxpr))

        leaves, structure = jax.tree.flatten(args)
        key = key, structure, types_of(leaves), self.device
        return self.program.variants.get_or_make(key, make)

    def _with_shared_on_device(self, batch: Batch) -> Batch:
        """They are moved once, and not for each chunk. A CPU reads them in place."""
        if self.device.platform == "cpu":
            return batch
        return replace(batch, tree=batch.map(lambda a, mask: a if mask else self._placed(a)))

    def _placed(self, tree: T) -> T:
        with jax.default_device(self.device):
            return jax.device_put(tree)


_identity = jax.jit(lambda tree: tree)


def types_of(leaves: list[Any]) -> tuple[object, ...]:
    """Like `jax.typeof` of each, in a fraction of its time."""
    return tuple(
        (a.shape, a.dtype, getattr(a, "weak_type", False)) if hasattr(a, "dtype") else type(a)
        for a in leaves
    )


def _blaming(chunk: Chunk, error: Exception) -> Exception:
    first, last = chunk.first, chunk.first + chunk.length - 1
    culprit = f"start {first}" if first == last else f"one of the starts {first} to {last}"
    return jax.errors.JaxRuntimeError(
        f"the objective raised an error for {culprit}, which ends the whole batch. Make "
        "it return NaN or infinity instead (with Diffrax or Optimistix, pass throw=False), "
        f"and the solver will back off or give that start a status. The error was:\n{error}"
    )
