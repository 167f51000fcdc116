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
from jaxqn.calls.layout import Layout
from jaxqn.calls.memory import matrix_bytes, memory_limit, require_matrix_memory, require_memory
from jaxqn.calls.objective import read
from jaxqn.calls.options import Settings, Values, method_of
from jaxqn.calls.program import Operands, Program
from jaxqn.calls.progress import progress_bar
from jaxqn.result import Result
from jaxqn.schedules.choice import Plan
from jaxqn.schedules.devices import Placement, find_placement
from jaxqn.schedules.threads import available_cores
from jaxqn.status import Status

_config: Any = jax.config
with jax.core.eval_context():
    _TOP_LEVEL = get_opaque_trace_state()


class Prepared(NamedTuple):
    program: Program
    operands: Operands
    parts: Split


def solve_one(call: Call, settings: Settings, values: Values, progress: bool) -> Result:
    prepared = program, operands, _ = prepare(call, split(call), settings, values, 1)
    device = _direct_device(operands)
    if progress and device is None:
        raise ValueError("progress=True needs a direct call on one device, outside jit and grad")

    def run() -> Result:
        if device is None or settings.stepping or not (progress or device.platform == "cpu"):
            return program.one(operands)
        with progress_bar(None, "iteration", progress) as report:
            return program.in_stretches(operands, device.platform, report)

    return _run(run, prepared, ())


def solve_batch(
    call: Call, settings: Settings, values: Values, mesh: Any, workers: int | None, progress: bool
) -> Result:
    prepared, own, placement = prepare_batch(call, settings, values, mesh)
    program, operands, _ = prepared
    count = operands.variables[0].shape[0]
    device = None if placement else _direct_device(operands)
    if progress and device is None:
        raise ValueError("progress=True needs a direct call on one device, outside jit and grad")

    def run() -> Result:
        if device is None or count == 0 or not (progress or device.platform == "cpu"):
            return program.many(operands, own, placement if count else None)
        with progress_bar(count, "start", progress) as report:
            result = program.in_spans(
                operands, own, device, workers or _workers(program, device), report
            )
        is_placed = any(getattr(leaf, "committed", False) for leaf in jax.tree.leaves(operands))
        return jax.device_put(result, device if is_placed else None)

    return _run(run, prepared, own)


def plan_batch(call: Call, settings: Settings, values: Values, platform: str | None) -> Plan:
    if platform not in (None, "cpu", "gpu", "tpu"):
        raise ValueError(f"platform must be 'cpu', 'gpu' or 'tpu', got {platform!r}")
    (program, operands, _), own, placement = prepare_batch(call, settings, values, None)
    with placement.on_one_device() if placement else nullcontext():
        return program.plan(operands, own, platform or jax.default_backend())


def prepare(call: Call, parts: Split, settings: Settings, values: Values, count: Any) -> Prepared:
    is_batch = call.axes is not None
    layout = Layout.of(parts.variables, is_batch)
    if layout.size == 0:
        raise ValueError("x0 is empty: it must hold at least one number")
    _check_memory(settings, layout, count if isinstance(count, int) else 1)
    bounds = read_bounds(call.lower, call.upper, parts, is_batch)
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
    if values.earlier is not None and np.shape(values.earlier.status) != (count,):
        raise ValueError(f"warm_start must be the result of a batch of {count} starts, like x0s")
    pairs = list(zip(parts.data, parts.data_is_batched, strict=True))
    rows, shared = ([a for a, is_own in pairs if is_own == kind] for kind in (True, False))
    placement = find_placement(parts.variables + rows, shared, mesh)
    with placement.on_one_device() if placement and count else nullcontext():
        prepared = program, operands, parts = prepare(call, parts, settings, values, count)

    own = [True] * len(parts.variables) + [False] * program.objective.constant_count
    own += parts.data_is_batched
    for side in operands.bounds or ():
        own += [a.ndim == x.ndim for a, x in zip(side, parts.variables, strict=True)]
    own += [False] * len(jax.tree.leaves(values._replace(earlier=None)))
    own += [True] * len(jax.tree.leaves(values.earlier))
    return prepared, tuple(own), placement


def _direct_device(operands: Operands) -> Any:
    """The one device of a call outside JAX's transformations, or else None."""
    # Inside jit even a call whose operands are all concrete must be traced.
    if _config.jax_disable_jit or get_opaque_trace_state() != _TOP_LEVEL:
        return None
    device = None
    for leaf in jax.tree.leaves(operands):
        if isinstance(leaf, jax.core.Tracer):
            return None
        if getattr(leaf, "committed", False):
            if len(devices := leaf.devices()) > 1:
                return None
            (device,) = devices
    default = device or _config.jax_default_device
    return jax.local_devices(backend=default)[0] if isinstance(default, str | None) else default


def _workers(program: Program, device: Any) -> int:
    matrices = matrix_bytes(program.task.loop.method, program.objective.layout)
    return max(
        1,
        min(
            available_cores() if device.platform == "cpu" else 1, memory_limit() // max(matrices, 1)
        ),
    )


def _check_memory(settings: Settings, layout: Layout, starts: int) -> None:
    if starts * (layout.size + settings.history_rows) * layout.size < 2**16:
        return  # a small call should not pay for the rest
    kept = starts * ((settings.hess_inv is True) + settings.return_state)
    require_matrix_memory(method_of(settings, layout.size), layout, 1 + kept)
    size = starts * layout.dtype.itemsize
    require_memory(size * settings.history_rows * (layout.size + 3), "the history", "lower maxiter")
    if settings.hess_inv == "exact":
        require_memory(size * layout.size**2, "the exact inverse Hessians", "leave out hess_inv")


def _run(run: Callable[[], Result], prepared: Prepared, own: tuple[bool, ...]) -> Result:
    """The result in the user's terms. JAX's checks on values and transfers see only the user's."""
    # Options travel as Python numbers, and a trace's constants from the default device.
    with jax.transfer_guard_host_to_device("allow"), jax.transfer_guard_device_to_device("allow"):
        if _config.jax_debug_nans or _config.jax_debug_infs:
            with jax.debug_nans(False), jax.debug_infs(False):
                result = run()
            _repeat_first_failure(prepared, result, own)
        else:
            result = run()
    like_x0, history = prepared.parts.like_x0, result.history
    return dataclasses.replace(
        result,
        x=like_x0(result.x, others=True),
        jac=like_x0(result.jac),
        history=history and history._replace(x=like_x0(history.x)),
        active_mask=result.active_mask and like_x0(result.active_mask),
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
