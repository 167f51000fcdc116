"""The compiled programs of one kind of call: one start, a batch, or a span of a batch."""

import dataclasses
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxqn.call import Skeleton
from jaxqn.engine.batch import Task
from jaxqn.engine.control import varying_like
from jaxqn.engine.loop import Loop
from jaxqn.engine.state import Inputs, Outcome
from jaxqn.engine.stopping import Stopping, code
from jaxqn.engine.vmapped import solver
from jaxqn.implicit import call_at_solution, differentiable
from jaxqn.layout import Layout
from jaxqn.memory import require_matrix_memory, require_memory
from jaxqn.methods.broyden import WithHessian
from jaxqn.methods.dense import DenseUpdate
from jaxqn.methods.named import Method, get, update_of
from jaxqn.objective import Objective, without_closure
from jaxqn.options import NO_LIMIT, Settings, Values, default_maxiter
from jaxqn.result import InverseHessian, Result
from jaxqn.status import Status


class Operands(NamedTuple):
    """All the arrays of a call."""

    variables: list[Any]
    data: list[Any]
    values: Values


class Program:
    """Results hold plain lists where the user's hold the structure of x0, because that
    structure may have leaves that cannot pass through `jit`."""

    def __init__(
        self, skeleton: Skeleton, settings: Settings, is_batched: tuple[bool, ...]
    ) -> None:
        self.skeleton, self.settings = skeleton, settings
        values = Values(None, None, None, None, 0)
        self.axes: Any = Operands(0, [0 if b else None for b in is_batched], values)  # type: ignore[arg-type]
        self.one = jax.jit(self._one)
        self.many = jax.jit(jax.vmap(self._one, (self.axes,)))
        self.needs_concrete_scalars = False
        self.variants: dict[Any, Any] = {}
        """The programs of direct and sharded calls, which live as long as this one."""

    def axes_of(self, operands: Operands) -> Any:
        """The batch axis, 0 or None, of every array."""
        return jax.tree.broadcast(self.axes, operands, is_leaf=lambda axis: axis is None)

    def _one(self, operands: Operands) -> Result:
        objective, task, inputs = self.prepare(operands)
        solve = differentiable(solver(task, self.settings.schedule), task.loop.value_and_grad)
        result = self.present(objective.layout, task, solve(inputs))
        return dataclasses.replace(result, aux=self.aux(result.x, result.status, operands.data))

    def aux(self, variables: list[Array], status: Array, data: list[Any]) -> Any:
        """Evaluated once more at the solution, which makes it differentiable too."""
        if not self.settings.has_aux:
            return None
        objective = Objective(self.skeleton, Layout.of(variables), True)
        aux, arrays = without_closure(objective.aux, varying_like(variables + data, status))
        return call_at_solution(aux, status, arrays)

    def prepare(self, operands: Operands) -> tuple[Objective, Task, Inputs]:
        """Trace the objective, and put one start into the engine's terms."""
        settings, values = self.settings, operands.values
        layout = Layout.of(operands.variables)
        if layout.size == 0:
            raise ValueError("x0 is empty: it must hold at least one number")
        self.check_memory(layout, 1)
        objective = Objective(self.skeleton, layout, settings.has_aux)
        x0 = varying_like(layout.flatten(operands.variables), operands)
        value_and_grad, params, eps = objective.trace(x0, varying_like(operands.data, x0))
        if (wider := varying_like(x0, params)) is not x0:  # the closure varies over a mesh
            x0 = wider
            value_and_grad, params, eps = objective.trace(x0, varying_like(operands.data, x0))
        stopping = Stopping(eps, settings.norm)
        method = self.method(layout.size)
        loop = Loop(value_and_grad, method, stopping, settings.hess_inv, settings.return_state)
        if values.earlier is not None:
            _check_earlier(loop, x0, values.earlier)
        inputs = engine_inputs(x0, params, values)
        return objective, Task(loop, settings.history_rows, not settings.stepping), inputs

    def method(self, n: int) -> Method:
        method, first = get(self.settings.method, n), self.settings.first_hessian
        return dataclasses.replace(method, hess_inv0=first) if first else method

    def present(self, layout: Layout, task: Task, outcome: Outcome) -> Result:
        x, f, g = outcome.point
        status, history = outcome.status, outcome.history
        if self.settings.stepping:
            status = jnp.where(status == code(Status.MAX_ITERATIONS), code(Status.RUNNING), status)
        return Result(
            x=layout.unflatten(x),
            fun=f,
            jac=layout.unflatten(g, gradient=True),
            status=status,
            nit=outcome.nit,
            nfev=outcome.nfev,
            hess_inv=inverse_hessian(task.loop.method, outcome) if task.loop.keep_hessian else None,
            history=history and history._replace(x=layout.unflatten(history.x)),
            state=outcome.state,
        )

    def check_memory(self, layout: Layout, starts: int) -> None:
        settings = self.settings
        kept = starts * (settings.hess_inv + settings.return_state)
        require_matrix_memory(self.method(layout.size), layout, 1 + kept)
        history = starts * settings.history_rows * (layout.size + 3) * layout.dtype.itemsize
        require_memory(history, "the history", "lower maxiter")


def engine_inputs(x0: Array, params: list[Any], values: Values) -> Inputs:
    def limit(value: Any, default: Any) -> Array:
        return jnp.asarray(default if value is None else value).astype(jnp.int32)

    return Inputs(
        x0=x0,
        params=params,
        gtol=None if values.gtol is None else jnp.asarray(values.gtol).astype(x0.dtype),
        maxiter=limit(values.maxiter, default_maxiter(x0.size)),
        maxfev=limit(values.maxfev, NO_LIMIT),
        hess_inv0=_first_hessian(values.hess_inv0, x0),
        earlier=values.earlier,
    )


def inverse_hessian(method: Method, outcome: Outcome) -> Array | InverseHessian:
    update = update_of(method)
    if isinstance(update, WithHessian):
        return outcome.hessian[0]
    if isinstance(update, DenseUpdate):
        return outcome.hessian
    return InverseHessian(outcome.hessian, outcome.point.x, update)


def _first_hessian(H0: Any, x0: Array) -> Array | None:
    if H0 is None:
        return None
    H0 = jnp.asarray(H0).astype(x0.dtype)
    if H0.shape not in ((), (x0.size, x0.size)):
        raise ValueError(f"hess_inv0 must be a scalar or {x0.size} x {x0.size}, got {H0.shape}")
    return (H0 + H0.T) / 2


def _check_earlier(loop: Loop, x0: Array, earlier: Any) -> None:
    describe = partial(jax.tree.map, lambda leaf: (leaf.shape, str(leaf.dtype)))
    expected = jax.eval_shape(loop.load, x0)._replace(sound_hessian=None)
    if describe(expected) != describe(earlier):
        raise ValueError(
            "warm_start does not fit this solve: it must come from the same method, "
            "with x0 of the same size and dtype"
        )
