"""Choosing the schedule that runs a batch."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxqn.engine.batch import Batch, Span, Task
from jaxqn.engine.kernel import as_kernel, equations, is_safe
from jaxqn.engine.lanes import UnsupportedError
from jaxqn.engine.pool import run_pool
from jaxqn.engine.serial import run_serial, solve_one
from jaxqn.engine.simd import run_simd
from jaxqn.engine.state import Inputs, Outcome

SCHEDULES = ("auto", "serial", "simd", "pool")

SIMD_LANES = 64
# "simd" takes about a second longer to compile, and pays only on small, cheap problems.
SIMD_LEAST_STARTS = 2048
SIMD_MOST_VARIABLES = 12
SIMD_LARGEST_ARRAY = 64
# (most lanes, bytes for all of them): a CPU's pool should stay in its cache.
CPU_POOL = 256, 2**21
GPU_POOL = 16384, 2**28


@dataclass(frozen=True)
class Schedule:
    name: str = "auto"
    pool_size: int | None = None


class Choice(NamedTuple):
    lanes: int
    span: Span
    run: Callable[[], Outcome]


class Profile(NamedTuple):
    """What one evaluation of the objective looks like."""

    fits_kernel: bool
    has_callback: bool
    largest_array: int
    lane_bytes: int


def run_anywhere(task: Task, batch: Batch, schedule: Schedule) -> Outcome:
    """Solve a whole batch, in a program that may be lowered for any back end."""
    span = Span(jnp.int32(0), jnp.int32(batch.size), batch.size)
    if batch.size == 0:
        outcomes = task.empty_outcomes(batch.blank_row(), 0)
    else:
        outcomes = lax.platform_dependent(
            cpu=lambda: choose(task, batch, span, schedule, "cpu").run(),
            default=lambda: choose(task, batch, span, schedule, "gpu").run(),
        )
    return jax.tree.map(lambda leaf: leaf.reshape(*batch.shape, *leaf.shape[1:]), outcomes)


def run_single(task: Task, inputs: Inputs, schedule: Schedule) -> Outcome:
    plain, kernel = as_kernel(partial(solve_one, task, inputs))
    if kernel is None or schedule.name == "pool":
        return plain()
    return lax.platform_dependent(cpu=kernel, default=plain)


def choose(
    task: Task, batch: Batch, span: Span, schedule: Schedule, platform: str, shorten: bool = False
) -> Choice:
    """With `shorten`, the span may be cut to what the schedule runs well in a short time."""

    def cut(most: int) -> Span:
        # Equal parts, so that none of the threads is left with a remnant.
        parts = math.ceil(span.capacity / max(most, 1)) if shorten else 1
        return span._replace(capacity=math.ceil(span.capacity / parts))

    inputs = batch.row(span.first)
    profile = _profile(task, inputs, batch.own(span.first))
    most, budget = CPU_POOL if platform == "cpu" else GPU_POOL
    lanes = min(
        schedule.pool_size or max(1, min(most, budget // profile.lane_bytes)), span.capacity
    )
    pool_span = cut(32 * lanes)
    pool = Choice(lanes, pool_span, partial(run_pool, task, batch, pool_span, lanes))
    # Every span fills its whole buffers, so a span's rows must not be many large ones.
    row = jax.tree.leaves(jax.eval_shape(lambda: task.empty_outcomes(inputs, 1)))
    serial_span = cut(2**21 // sum(leaf.size * leaf.dtype.itemsize for leaf in row))
    serial = partial(run_serial, task, batch, serial_span)
    if schedule.name == "pool":
        return pool
    automatic = schedule.name == "auto"
    if platform != "cpu":
        one_by_one = schedule.name == "serial" or profile.has_callback
        return Choice(1, serial_span, serial) if one_by_one else pool

    suits_simd = (
        batch.size >= SIMD_LEAST_STARTS
        and inputs.x0.size <= SIMD_MOST_VARIABLES
        and profile.largest_array <= SIMD_LARGEST_ARRAY
    )
    if schedule.name == "simd" or (automatic and suits_simd):
        try:
            return _simd(task, batch, cut(2**14), schedule.pool_size or SIMD_LANES)
        except UnsupportedError as error:
            if not automatic:
                message = f"schedule='simd' cannot run this solve ({error}): use schedule='auto'"
                raise ValueError(message) from None
    # Outside a kernel every operation is dispatched, and a pool shares that cost.
    pool_helps = automatic and lanes >= 8 and not profile.has_callback
    if pool_helps and not profile.fits_kernel:
        return pool
    plain, kernel = as_kernel(serial)
    return pool if pool_helps and kernel is None else Choice(1, serial_span, kernel or plain)


def _simd(task: Task, batch: Batch, span: Span, lanes: int) -> Choice:
    if task.history_rows or task.loop.keep_state or batch.inputs.earlier is not None:
        raise UnsupportedError("history, return_state or warm_start")
    if any(jax.typeof(leaf).manual_axis_type.varying for leaf in jax.tree.leaves(batch.inputs)):
        raise UnsupportedError("shard_map with check_vma=True")
    _, kernel = as_kernel(partial(run_simd, task, batch, span, lanes))
    if kernel is None:
        raise UnsupportedError("an operation too large for one kernel")
    return Choice(lanes, span, kernel)


def _profile(task: Task, inputs: Inputs, own: Any) -> Profile:
    program = jax.make_jaxpr(lambda: task.loop.value_and_grad(inputs.x0, inputs.params))()
    operations = list(equations(program))
    made = [v.aval for eqn in operations for v in eqn.outvars if hasattr(v.aval, "shape")]
    largest = max((math.prod(array.shape) for array in [*made, *own]), default=1)
    state = jax.tree.leaves(jax.eval_shape(task.loop.load, inputs.x0))
    elements = sum(leaf.size for leaf in [*state, *own]) + largest
    return Profile(
        fits_kernel=is_safe(program),
        has_callback=bool(program.effects)
        or any("callback" in e.primitive.name for e in operations),
        largest_array=largest,
        lane_bytes=elements * inputs.x0.dtype.itemsize,
    )
