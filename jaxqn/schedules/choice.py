"""Choosing the schedule that runs a batch, from the call's arguments alone."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
from jax import Array
from jax.custom_batching import sequential_vmap

from jaxqn.engine.carry import Config, Outcome
from jaxqn.engine.hessian import rows_for
from jaxqn.engine.thresholds import MOST_AXES
from jaxqn.methods.algebra import LIBRARY_REDUCTION
from jaxqn.methods.named import stored_elements
from jaxqn.schedules.batch import Batch
from jaxqn.schedules.cost import Cost, changes_under_vmap
from jaxqn.schedules.operations import LARGEST_MATRIX
from jaxqn.schedules.pool import Pool
from jaxqn.schedules.serial import ValueAndGrad, run_serial

SCHEDULES = ("auto", "relay", "serial", "pool")

# A CPU's lanes should stay in its cache, and a pool with few gains nothing.
CPU_LANES, CPU_LEAST_LANES, CPU_POOL_BYTES = 64, 8, 2**21
RELAY_LANES, RELAY_BYTES = 256, 2**23
# A direct call leaves the relay from so many starts on, or so many variables in all of them,
# unless an evaluation is this much work. docs/performance.md has the measurements behind these.
MANY_STARTS, MANY_VARIABLES, COSTLY = 256, 2**14, 2**17
# From so many variables on, a kernel gains a tenth, and under `jit` compiles far more slowly.
LONG_VECTORS = 100
# So many lanes of the relay read a shared matrix at once: in a small batch, and in a larger one.
FEW_TOGETHER, MANY_TOGETHER = 8, 32
# An accelerator's pool should fill its threads, of which an A100 has 221,184.
ACCELERATOR_LANES, ACCELERATOR_STRIDE = 2**18, 8
ASSUMED_ACCELERATOR_BYTES = 2**34
# XLA keeps the old and the new state, and temporaries beside them.
STATE_COPIES = 4


class Plan(NamedTuple):
    """How a batch runs, and why."""

    schedule: str
    lanes: int
    """The most starts that one thread or device runs at once."""
    one_kernel: bool
    """Whether the engine and the objective are compiled together into one."""
    reason: str
    together: int = 1
    """So many lanes of the relay are evaluated under one `vmap`."""

    def __str__(self) -> str:
        lanes = f"a {self.schedule} of up to {self.lanes:,} lanes"
        how = "serial" if self.schedule == "serial" else lanes
        return f"{how}{', as one kernel' * self.one_kernel}: {self.reason}"


@dataclass(frozen=True)
class Task:
    """A solver, its objective, and the schedule that the user has asked for."""

    config: Config
    value_and_grad: ValueAndGrad
    schedule: str
    pool_size: int | None

    def direct_plan(self, cost: Cost, x: Any, data: int, platform: str, count: int) -> Plan:
        """For a call that the host drives, and that solves so many starts."""
        usual, needed = relay_lanes(self.config, x), lanes_for(count)
        lanes = min(self.pool_size or usual, max(usual, needed))
        together = FEW_TOGETHER if count < 2 * MANY_TOGETHER else MANY_TOGETHER
        together = min(together, lanes) if cost.shares_a_matrix and count > 2 else 1
        relay = partial(Plan, "relay", lanes, False, together=together)
        if self.schedule == "relay":
            return relay("it was asked for")
        fused = self.plan(cost, x, data, platform, is_single=False)
        if fused.schedule == "serial" and platform == "cpu":  # our own options suit any length
            fused = fused._replace(one_kernel=not self._hindrance(cost, x.size))
        if platform == "cpu":  # an accelerator compiles for each size, and then fits its pool to it
            fused = fused._replace(lanes=min(fused.lanes, needed))
        if self.schedule != "auto" or platform != "cpu":
            return fused
        if together > 1:
            return relay("lanes are cheaper together, since they share the reading of a matrix")
        if cost.has_effects:
            return relay("the objective has a callback or another effect")
        if count < MANY_STARTS and count * x.size < MANY_VARIABLES:
            return relay("with few starts, it saves most to compile only the objective")
        if cost.work + state_elements(self.config, x.size) >= COSTLY:
            return relay("each step is costly, so the return to Python adds little")
        return fused._replace(reason="there are many starts of a cheap objective")

    def _hindrance(self, cost: Cost, n: int) -> str | None:
        """What keeps the engine and the objective from being one kernel."""
        if n >= LIBRARY_REDUCTION:
            return "there are too many variables for a kernel"
        if stored_elements(self.config.method, n)[0] > LARGEST_MATRIX:
            return "the method's matrices are too large for a kernel"
        return cost.obstacle

    def plan(self, cost: Cost, x: Any, data: int, platform: str, is_single: bool) -> Plan:
        """For one program, and starts like `x`, each with so many elements of `data`."""
        config, n, hindrance = self.config, x.size, self._hindrance(cost, x.size)
        elements = state_elements(config, n) + data + config.history_rows * (n + 3)
        if platform == "cpu":
            lanes = min(CPU_LANES, CPU_POOL_BYTES // ((elements + cost.largest) * x.dtype.itemsize))
        else:
            # The objective may compute in a wider type than that of x.
            itemsize = jax.dtypes.canonicalize_dtype(float).itemsize
            lane = STATE_COPIES * elements * x.dtype.itemsize + 2 * cost.alive * itemsize
            lanes = min(ACCELERATOR_LANES, _accelerator_bytes() // (4 * lane))
        pool = partial(Plan, "pool", 1 if is_single else self.pool_size or max(lanes, 1), False)
        serial = partial(
            Plan, "serial", 1, platform == "cpu" and not hindrance and n < LONG_VECTORS
        )
        if self.schedule == "pool":
            return pool("it was asked for")
        if self.schedule != "auto":
            return serial("it was asked for" + f"; {hindrance}" * bool(hindrance))
        if cost.has_effects:
            return serial(
                "the objective has a callback or another effect, which no idle lane may run"
            )
        if platform != "cpu":
            return pool("an accelerator needs many starts at once")
        if not hindrance:
            return serial("a CPU is quickest on one start at a time")
        is_shared = cost.shares_a_matrix or (cost.obstacle and cost.is_mostly_dispatch)
        if is_shared and not is_single and (lanes >= CPU_LEAST_LANES or self.pool_size):
            return pool(f"{hindrance}, and lanes are cheaper together")
        return serial(f"{hindrance}, and one start is work enough")

    def run(
        self, plan: Plan, platform: str, batch: Batch, count: Any, budget: Any = None
    ) -> tuple[Array, Outcome]:
        """The first `count` starts, as rows. `serial` stops early once a `budget` is spent."""
        if plan.schedule == "serial":
            return run_serial(
                self.config, self.value_and_grad, batch, count, budget, plan.one_kernel
            )
        lanes = jax.core.min_dim(plan.lanes, batch.size)
        stride = ACCELERATOR_STRIDE if platform != "cpu" and plan.lanes > 1 else 1
        evaluate = self.value_and_grad
        if changes_under_vmap(jax.make_jaxpr(evaluate)(*_x_and_params(batch))):
            evaluate = sequential_vmap(evaluate)
        return count, Pool(self.config, evaluate, batch, count, lanes, stride).run()


def _x_and_params(batch: Batch) -> tuple[Array, list[Array]]:
    inputs = batch.blank_row()
    return inputs.x0, inputs.params


def state_elements(config: Config, n: int) -> int:
    """About how many numbers one running start holds."""
    probed = config.verify * (rows_for(n) + 1) * (1 + (n > MOST_AXES))
    return (
        math.prod(stored_elements(config.method, n)) * (1 + config.keep_hessian)
        + (probed + 20) * n
        + 48
    )


def relay_lanes(config: Config, x: Any) -> int:
    """Those that its programs have. They do not depend on the number of starts."""
    elements = state_elements(config, x.size) + config.history_rows * (x.size + 3)
    return min(max(RELAY_BYTES // (elements * x.dtype.itemsize), 1), RELAY_LANES)


def lanes_for(count: int) -> int:
    """Enough for so many starts, and the same for many counts, since each number compiles."""
    return ceiling(max(count, CPU_LEAST_LANES))


def ceiling(count: int) -> int:
    """The next power of two."""
    return 1 << max(count - 1, 0).bit_length()


def _accelerator_bytes() -> int:
    """The default device's memory. A program for an absent device assumes a small one."""
    stats = jax.local_devices()[0].memory_stats() or {}
    return stats.get("bytes_limit", ASSUMED_ACCELERATOR_BYTES)
