"""A batch called outside any JAX transformation, on one device: every core takes part."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqn.engine.batch import Batch, Span, take_row
from jaxqn.engine.schedule import choose
from jaxqn.engine.threads import SpanRunner, available_cores
from jaxqn.layout import Layout
from jaxqn.memory import matrix_bytes, memory_limit
from jaxqn.program import Operands, Program
from jaxqn.progress import progress_bar
from jaxqn.result import Result


def run_direct(
    program: Program, operands: Operands, count: int, workers: int | None, progress: bool
) -> Result | None:
    """The result, or None if the objective turns out to close over a traced value."""
    committed = [a for a in jax.tree.leaves(operands) if getattr(a, "committed", False)]
    target = next(iter(committed[0].devices())) if committed else None
    operands = jax.device_put(operands, target)
    device = next(iter(operands.variables[0].devices()))
    if workers is None:
        layout = Layout.of(operands.variables, 1)
        matrices = matrix_bytes(program.method(layout.size), layout)
        workers = available_cores() if device.platform == "cpu" else 1
        workers = max(1, min(workers, memory_limit() // max(matrices, 1)))
    leaves, structure = jax.tree.flatten(operands)
    key = structure, tuple(map(jax.typeof, leaves)), device, workers, jnp.result_type(float)
    if key not in program.variants:
        program.variants[key] = _compile(program, operands, count, min(workers, count), device)
    if program.variants[key] is None:
        return None
    with progress_bar(count, "start", progress) as report:
        result = jax.device_put(program.variants[key](operands, report), target)
    if not program.settings.has_aux:
        return result
    if "aux" not in program.variants:
        program.variants["aux"] = jax.jit(lambda *arrays: _map_aux(program, *arrays))
    aux = program.variants["aux"](result.x, result.status, operands.data)
    return dataclasses.replace(result, aux=aux)


def _compile(
    program: Program, operands: Operands, count: int, workers: int, device: Any
) -> SpanRunner | None:
    found: dict[str, Any] = {}

    def solve_span(first: Array, length: Array, operands: Operands) -> Result:
        one = _first_start(program, operands)
        objective, task, inputs = program.prepare(one)
        captured = inputs.params[: len(inputs.params) - len(one.data)]
        whole = inputs._replace(
            x0=objective.layout.flatten(operands.variables),
            params=captured + operands.data,
            earlier=operands.values.earlier,
        )
        pairs = zip(jax.tree.leaves(whole), jax.tree.leaves(inputs), strict=True)
        batch = Batch(whole, tuple((a.ndim > b.ndim,) for a, b in pairs), (count,))
        share = Span(first, length, -(-count // workers))
        choice = choose(task, batch, share, program.settings.schedule, device.platform, True)
        found.update(lanes=choice.lanes, capacity=choice.span.capacity)
        return program.present(objective.layout, task, choice.run())

    if _captures_tracer(program, operands):
        return None
    traced = jax.jit(solve_span).trace(np.int32(0), np.int32(0), operands)
    return SpanRunner(
        traced.lower().compile(), count, found["capacity"], workers, found["lanes"] == 1
    )


def _first_start(program: Program, operands: Operands) -> Operands:
    axes = program.axes_of(operands)
    return jax.tree.map(lambda leaf, axis: leaf if axis is None else leaf[0], operands, axes)


def _captures_tracer(program: Program, operands: Operands) -> bool:
    params = jax.make_jaxpr(lambda o: program.prepare(_first_start(program, o))[2].params)(operands)
    return any(isinstance(constant, jax.core.Tracer) for constant in params.consts)


def _map_aux(program: Program, variables: list[Array], status: Array, data: list[Any]) -> Any:
    def aux(index: Array) -> Any:
        pairs = zip(data, program.axes.data, strict=True)
        own = [leaf if axis is None else take_row(leaf, index) for leaf, axis in pairs]
        return program.aux([take_row(leaf, index) for leaf in variables], status[index], own)

    return lax.map(aux, jnp.arange(len(status)))
