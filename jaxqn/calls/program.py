"""One objective under one set of options: from its operands to the engine, and back."""

import math
from functools import cached_property, lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxqn import checkpoints
from jaxqn.calls.bounds import Limits
from jaxqn.calls.cache import Shelf
from jaxqn.calls.layout import Layout
from jaxqn.calls.memory import require_room
from jaxqn.calls.objective import Objective
from jaxqn.calls.options import Settings, Values, engine_inputs, loop_of
from jaxqn.engine import box, resume
from jaxqn.engine.carry import Inputs, Outcome, State
from jaxqn.engine.control import varying_like
from jaxqn.engine.loop import Loop
from jaxqn.engine.precision import Precision
from jaxqn.methods.algebra import where
from jaxqn.methods.named import Method
from jaxqn.result import Result, estimated_inverse
from jaxqn.schedules.batch import Task
from jaxqn.schedules.choice import Profile, profile_of
from jaxqn.schedules.devices import Placement, run_sharded
from jaxqn.schedules.rows import all_own, axes_of, in_chunks, own_inputs
from jaxqn.schedules.vmapped import solver
from jaxqn.solution.curvature import Curvature, Probe
from jaxqn.solution.implicit import End, call_at_solution, with_derivatives
from jaxqn.status import Status

Own = tuple[bool, ...]
"""For each of the objective's params, whether it has a row for each start."""
# What follows a solve works on so many elements at once, on a CPU and on an accelerator.
CHUNK_ELEMENTS, ACCELERATOR_CHUNK_ELEMENTS = 2**21, 2**26


class Operands(NamedTuple):
    """All the arrays of a call."""

    variables: list[Any]
    params: list[Any]
    limits: Limits
    values: Values

    def own(self, params: Own) -> Any:
        """For each array of a batch, whether it has a row for each start."""
        limits = Limits._make(
            side and [a.ndim == x.ndim for a, x in zip(side, self.variables, strict=True)]
            for side in self.limits
        )
        values = Values._make(name == "earlier" for name in Values._fields)
        return jax.tree.broadcast(Operands(True, list(params), limits, values), self)  # type: ignore[arg-type]


class Program:
    """Results hold plain lists where the user's hold the structure of x0, because that
    structure may have leaves that cannot pass through `jit`. `own` is None for one start."""

    def __init__(self, objective: Objective, settings: Settings) -> None:
        self.objective, self.settings = objective, settings
        value_and_grad = jax.jit(objective.value_and_grad, inline=True)  # traced once
        loop = loop_of(settings, objective.layout.size, objective.eps, value_and_grad)
        self.task = Task(loop, verify=not settings.stepping)
        self.traced = jax.jit(self._traced, static_argnums=(1, 2))
        self.variants = Shelf()
        """What else is compiled or worked out for it."""

    def inputs(self, operands: Operands, xp: Any) -> Inputs:
        """In JAX; or in NumPy, which needs nothing compiled."""
        inputs = flat_inputs(self.objective.layout, self.task.loop, operands, xp)
        if self.evaluations_afterwards:
            spared = xp.maximum(inputs.maxfev - self.evaluations_afterwards, 1)
            inputs = inputs._replace(maxfev=spared)
        if xp is np:
            return inputs
        # Inside shard_map, the objective was traced for arguments that vary alike.
        x0, count = varying_like(inputs.x0, operands), self.objective.constant_count
        params = [jnp.asarray(array) for array in operands.params]
        params[count:] = varying_like(params[count:], x0)
        return inputs._replace(x0=x0, params=params)

    # Under JAX's transformations, and on accelerators

    def _traced(self, operands: Operands, own: Own | None, placement: Placement | None) -> Result:
        if placement and own is not None:
            solve = partial(self._traced, own=own, placement=None)
            return run_sharded(solve, operands, operands.own(own), placement)
        inputs = self.inputs(operands, jnp)
        outcome = self.solve(lax.stop_gradient(inputs), own)
        if self.settings.stepping:
            paused = outcome.status == int(Status.MAX_ITERATIONS)
            outcome = outcome._replace(status=where(paused, Status.RUNNING, outcome.status))
        return self.finished(inputs, outcome, own, operands.limits)

    def solve(self, inputs: Inputs, own: Own | None, awaited: int = 0) -> Outcome:
        """Without derivatives. `awaited` more vmaps are certain to follow."""
        if own is not None:
            solve = partial(self.solve, own=None, awaited=awaited + 1)
            return jax.vmap(solve, (axes_of(own_inputs(inputs, own)),))(inputs)
        admit = partial(require_room, self.settings, self.objective.layout, aux=self.aux_bytes)
        schedule, is_open = self.settings.schedule, self.objective.is_debugged
        return solver(self.task, schedule, admit, awaited, is_open)(inputs)

    def finished(self, inputs: Inputs, outcome: Outcome, own: Own | None, limits: Limits) -> Result:
        end = End.of(outcome)
        rows = None if own is None else (own_inputs(inputs, own), all_own(end))
        end = with_derivatives(lambda: (self.probe, self.width), inputs, end, rows)
        extras = None, None
        if self.evaluations_afterwards:
            extras = in_chunks(lambda row: self.afterwards(*row), (inputs, end), rows, self.width)
        return self.result(outcome._replace(point=end.point), limits, *extras)

    # What is known of the objective

    def profile(self, own: Own) -> Profile:
        *params, x = self.objective.types
        return self.variants.get_or_make(own, lambda: profile_of(self.task.loop, x, params, own))

    @cached_property
    def probe(self) -> Probe:
        mode, loop = self.objective.second_order(in_x_alone=True)[0], self.task.loop
        together = 1 if mode == "differences" else min(self._fitting(0), 32)
        return Probe(loop.value_and_grad, loop.precision.eps, mode, together)

    @cached_property
    def width(self) -> int:
        """The starts whose curvature can be worked on at once."""
        n = self.objective.layout.size
        return max(self._fitting(8 * n * min(n, 256)) // min(n, 32), 1)

    def _fitting(self, others: int) -> int:
        largest = self.profile((False,) * (len(self.objective.types) - 1)).cost.largest
        budget = CHUNK_ELEMENTS if jax.default_backend() == "cpu" else ACCELERATOR_CHUNK_ELEMENTS
        return max(budget // (largest + others // 32), 1)

    @cached_property
    def blank_outcome(self) -> Outcome:
        x0, count = self.objective.types[-1], np.int32(0)
        return jax.eval_shape(self.task.blank_outcome, Inputs(x0, None, None, count, count))  # type: ignore[arg-type]

    @cached_property
    def aux_bytes(self) -> int:
        return sum(math.prod(a.shape) * a.dtype.itemsize for a in self.objective.aux_types)

    # After the solve

    @cached_property
    def evaluations_afterwards(self) -> int:
        if self.settings.hess_inv != "exact":
            return int(self.settings.has_aux)
        by_differences = self.probe.mode == "differences"
        return self.settings.has_aux + (2 * self.objective.layout.size if by_differences else 1)

    def afterwards(self, inputs: Inputs, end: End) -> tuple[Any, Any]:
        """What needs the objective once more: aux, and the exact inverse Hessian."""
        aux = inverse = None
        if self.settings.has_aux:
            aux = call_at_solution(
                lambda arrays: self.objective.aux(arrays[0], arrays[1:]),
                end.status,
                [end.point.x, *inputs.params],
            )
        if self.settings.hess_inv == "exact":
            free = box.inside(inputs.box, end.point.x, jnp.ones(end.unit.shape, bool))
            curvature = Curvature(self.probe, inputs.params, inputs.box, end.point, end.unit, free)
            inverse, factors = curvature.inverse()
            inverse = jnp.where(jnp.all(factors.pivots > 0), inverse, jnp.nan)
        return aux, inverse

    def result(self, outcome: Outcome, limits: Limits, aux: Any, inverse: Any) -> Result:
        outcome = outcome._replace(nfev=outcome.nfev + np.int32(self.evaluations_afterwards))
        return result_of(self.objective.layout, self.task.loop, outcome, limits, aux, inverse)


def flat_inputs(layout: Layout, loop: Loop, operands: Operands, xp: Any) -> Inputs:
    """A leading axis of starts stays. A fixed variable gets both its bounds from x0."""
    x0 = layout.flatten(operands.variables, xp=xp)
    inputs = engine_inputs(x0, operands.values, loop.method, xp)._replace(params=operands.params)
    if (kept := operands.values.earlier) is not None:
        kept = {key: xp.asarray(array) for key, array in kept.items()}
        like = _blank_state(loop.method, layout.size, layout.dtype)
        inputs = inputs._replace(earlier=checkpoints.restored(kept, like, x0.shape[:-1], xp))
    lower, upper, fixed = (
        side and layout.flatten_bound(side, x0.shape[:-1], xp) for side in operands.limits
    )
    if fixed is not None:
        sides = (-np.inf, np.inf) if lower is None else (lower, upper)
        lower, upper = (xp.where(fixed > 0, x0, side) for side in sides)
    return inputs if lower is None else inputs._replace(box=box.Box(lower, upper))


def result_of(
    layout: Layout, loop: Loop, outcome: Outcome, limits: Limits, aux: Any, inverse: Any
) -> Result:
    """In JAX, or on the host."""
    (x, f, g), history, active = outcome.point, outcome.history, None
    if limits.lower is not None:
        xp = np if isinstance(x, np.ndarray) else jnp
        sides = (layout.flatten_bound(side, x.shape[:-1], xp) for side in limits[:2])
        active = layout.unflatten_mask(box.side(box.Box(*sides), x))
    return Result(
        x=layout.unflatten(x),
        fun=f,
        jac=layout.unflatten(g, gradient=True),
        status=outcome.status,
        nit=outcome.nit,
        nfev=outcome.nfev,
        aux=aux,
        hess_inv=estimated_inverse(loop.method, outcome) if loop.keep_hessian else inverse,
        history=history and history._replace(x=layout.unflatten(history.x)),
        state=outcome.state and checkpoints.stored(outcome.state),
        active_mask=active,
        runaway=layout.unflatten_mask(outcome.runaway),
    )


@lru_cache(64)
def _blank_state(method: Method, n: int, dtype: Any) -> State:
    loop, count = Loop(None, method, Precision(0)), np.int32(0)  # type: ignore[arg-type]
    return jax.eval_shape(
        lambda: resume.blank_earlier(loop, Inputs(jnp.zeros(n, dtype), None, None, count, count))  # type: ignore[arg-type]
    )
