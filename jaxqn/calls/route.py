"""From a checked call to its program and the way to run it, and back to the user's result."""

import dataclasses
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import get_opaque_trace_state

from jaxqn.calls import cache
from jaxqn.calls.arguments import Call, Split, count_starts, split
from jaxqn.calls.bounds import read_bounds
from jaxqn.calls.callback import stops
from jaxqn.calls.direct import Direct
from jaxqn.calls.layout import Layout
from jaxqn.calls.memory import require_room
from jaxqn.calls.objective import read
from jaxqn.calls.options import Settings, Values
from jaxqn.calls.program import Operands, Program
from jaxqn.calls.progress import progress_bar
from jaxqn.result import Result
from jaxqn.schedules.choice import Plan, plan_direct, plan_fused
from jaxqn.schedules.devices import Placement, find_placement
from jaxqn.schedules.threads import own_settings, with_settings_of_now
from jaxqn.status import Status

_config: Any = jax.config
with jax.core.eval_context():
    _TOP_LEVEL = get_opaque_trace_state()


class Prepared(NamedTuple):
    program: Program
    operands: Operands
    parts: Split


def solve_one(
    call: Call, settings: Settings, values: Values, progress: bool = False, callback: Any = None
) -> Result:
    prepared = program, operands, parts = prepare(call, split(call), settings, values, 1)
    device = _direct_device(operands)
    needs = _needs_the_host(device, settings, progress=progress, callback=callback)
    if settings.stepping or not (needs or _is_relayed(device, settings)):
        return _run(lambda: program.one(operands), prepared, ())

    def calls_back(x: np.ndarray, f: float) -> bool:
        return stops(callback, parts.like_x0(program.objective.layout.unflatten(x), True), f)

    as_the_user = with_settings_of_now(calls_back)

    def run() -> Result:
        variables, earlier = jax.tree.map(
            lambda leaf: np.asarray(leaf)[None], (operands.variables, values.earlier)
        )
        batch = operands._replace(variables=variables, values=values._replace(earlier=earlier))
        direct = Direct(program, batch, _own(batch, False, False), device)
        with progress_bar(None, "iteration", progress) as report:

            def watch(x: np.ndarray, f: float) -> bool:
                report(1)
                return callback is not None and as_the_user(x, f)

            result = direct.relay(1, int, watch if progress or callback is not None else None)
        return _placed(jax.tree.map(lambda rows: rows[0], result), operands, device)

    return _run(run, prepared, ())


def solve_batch(
    call: Call, settings: Settings, values: Values, mesh: Any, workers: int | None, progress: bool
) -> Result:
    prepared, own, placement = prepare_batch(call, settings, values, mesh)
    program, operands, _ = prepared
    count = operands.variables[0].shape[0]
    device = None if placement else _direct_device(operands)
    needs = _needs_the_host(device, settings, progress=progress)

    def run() -> Result:
        if device is None or count == 0 or not (needs or device.platform == "cpu"):
            return program.many(operands, own, placement if count else None)
        with progress_bar(count, "start", progress) as report:
            result = Direct(program, operands, own, device).solve(workers, report)
        return _placed(result, operands, device)

    return _run(run, prepared, own)


def plan_batch(
    call: Call, settings: Settings, values: Values, mesh: Any, platform: str | None
) -> Plan:
    if platform not in (None, "cpu", "gpu", "tpu"):
        raise ValueError(f"platform must be 'cpu', 'gpu' or 'tpu', got {platform!r}")
    (program, operands, _), own, placement = prepare_batch(call, settings, values, mesh)
    device = None if placement else _direct_device(operands)
    platform = platform or (device.platform if device else jax.default_backend())
    with placement.on_one_device() if placement else nullcontext():
        profile = program.profile(operands, own)
    if _needs_the_host(device, settings) or (device and platform == "cpu"):
        return plan_direct(profile, settings.schedule, len(operands.variables[0]))
    return plan_fused(profile, settings.schedule, platform)


def prepare(call: Call, parts: Split, settings: Settings, values: Values, count: Any) -> Prepared:
    is_batch = call.axes is not None
    layout = Layout.of(parts.variables, is_batch)
    if layout.size == 0:
        raise ValueError("x0 is empty: it must hold at least one number")
    require_room(settings, layout, count if isinstance(count, int) else 1)
    bounds = read_bounds(call, parts, is_batch)
    known = cache.current()
    objective, constants, parts = read(call, parts, layout, settings.has_aux, known.traces)
    program = known.programs.get_or_make(
        (objective, settings), lambda: Program(objective, settings)
    )
    return Prepared(
        program, Operands(parts.variables, [*constants, *parts.data], bounds, values), parts
    )


def prepare_batch(
    call: Call, settings: Settings, values: Values, mesh: Any
) -> tuple[Prepared, tuple[bool, ...], Placement | None]:
    """Also which leaves of the operands have a row for each start, and where they lie."""
    parts = split(call)
    count = count_starts(parts)
    require_batch_of(count, values)
    pairs = list(zip(parts.data, parts.data_is_batched, strict=True))
    rows, shared = ([a for a, is_own in pairs if is_own == kind] for kind in (True, False))
    placement = find_placement(parts.variables + rows, shared, mesh)
    with placement.on_one_device() if placement and count else nullcontext():
        prepared = program, operands, parts = prepare(call, parts, settings, values, count)

    params = [False] * program.objective.constant_count + list(parts.data_is_batched)
    bounds = operands.bounds and tuple(
        [a.ndim == x.ndim for a, x in zip(side, parts.variables, strict=True)]
        for side in operands.bounds
    )
    return prepared, _own(operands, params, bounds), placement


def require_batch_of(count: Any, values: Values) -> None:
    if values.earlier is not None and np.shape(values.earlier["nit"]) != (count,):
        raise ValueError(f"warm_start must be the result of a batch of {count} starts, like x0s")


def is_traced(tree: Any) -> bool:
    """Inside jit even a call whose operands are all concrete is."""
    is_inside = get_opaque_trace_state() != _TOP_LEVEL
    return is_inside or any(isinstance(a, jax.core.Tracer) for a in jax.tree.leaves(tree))


def _own(operands: Operands, params: Any, bounds: Any) -> tuple[bool, ...]:
    values = Values(*[False] * len(Values._fields))._replace(earlier=True)
    prefix = Operands(variables=True, params=params, bounds=bounds, values=values)  # type: ignore[arg-type]
    return tuple(jax.tree.leaves(jax.tree.broadcast(prefix, operands)))


def _needs_the_host(device: Any, settings: Settings, **options: Any) -> bool:
    asked = [f"{name}=" for name, value in options.items() if value not in (None, False)]
    asked += ["schedule='relay'"] * (settings.schedule.name == "relay")
    if asked and device is None:
        raise ValueError(
            f"{asked[0]} needs a direct call on one device, outside jit, vmap and grad"
        )
    return bool(asked)


def _is_relayed(device: Any, settings: Settings) -> bool:
    return device is not None and device.platform == "cpu" and settings.schedule.name == "auto"


def _placed(result: Result, operands: Operands, device: Any) -> Result:
    is_placed = any(getattr(leaf, "committed", False) for leaf in jax.tree.leaves(operands))
    return jax.device_put(result, device if is_placed else None)


def _direct_device(operands: Operands) -> Any:
    """The one device of a call outside JAX's transformations, or else None."""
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


def _run(run: Callable[[], Result], prepared: Prepared, own: tuple[bool, ...]) -> Result:
    with own_settings():
        result = run()
    if _config.jax_debug_nans or _config.jax_debug_infs:
        _repeat_first_failure(prepared, result, own)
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


def _repeat_first_failure(prepared: Prepared, result: Result, own: tuple[bool, ...]) -> None:
    """Evaluate the objective where it was not finite, so that JAX raises at the operation."""
    if isinstance(result.status, jax.core.Tracer):
        return
    for start in np.flatnonzero(np.asarray(result.status) == Status.NON_FINITE)[:1]:
        leaves, structure = jax.tree.flatten(prepared.operands._replace(variables=result.x))
        pairs = zip(leaves, own or [False] * len(leaves), strict=True)
        operands = jax.tree.unflatten(structure, [leaf[start] if k else leaf for leaf, k in pairs])
        objective = prepared.program.objective
        objective.value_and_grad(objective.layout.flatten(operands.variables), operands.params)
