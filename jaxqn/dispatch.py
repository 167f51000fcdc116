"""From a checked call to its cached program, and from that program's result to the user's."""

import dataclasses
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import jax
import numpy as np

from jaxqn.call import Call, Split, count_starts, split
from jaxqn.direct import run_direct
from jaxqn.layout import Layout, as_start
from jaxqn.options import Settings, Values
from jaxqn.program import Operands, Program
from jaxqn.result import Result
from jaxqn.sharding import find_mesh, run_sharded

# Python scalars are traced, so that a new value compiles nothing. If the objective needs
# one as a shape or a condition, the next entry applies.
_TRACED_SCALARS = ((int, float, complex), (float, complex), ())

Runner = Callable[[Program, Split, Operands], Result]


def make_call(fun: Any, x0: Any, args: Any, jac: Any) -> Call:
    if not callable(fun):
        raise TypeError(f"fun must be a function fun(x, *args), got {fun!r}")
    if not (jac is None or isinstance(jac, bool) or callable(jac) or jac == "forward"):
        raise ValueError(f"jac must be a function, True, 'forward' or None, got {jac!r}")
    args = args if isinstance(args, tuple) else (args,)
    return Call(as_start(x0), args, fun, None if jac is False else jac)


def dispatch(call: Call, axes: Any, settings: Settings, values: Values, run: Runner) -> Result:
    for attempt, traced_scalars in enumerate(_TRACED_SCALARS):
        parts = split(call, axes, traced_scalars)
        program = _program(parts, settings)
        if program.needs_concrete_scalars:
            continue
        try:
            result = run(program, parts, Operands(parts.variables, parts.data, values))
        except (TypeError, IndexError):
            later = _TRACED_SCALARS[attempt + 1 :]
            if not later or not any(type(leaf) in traced_scalars for leaf in parts.data):
                raise
            if split(call, axes, later[0]).skeleton != parts.skeleton:
                program.needs_concrete_scalars = True
            continue
        return _dressed(result, parts)
    raise AssertionError("the last attempt returns or raises")


def run_one(program: Program, parts: Split, operands: Operands) -> Result:
    return program.one(operands)


def run_many(
    program: Program,
    parts: Split,
    operands: Operands,
    mesh: Any,
    workers: int | None,
    progress: bool,
) -> Result:
    count = count_starts(parts)
    earlier = operands.values.earlier
    if earlier is not None and np.shape(earlier.nit) != (count,):
        raise ValueError(f"warm_start must be the result of a batch of {count} starts, like x0s")
    program.check_memory(Layout.of(parts.variables, 1), count)
    if count == 0:
        return program.many(operands)
    if placement := find_mesh(operands, program.axes, mesh):
        result = run_sharded(program, operands, *placement) if not progress else None
    elif _is_direct(operands):
        result = run_direct(program, operands, count, workers, progress)
    else:
        result = None
    if result is None and progress:
        raise ValueError("progress=True needs a direct call on one device, outside jit and grad")
    return program.many(operands) if result is None else result


def _is_direct(operands: Operands) -> bool:
    # The fresh array is a tracer inside jit, even if every operand is concrete.
    leaves = [jax.device_put(np.int32(0)), *jax.tree.leaves(operands)]
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in leaves)


_cached_program = lru_cache(maxsize=64)(Program)


def _program(parts: Split, settings: Settings) -> Program:
    try:
        return _cached_program(parts.skeleton, settings, parts.data_is_batched)
    except TypeError:  # something unhashable may have changed since the last call
        return Program(parts.skeleton, settings, parts.data_is_batched)


def _dressed(result: Result, parts: Split) -> Result:
    like_x0, history = parts.skeleton.like_x0, result.history
    return dataclasses.replace(
        result,
        x=like_x0(result.x, parts.x0_leaves),
        jac=like_x0(result.jac),
        history=history and history._replace(x=like_x0(history.x)),
    )
