"""Choosing the schedule that runs a batch, from the call's arguments alone."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxqn.engine.carry import Inputs, Outcome
from jaxqn.engine.loop import Loop
from jaxqn.engine.units import MOST_PROBED
from jaxqn.methods.algebra import LIBRARY_REDUCTION
from jaxqn.methods.named import stored_elements
from jaxqn.schedules.batch import Batch, Span, Task, zero_rows
from jaxqn.schedules.cost import Cost, cost_of
from jaxqn.schedules.kernel import LARGEST_MATRIX, as_kernel, has_effects, hint_is_taken
from jaxqn.schedules.pool import run_pool
from jaxqn.schedules.serial import run_serial

SCHEDULES = ("auto", "relay", "serial", "pool", "simd")

# A CPU's lanes should stay in its cache, and a pool with few gains nothing.
CPU_LANES, CPU_LEAST_LANES, CPU_POOL_BYTES = 64, 8, 2**21
RELAY_LANES, RELAY_BYTES = 512, 2**21
# The relay evaluates so many lanes together, in a batch that repays compiling that as well.
GROUP, LEAST_GROUPED = 16, 64
# One kernel repays its compilation from so many variables in all, if the objective costs less
# than a step of the engine; and from the second number on, if it costs not much more.
LEAST_FUSED, LEAST_FUSED_ANYWAY = 2**14, 2**20
# An accelerator's pool should fill its threads, of which an A100 has 221,184.
ACCELERATOR_LANES, ACCELERATOR_STRIDE = 2**18, 8
ASSUMED_ACCELERATOR_BYTES = 2**34
# XLA keeps the old and the new state, and temporaries beside them.
STATE_COPIES = 4


@dataclass(frozen=True)
class Schedule:
    name: str = "auto"
    pool_size: int | None = None


class Plan(NamedTuple):
    """How a batch runs, and why."""

    schedule: str
    lanes: int
    """The most starts that one thread or device runs at once."""
    one_kernel: bool
    """Whether the engine and the objective are compiled together into one."""
    reason: str

    def __str__(self) -> str:
        lanes = f"a {self.schedule} of up to {self.lanes:,} lanes"
        how = "serial" if self.schedule == "serial" else lanes
        return f"{how}{', as one kernel' * self.one_kernel}: {self.reason}"


class Profile(NamedTuple):
    """What the choice knows of a solve."""

    loop: Loop
    n: int
    itemsize: int
    cost: Cost
    own_elements: int
    has_effects: bool

    @property
    def obstacle(self) -> str | None:
        if self.n >= LIBRARY_REDUCTION:
            return "there are too many variables for a kernel"
        if stored_elements(self.loop.method, self.n)[0] > LARGEST_MATRIX:
            return "the method's matrices are too large for a kernel"
        return self.cost.obstacle


def profile_of(loop: Loop, x: Any, params: list[Any], own: Sequence[bool]) -> Profile:
    """From the types of one start's arrays, and whether each param is its `own`."""
    program, pairs = (
        jax.make_jaxpr(loop.value_and_grad)(x, params),
        [*zip(params, own, strict=True)],
    )
    cost = cost_of(program, [a for a, is_own in pairs if not is_own])
    elements = sum(a.size for a, is_own in pairs if is_own)
    return Profile(loop, x.size, x.dtype.itemsize, cost, elements, has_effects(program))


def state_elements(loop: Loop, n: int) -> int:
    """About how many numbers one running start holds."""
    size, count = stored_elements(loop.method, n)
    probed = n if n <= MOST_PROBED else 8
    return size * count * (1 + loop.keep_hessian) + (3 * probed + 16) * n + 48


def relay_lanes(loop: Loop, n: int, itemsize: int, wanted: int | None, count: int) -> int:
    """A power of two, so that few engines serve all calls."""
    fitting = max(RELAY_BYTES // (state_elements(loop, n) * itemsize), 1)
    lanes = min(RELAY_LANES, 1 << (fitting.bit_length() - 1))
    return min(wanted, max(lanes, ceiling(count))) if wanted else lanes


def ceiling(count: int) -> int:
    """The next power of two."""
    return 1 << max(count - 1, 0).bit_length()


def group_width(cost: Cost, count: int) -> int:
    return GROUP if cost.why_together and count >= LEAST_GROUPED else 1


def plan_direct(profile: Profile, schedule: Schedule, count: int) -> Plan:
    """For a call that the host drives, on a CPU."""
    if schedule.name not in ("auto", "relay"):
        return plan_fused(profile, schedule, "cpu")
    loop, n, _, cost, *_ = profile
    lanes = relay_lanes(loop, n, profile.itemsize, schedule.pool_size, count)
    how = f"; starts are evaluated {GROUP} at once, since {cost.why_together}"
    relay = partial(Plan, "relay", lanes, False)
    how *= 1 < group_width(cost, count) <= lanes
    if schedule.name == "relay":
        return relay(f"it was asked for{how}")
    step = 2 * state_elements(loop, n)
    least = LEAST_FUSED if cost.work < step else LEAST_FUSED_ANYWAY if cost.work < 16 * step else 0
    if count > 1 and 0 < least <= count * n and not profile.obstacle:
        return Plan("serial", 1, True, "the batch is large, and the objective cheap beside a step")
    return relay(f"only the objective needs compiling{how}")


def plan_fused(profile: Profile, schedule: Schedule, platform: str) -> Plan:
    """For one program. The number of starts has no say, so that it serves any."""
    loop, n, itemsize, cost, *_ = profile
    history, hindrance = loop.history_rows * (n + 3), profile.obstacle
    lane_bytes = itemsize * (
        state_elements(loop, n) + profile.own_elements + cost.largest + history
    )
    if platform == "cpu":
        lanes = min(CPU_LANES, CPU_POOL_BYTES // lane_bytes)
    else:
        lanes = min(ACCELERATOR_LANES, _accelerator_bytes() // (4 * STATE_COPIES * lane_bytes))
    pool = partial(Plan, "pool", schedule.pool_size or max(lanes, 1), False)
    serial = partial(Plan, "serial", 1, platform == "cpu" and not hindrance)
    if schedule.name == "pool":
        return pool("it was asked for")
    if schedule.name != "auto":
        return serial("it was asked for" + f"; {hindrance}" * bool(hindrance))
    if profile.has_effects:
        return serial("the objective has a callback or another effect, which no idle lane may run")
    if platform != "cpu":
        return pool("an accelerator needs many starts at once")
    if not hindrance:
        return serial("every operation fits in a kernel")
    if cost.why_together and (lanes >= CPU_LEAST_LANES or schedule.pool_size):
        return pool(f"{hindrance}, and lanes are cheaper together: {cost.why_together}")
    return serial(f"{hindrance}, and one start is work enough")


def runner(
    task: Task, batch: Batch, span: Span, chosen: Plan, platform: str, hinted: bool
) -> Callable[[], Outcome]:
    if chosen.schedule == "pool":
        lanes = jax.core.min_dim(chosen.lanes, span.capacity)
        stride = 1 if platform == "cpu" else ACCELERATOR_STRIDE
        return partial(run_pool, task, batch, span, lanes, stride)
    serial = partial(run_serial, task, batch, span, platform != "cpu")
    return partial(as_kernel, serial) if chosen.one_kernel and hinted else serial


def run_anywhere(task: Task, batch: Batch, schedule: Schedule) -> Outcome:
    """Solve a whole batch, in a program that may be lowered for any back end."""
    span = Span(jnp.int32(0), jnp.asarray(batch.size, jnp.int32), batch.size)

    def run(platform: str) -> Outcome:
        chosen = plan_fused(profile, schedule, platform)
        return runner(task, batch, span, chosen, platform, hint_is_taken())()

    if batch.size == 0:
        outcomes = zero_rows(task.blank_outcome(batch.blank_row()), 0, batch.inputs)
    else:
        row, grid = batch.blank_row(), batch.inputs.params
        own = [a.ndim > b.ndim for a, b in zip(grid, row.params, strict=True)]
        profile = profile_of(task.loop, row.x0, row.params, own)
        outcomes = lax.platform_dependent(cpu=partial(run, "cpu"), default=partial(run, "gpu"))
    return jax.tree.map(lambda leaf: leaf.reshape(*batch.shape, *leaf.shape[1:]), outcomes)


def run_single(task: Task, inputs: Inputs) -> Outcome:
    solve: Any = partial(task.solve, inputs)
    return lax.platform_dependent(
        cpu=partial(as_kernel, solve) if hint_is_taken() else solve,
        default=partial(solve, lockstep=True),
    )


def _accelerator_bytes() -> int:
    """The default device's memory. A program for an absent device assumes a small one."""
    return (jax.local_devices()[0].memory_stats() or {}).get(
        "bytes_limit", ASSUMED_ACCELERATOR_BYTES
    )
