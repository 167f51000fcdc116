"""One objective under one set of options: from its operands to the engine, and back."""

import math
from functools import cached_property, lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqn import checkpoints
from jaxqn.calls import hessian
from jaxqn.calls.cache import Shelf
from jaxqn.calls.implicit import call_at_solution, differentiable
from jaxqn.calls.layout import Layout
from jaxqn.calls.objective import Objective
from jaxqn.calls.options import Settings, Values, engine_inputs, loop_of
from jaxqn.engine import box, resume
from jaxqn.engine.carry import Inputs, Outcome, State
from jaxqn.engine.control import varying_like
from jaxqn.engine.loop import Loop
from jaxqn.engine.precision import Precision
from jaxqn.methods.algebra import where
from jaxqn.methods.named import Method
from jaxqn.methods.parts import Point
from jaxqn.result import Result
from jaxqn.schedules.batch import Batch, Task
from jaxqn.schedules.choice import Profile, profile_of, state_elements
from jaxqn.schedules.devices import Placement, run_sharded
from jaxqn.schedules.vmapped import solver
from jaxqn.status import Status


class Operands(NamedTuple):
    """All the arrays of a call."""

    variables: list[Any]
    params: list[Any]
    bounds: tuple[list[Any], list[Any]] | None
    values: Values


class Program:
    """Results hold plain lists where the user's hold the structure of x0, because that
    structure may have leaves that cannot pass through `jit`.

    `own` says of each leaf of the operands whether it has one row for each start.
    """

    def __init__(self, objective: Objective, settings: Settings) -> None:
        self.objective, self.settings = objective, settings
        value_and_grad = jax.jit(objective.value_and_grad, inline=True)  # traced once
        loop = loop_of(settings, objective.layout.size, objective.eps, value_and_grad)
        self.task = Task(loop, verify=not settings.stepping)
        self.one = jax.jit(self._one)
        self.many = jax.jit(self._many, static_argnums=(1, 2))
        self.variants = Shelf()
        """What else is compiled or worked out for it."""

    # Under JAX's transformations, and on accelerators

    def _one(self, operands: Operands, vmaps: int = 0) -> Result:
        inputs = self.inputs(operands)
        solve = solver(self.task, self.settings.schedule, vmaps, self.objective.is_debugged)
        # Under jit, the rule of the derivative need not trace the solve again.
        outcome = differentiable(jax.jit(solve), self.task.loop)(inputs)
        if self.settings.stepping:
            paused = outcome.status == int(Status.MAX_ITERATIONS)
            outcome = outcome._replace(status=where(paused, Status.RUNNING, outcome.status))
        extras = self.afterwards(inputs, outcome.point, outcome.status, outcome.unit)
        return self.result(outcome, inputs.box, *extras)

    def _many(
        self, operands: Operands, own: tuple[bool, ...], placement: Placement | None
    ) -> Result:
        axes = jax.tree.unflatten(jax.tree.structure(operands), [0 if k else None for k in own])
        solve = jax.vmap(partial(self._one, vmaps=1), (axes,))
        return run_sharded(solve, operands, axes, placement) if placement else solve(operands)

    # From the operands to the engine

    def batch(self, operands: Operands, own: tuple[bool, ...]) -> Batch:
        return Batch(operands, tuple(zip(own)), (len(operands.variables[0]),), self.inputs)

    def profile(self, operands: Operands, own: tuple[bool, ...]) -> Profile:
        def make() -> Profile:
            found = []
            jax.eval_shape(
                lambda o: found.append(profile_of(self.task.loop, self.batch(o, own))), operands
            )
            return found[0]

        leaves, structure = jax.tree.flatten(operands)
        shapes = tuple(np.shape(leaf)[is_own:] for leaf, is_own in zip(leaves, own, strict=True))
        return self.variants.get_or_make((structure, own, shapes), make)

    def inputs(self, operands: Operands) -> Inputs:
        """Those of one start."""
        inputs = flat_inputs(self.objective.layout, self.task.loop, operands, jnp)
        # Inside shard_map, the objective was traced for arguments that vary alike.
        x0, count = varying_like(inputs.x0, operands), self.objective.constant_count
        params = [jnp.asarray(array) for array in operands.params]
        params[count:] = varying_like(params[count:], x0)
        return self._sparing(inputs._replace(x0=x0, params=params), jnp)

    def host_inputs(self, operands: Operands) -> Inputs:
        """Those of all starts, in NumPy, which needs nothing compiled."""
        return self._sparing(flat_inputs(self.objective.layout, self.task.loop, operands, np), np)

    def _sparing(self, inputs: Inputs, xp: Any) -> Inputs:
        if not self.evaluations_afterwards:
            return inputs
        return inputs._replace(maxfev=xp.maximum(inputs.maxfev - self.evaluations_afterwards, 1))

    # And back

    @cached_property
    def evaluations_afterwards(self) -> int:
        exact = self.settings.hess_inv == "exact"
        return self.settings.has_aux + (hessian.exact_cost(self.objective) if exact else 0)

    def afterwards(self, inputs: Inputs, end: Point, status: Array, unit: Array) -> tuple[Any, Any]:
        """What needs the objective once more: aux, and the exact inverse Hessian."""
        aux = inverse = None
        if self.settings.has_aux:
            aux = call_at_solution(
                lambda arrays: self.objective.aux(arrays[0], arrays[1:]),
                status,
                [end.x, *inputs.params],
            )
        if self.settings.hess_inv == "exact":
            by_differences = self.evaluations_afterwards > 1 + self.settings.has_aux
            inverse = hessian.exact(self.task.loop, inputs, end, unit, by_differences)
        return aux, inverse

    def result(self, outcome: Outcome, bounds: box.Box | None, aux: Any, inverse: Any) -> Result:
        outcome = outcome._replace(nfev=outcome.nfev + np.int32(self.evaluations_afterwards))
        return result_of(self.objective.layout, self.task.loop, outcome, bounds, aux, inverse)

    @property
    def outcome_bytes(self) -> int:
        layout, loop = self.objective.layout, self.task.loop
        whole = (loop.keep_hessian + loop.keep_state) * state_elements(loop, layout.size)
        return (whole + (3 + loop.history_rows) * (layout.size + 3)) * layout.dtype.itemsize

    @property
    def afterwards_bytes(self) -> int:
        layout, exact = self.objective.layout, self.settings.hess_inv == "exact"
        aux = sum(math.prod(a.shape) * a.dtype.itemsize for a in self.objective.aux_types)
        return 1 + aux + exact * layout.size**2 * layout.dtype.itemsize


def flat_inputs(layout: Layout, loop: Loop, operands: Operands, xp: Any) -> Inputs:
    """Without the params. A leading axis of starts stays."""
    x0 = layout.flatten(operands.variables, xp=xp)
    inputs = engine_inputs(x0, operands.values, loop.method, xp)
    if (kept := operands.values.earlier) is not None:
        kept = {key: xp.asarray(array) for key, array in kept.items()}
        like = _blank_state(loop.method, layout.size, layout.dtype)
        inputs = inputs._replace(earlier=checkpoints.restored(kept, like, x0.shape[:-1], xp))
    if operands.bounds is None:
        return inputs
    sides = (layout.flatten_bound(side, x0.shape[:-1], xp) for side in operands.bounds)
    return inputs._replace(box=box.Box(*sides))


def result_of(
    layout: Layout, loop: Loop, outcome: Outcome, bounds: box.Box | None, aux: Any, inverse: Any
) -> Result:
    """In JAX, or on the host."""
    (x, f, g), history = outcome.point, outcome.history
    return Result(
        x=layout.unflatten(x),
        fun=f,
        jac=layout.unflatten(g, gradient=True),
        status=outcome.status,
        nit=outcome.nit,
        nfev=outcome.nfev,
        aux=aux,
        hess_inv=hessian.estimated(loop.method, outcome) if loop.keep_hessian else inverse,
        history=history and history._replace(x=layout.unflatten(history.x)),
        state=outcome.state and checkpoints.stored(outcome.state),
        active_mask=bounds and layout.unflatten_mask(box.side(bounds, x)),
        runaway=layout.unflatten_mask(outcome.runaway),
    )


@lru_cache(64)
def _blank_state(method: Method, n: int, dtype: Any) -> State:
    loop, count = Loop(None, method, Precision(0)), np.int32(0)  # type: ignore[arg-type]
    return jax.eval_shape(
        lambda: resume.blank_earlier(loop, Inputs(jnp.zeros(n, dtype), None, None, count, count))  # type: ignore[arg-type]
    )
