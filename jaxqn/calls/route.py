"""From a checked call to its program and the way to run it, and back to the user's result."""

import dataclasses
from collections.abc import Callable
from contextlib import nullcontext
from itertools import compress
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax.extend.core import get_opaque_trace_state

from jaxqn.calls import cache
from jaxqn.calls.arguments import Call, Split, own_rows, split
from jaxqn.calls.bounds import read_limits
from jaxqn.calls.callback import stops
from jaxqn.calls.direct import Direct
from jaxqn.calls.layout import Layout
from jaxqn.calls.memory import require_room
from jaxqn.calls.objective import order_of, read
from jaxqn.calls.options import Settings, Values
from jaxqn.calls.program import Operands, Own, Program
from jaxqn.calls.progress import progress_bar
from jaxqn.result import Result
from jaxqn.schedules.choice import Plan, plan_direct, plan_fused
from jaxqn.schedules.devices import Placement, find_placement
from jaxqn.schedules.rows import take
from jaxqn.schedules.threads import own_settings, with_settings_of_now
from jaxqn.status import Status

T = TypeVar("T")
_config: Any = jax.config
with jax.core.eval_context():
    _TOP_LEVEL = get_opaque_trace_state()


class Prepared(NamedTuple):
    program: Program
    operands: Operands
    parts: Split
    own: Own | None
    placement: Placement | None
    device: Any
    """The one device of a call outside JAX's transformations, or else None."""

    def is_direct(self, **asked: Any) -> bool:
        """Whether the host drives it. `asked` has the options that need that."""
        names = [f"{name}=" for name, value in asked.items() if value not in (None, False)]
        names += ["schedule='relay'"] * (self.program.settings.schedule.name == "relay")
        if names and self.device is None:
            raise ValueError(
                f"{names[0]} needs a direct call on one device, outside jit, vmap and grad"
            )
        return self.device is not None and (bool(names) or self.device.platform == "cpu")

    def on_one_device(self) -> Any:
        return self.placement.on_one_device() if self.placement else nullcontext()

    def direct(self, workers: int | None = None) -> Direct:
        """One start becomes a batch of one."""
        inputs, own = self.program.inputs(self.operands, np), self.own
        if own is None:
            rows = jax.tree.map(lambda a: a[None], (inputs.x0, inputs.box, inputs.earlier))
            inputs = inputs._replace(x0=rows[0], box=rows[1], earlier=rows[2])
            own = (False,) * len(inputs.params)
        return Direct(self.program, inputs, own, self.device, workers)

    def placed(self, rows: T) -> T:
        """What the host has worked out, where the user expects it."""
        rows = jax.tree.map(lambda a: a[0], rows) if self.own is None else rows
        is_placed = any(getattr(a, "committed", False) for a in jax.tree.leaves(self.operands))
        return jax.device_put(rows, self.device if is_placed else None)


def prepare(
    call: Call, settings: Settings, values: Values, mesh: Any = None, order: int = 1
) -> Prepared:
    """`order` is that of the objective's derivatives which the caller itself needs."""
    parts, is_batch, placement = split(call), call.axes is not None, None
    rows = own_rows(parts, call.is_crossed) if is_batch else []
    count = rows[0].shape[0] if rows else 1
    if rows:
        require_batch_of(count, values)
        shared = list(compress(parts.data, np.logical_not(parts.data_is_batched)))
        placement = find_placement(rows, shared, mesh) if count else None
    layout = Layout.of(parts.variables, is_batch)
    if layout.size == 0:
        raise ValueError("x0 is empty: it must hold at least one number")
    require_room(settings, layout, count)
    limits, known = read_limits(call, parts, is_batch), cache.current()
    order = max(order + (settings.hess_inv == "exact"), order_of(limits))
    with placement.on_one_device() if placement else nullcontext():
        objective, constants = read(call, parts, layout, settings.has_aux, order, known.traces)
    programs = known.programs if objective.is_reusable else cache.Shelf()
    program = programs.get_or_make((objective, settings), lambda: Program(objective, settings))
    require_room(settings, layout, count, program.aux_bytes)
    operands = Operands(parts.variables, [*constants, *parts.data], limits, values)
    own = (False,) * len(constants) + parts.data_is_batched if is_batch else None
    device = None if placement or not count else _direct_device(operands)
    return Prepared(program, operands, parts, own, placement, device)


def solve_one(
    call: Call, settings: Settings, values: Values, progress: bool = False, callback: Any = None
) -> Result:
    prepared = program, operands, parts, *_ = prepare(call, settings, values)
    is_watched = progress or callback is not None
    is_relayed = is_watched or settings.schedule.name in ("auto", "relay")
    if (
        not prepared.is_direct(progress=progress, callback=callback)
        or settings.stepping
        or not is_relayed
    ):
        return run(lambda: program.traced(operands, None, None), prepared)

    def calls_back(x: np.ndarray, f: float) -> bool:
        return stops(callback, parts.like_x0(program.objective.layout.unflatten(x), True), f)

    as_the_user = with_settings_of_now(calls_back)

    def on_the_host() -> Result:
        with progress_bar(None, "iteration", progress) as report:

            def watch(x: np.ndarray, f: float) -> bool:
                report(1)
                return callback is not None and as_the_user(x, f)

            direct = prepared.direct(1)
            outcomes = direct.relay(int, watch if is_watched else None)
        return prepared.placed(direct.finished(outcomes, operands.limits))

    return run(on_the_host, prepared)


def solve_batch(
    call: Call, settings: Settings, values: Values, mesh: Any, workers: int | None, progress: bool
) -> Result:
    prepared = program, operands, _, own, placement, _ = prepare(call, settings, values, mesh)

    def on_the_host() -> Result:
        direct = prepared.direct(workers)
        with progress_bar(direct.size, "start", progress) as report:
            return prepared.placed(direct.finished(direct.solve(report), operands.limits))

    if operands.variables[0].shape[0] != 0 and prepared.is_direct(progress=progress):
        return run(on_the_host, prepared)
    return run(lambda: program.traced(operands, own, placement), prepared)


def plan_batch(
    call: Call, settings: Settings, values: Values, mesh: Any, platform: str | None
) -> Plan:
    if platform not in (None, "cpu", "gpu", "tpu"):
        raise ValueError(f"platform must be 'cpu', 'gpu' or 'tpu', got {platform!r}")
    prepared = program, operands, _, own, _, device = prepare(call, settings, values, mesh)
    platform = platform or (device.platform if device else jax.default_backend())
    with prepared.on_one_device():
        profile = program.profile(own or ())
    if prepared.is_direct() and (platform == "cpu" or settings.schedule.name == "relay"):
        return plan_direct(profile, settings.schedule, len(operands.variables[0]))
    return plan_fused(profile, settings.schedule, platform)


def run(solve: Callable[[], Result], prepared: Prepared) -> Result:
    with own_settings():
        result = solve()
    if _config.jax_debug_nans or _config.jax_debug_infs:
        _repeat_first_failure(prepared, result)
    return in_users_terms(result, prepared.parts)


def in_users_terms(result: Result, parts: Split) -> Result:
    like_x0, history = parts.like_x0, result.history
    return dataclasses.replace(
        result,
        x=like_x0(result.x, others=True),
        jac=like_x0(result.jac),
        history=history and history._replace(x=like_x0(history.x)),
        active_mask=result.active_mask and like_x0(result.active_mask),
        runaway=like_x0(result.runaway),
    )


def require_batch_of(count: Any, values: Values) -> None:
    if values.earlier is not None and np.shape(values.earlier["nit"]) != (count,):
        raise ValueError(f"warm_start must be the result of a batch of {count} starts, like x0s")


def is_traced(tree: Any) -> bool:
    """Inside jit even a call whose operands are all concrete is."""
    is_inside = get_opaque_trace_state() != _TOP_LEVEL
    return is_inside or any(isinstance(a, jax.core.Tracer) for a in jax.tree.leaves(tree))


def _direct_device(operands: Operands) -> Any:
    if _config.jax_disable_jit or is_traced(operands):
        return None
    device = None
    for leaf in jax.tree.leaves(operands):
        if getattr(leaf, "committed", False):
            if len(devices := leaf.devices()) > 1:
                return None
            (device,) = devices
    default = device or _config.jax_default_device
    return jax.local_devices(backend=default)[0] if isinstance(default, str | None) else default


def _repeat_first_failure(prepared: Prepared, result: Result) -> None:
    """Evaluate the objective where it was not finite, so that JAX raises at the operation."""
    if isinstance(result.status, jax.core.Tracer):
        return
    objective, params = prepared.program.objective, prepared.operands.params
    for start in np.flatnonzero(np.asarray(result.status) == Status.NON_FINITE)[:1]:
        x = objective.layout.flatten(result.x)
        if prepared.own is not None:
            x, params = x[start], take(params, list(prepared.own), start)
        objective.value_and_grad(x, params)
