"""The inverse Hessian that a result holds: the method's estimate, or the true one."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqn.calls.objective import Objective
from jaxqn.engine import box
from jaxqn.engine.carry import Inputs, Outcome
from jaxqn.engine.control import take_row, varying_like
from jaxqn.engine.loop import Loop
from jaxqn.methods.algebra import where
from jaxqn.methods.broyden import WithHessian
from jaxqn.methods.named import Method, is_dense, update_of
from jaxqn.methods.parts import Point
from jaxqn.result import InverseHessian


def estimated(method: Method, outcome: Outcome) -> Array | InverseHessian:
    (state, unit), update = outcome.hessian, update_of(method)
    if not is_dense(method):
        return InverseHessian(state, outcome.point.x, update, unit)
    H = state[0] if isinstance(update, WithHessian) else state
    return unit[..., :, None] * unit[..., None, :] * H


def exact_cost(objective: Objective) -> int:
    """The evaluations that `exact` makes: one if JAX can differentiate the gradient."""

    def times(x: Array, params: list[Array]) -> Any:
        return jax.jvp(lambda x: objective.value_and_grad(x, params)[1], (x,), (x,))

    try:
        jax.eval_shape(times, objective.types[-1], list(objective.types[:-1]))
    except (TypeError, ValueError, NotImplementedError):
        return 2 * objective.layout.size
    return 1


def exact(loop: Loop, inputs: Inputs, end: Point, unit: Array, by_differences: bool) -> Array:
    """The inverse Hessian of the variables that are on no bound, with zeros for the others.

    It is worked out in the solve's units, so that no entry leaves the dtype's range.
    """
    (x, f, _), eps = end, loop.precision.eps
    index = lax.iota(jnp.int32, x.size)
    free = jnp.ones(x.size, bool) if inputs.box is None else box.side(inputs.box, x) == 0

    def by_tangent(i: Array) -> Array:
        return unit * times(where(index == i, unit, 0))

    def by_difference(i: Array) -> Array:
        # The step balances rounding against the third derivative, as far as units tell them.
        reach = jnp.maximum(
            jnp.minimum(unit * lax.sqrt(lax.abs(f)), lax.abs(x)), eps**0.25 * lax.abs(x)
        )
        step = eps ** (1 / 3) * where(
            reach > 0, reach, unit * where(f == 0, 1, lax.sqrt(lax.abs(f)))
        )
        step = where(index == i, jnp.maximum(step, 4 * eps * lax.abs(x)), 0)
        ends = lax.map(
            lambda s: loop.at(box.project(inputs.box, x + s), inputs), jnp.stack([step, -step])
        )
        return unit * (ends.g[0] - ends.g[1]) * take_row(unit / (ends.x[0] - ends.x[1]), i)

    if not by_differences:
        _, times = jax.linearize(lambda x: loop.at(x, inputs).g, x)
    A = lax.map(by_difference if by_differences else by_tangent, varying_like(index, x))
    both = free[:, None] & free[None, :]
    A = where(both, (A + A.T) / 2, jnp.eye(x.size, dtype=x.dtype))
    inverse, least_pivot = _invert(A)
    inverse = where(both, unit[:, None] * unit[None, :] * inverse, 0)
    return where(least_pivot > (eps ** (2 / 3) if by_differences else 8 * eps), inverse, jnp.nan)


def _invert(A: Array) -> tuple[Array, Array]:
    """Gauss-Jordan sweeps, which unlike LAPACK's call fit in a kernel.

    Also returns the least pivot over its diagonal entry, which is positive only if A is
    positive definite.
    """
    index = lax.iota(jnp.int32, len(A))
    scale = lax.rsqrt(lax.map(lambda i: take_row(take_row(A, i), i), index))
    scales = scale[:, None] * scale[None, :]

    def sweep(carry: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], None]:
        A, least = carry
        row, here = take_row(A, k), index == k
        pivot, row = take_row(row, k), where(here, -1, row)
        A = where(here[:, None] | here[None, :], 0, A) - row[:, None] * row[None, :] / pivot
        return (A, jnp.minimum(least, pivot)), None

    start = A * scales, varying_like(jnp.ones((), A.dtype), A)
    (A, least), _ = lax.scan(sweep, start, index)
    return -A * scales, least
