"""The relay as its callers use it, whoever evaluates the objective."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxqn.calls import cache
from jaxqn.engine.carry import History, Inputs, Outcome
from jaxqn.engine.loop import Loop
from jaxqn.methods.named import stored_elements
from jaxqn.schedules.choice import relay_lanes, state_elements
from jaxqn.schedules.lanes import Blueprint
from jaxqn.schedules.relay import Block, Engine, Evaluate, engine_for
from jaxqn.schedules.threads import Report
from jaxqn.status import Status

BLOCK_ROWS, BLOCK_BYTES = 4096, 2**21
NOT_SET = -1

Watch = Callable[[np.ndarray, float], bool]
"""Gets x and f after each iteration of a single start, and says whether to stop."""


def blueprint_of(loop: Loop, inputs: Inputs, lanes: int | None, is_watched: bool) -> Blueprint:
    """`inputs` is on the host, with a row for each start."""
    (count, n), dtype, resumes = inputs.x0.shape, inputs.x0.dtype, inputs.earlier is not None
    lanes = relay_lanes(loop, n, dtype.itemsize, lanes, count)
    row = 6 * n + 4 + loop.keep_hessian * np.prod(stored_elements(loop.method, n)).item()
    row += (loop.keep_state + resumes) * state_elements(loop, n)
    return Blueprint(
        loop=replace(loop, value_and_grad=None, history_rows=0),  # type: ignore[arg-type]
        n=n,
        dtype=dtype,
        bounded=inputs.box is not None,
        first_hessian=None if inputs.hess_inv0 is None else inputs.hess_inv0.shape,
        resumes=resumes,
        reports=is_watched or loop.history_rows > 0,
        lanes=lanes,
        rows=max(lanes, min(BLOCK_ROWS, BLOCK_BYTES // (row * dtype.itemsize))),
    )


def engine_of(blueprint: Blueprint, device: Any) -> Engine:
    engines = cache.current().engines
    return engines.get_or_make((blueprint, device), lambda: engine_for(blueprint, device))


def solve_block(
    engine: Engine,
    inputs: Inputs,
    starts: slice,
    evaluate: Evaluate,
    history_rows: int,
    report: Report,
    watch: Watch | None,
    offset: int = 0,
) -> Outcome:
    own = jax.tree.map(lambda rows: rows[starts], (inputs.x0, inputs.box, inputs.earlier))
    gtol, ftol = (NOT_SET if tol is None else tol for tol in (inputs.gtol, inputs.ftol))
    inputs = inputs._replace(x0=own[0], box=own[1], earlier=own[2], gtol=gtol, ftol=ftol)  # type: ignore[arg-type]
    block, history = Block(engine, inputs, evaluate, offset), _empty_history(own[0], history_rows)
    listens, reported, watched, is_stopped = bool(watch or history), 0, 0, False
    for ended in block.turns():
        report(ended - reported)
        reported = ended
        if not listens:
            continue
        numbers, rows, entries = block.entries()
        for whole, part in zip(history or (), entries, strict=False):
            whole[numbers, rows] = part
        if watch and rows.size and rows[0] > watched:
            watched = rows[0]
            if is_stopped := watch(entries.x[0], float(entries.fun[0])):
                block.halt()
                break
    outcome = block.outcomes()._replace(history=history)
    if is_stopped:
        outcome.status[:] = Status.STOPPED
    return outcome


def _empty_history(x0s: np.ndarray, rows: int) -> Any:
    if not rows:
        return None
    shapes = (len(x0s), rows, x0s.shape[1]), *[(len(x0s), rows)] * 3
    return History(*(np.full(shape, np.nan, x0s.dtype) for shape in shapes))  # type: ignore[arg-type]
