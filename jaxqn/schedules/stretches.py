"""One long solve, cut into stretches, between which Ctrl-C and a progress bar get their turn.

A short solve ends within its first stretch. Between stretches the state is packed into a few
arrays, since each array that crosses a call costs microseconds.
"""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqn.engine.state import Inputs, Outcome
from jaxqn.schedules.batch import Task

STRETCH_SECONDS = 0.2
LEAST_EVALUATIONS = 16
LARGEST_PACKED = 4096


def run_stretch(
    task: Task, inputs: Inputs, packed: list[Array], budget: Array, lockstep: bool
) -> tuple[Outcome, list[Array], Array]:
    """Go on for `budget` evaluations; begin first if it is negative.

    Returns the outcome so far, the packed state, and (whether it goes on, nfev, nit).
    """
    loop = task.loop
    like = jax.eval_shape(task.begin, inputs)
    state, history = lax.cond(budget < 0, lambda: task.begin(inputs), lambda: _unpack(packed, like))
    before = state.descent.nfev
    state, history = loop.run(state, inputs, history, before + jnp.abs(budget), lockstep)
    active = loop.is_active(state, inputs).astype(jnp.int32)
    news = jnp.stack([active, state.descent.nfev - before, state.descent.nit])
    return loop.outcome(state, inputs, history), pack((state, history)), news


@dataclass
class StretchRunner:
    """A compiled `solve(operands, packed, budget)` with the results of `run_stretch`."""

    solve: Callable[..., Any]
    blank: list[jax.ShapeDtypeStruct]
    evaluations: int = LEAST_EVALUATIONS
    """How many fitted in a stretch the last time."""

    @cached_property
    def _small(self) -> list[Array] | None:
        """A first state that is worth keeping on the device."""
        if sum(a.size for a in self.blank) > LARGEST_PACKED:
            return None
        return jax.device_put([np.zeros(a.shape, a.dtype) for a in self.blank])

    def __call__(self, operands: Any, report: Callable[[int], Any]) -> Any:
        packed: Any = self._small or [np.zeros(a.shape, a.dtype) for a in self.blank]
        sign, shown = -1, 0
        while True:
            began = time.perf_counter()
            result, packed, news = self.solve(operands, packed, np.int32(sign * self.evaluations))
            active, evaluations, nit = np.asarray(news).tolist()
            fitting = evaluations * STRETCH_SECONDS / (time.perf_counter() - began)
            self.evaluations = int(min(max(fitting, LEAST_EVALUATIONS), 2**24))
            report(nit - shown)
            if not active:
                return result
            sign, shown = 1, nit


def pack(tree: Any) -> list[Array]:
    leaves = jax.tree.leaves(tree)
    return [lax.concatenate([leaves[i].ravel() for i in group], 0) for group in _groups(leaves)]


def _unpack(packed: list[Array], like: Any) -> Any:
    leaves, structure = jax.tree.flatten(like)
    for array, group in zip(packed, _groups(leaves), strict=True):
        for i, part in zip(group, lax.split(array, [leaves[i].size for i in group]), strict=True):
            leaves[i] = part.reshape(leaves[i].shape)
    return jax.tree.unflatten(structure, leaves)


def _groups(leaves: list[Any]) -> list[list[int]]:
    groups: dict[Any, list[int]] = {}
    for i, leaf in enumerate(leaves):
        groups.setdefault(
            leaf.dtype.name if math.prod(leaf.shape) <= LARGEST_PACKED else i, []
        ).append(i)
    return list(groups.values())
