"""Derivatives of a solution, by the implicit function theorem.

At a minimum g(x, p) = 0, so dx = -A⁻¹ (∂g/∂p) dp with the true Hessian A, and
df = (∂f/∂p) dp. Nothing of the iterations is stored.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.scipy.linalg import cho_solve
from jax.scipy.sparse.linalg import cg

from jaxqn.engine.control import varying_like, while_loop
from jaxqn.engine.state import Inputs, Outcome
from jaxqn.methods.algebra import dot, largest, length
from jaxqn.objective import ValueAndGrad
from jaxqn.status import Status

LARGEST_FACTORED = 256
Operator = Callable[[Array], Array]


def differentiable(
    solve: Callable[[Inputs], Outcome], value_and_grad: ValueAndGrad
) -> Callable[[Inputs], Outcome]:
    """`solve`, with derivatives of its x and f with respect to the params."""
    wrapped = jax.custom_jvp(lambda inputs: solve(inputs))

    def jvp(primals: tuple[Inputs], tangents: tuple[Inputs]) -> tuple[Outcome, Outcome]:
        outcome = wrapped(*primals)
        zeros = jax.tree.map(_zero_tangent, outcome)
        if all(isinstance(d, SymbolicZero) for d in tangents[0].params):
            return outcome, zeros
        solved = _is_minimum(outcome.status)
        x = _held_unless(solved, outcome.point.x)
        at_solution = partial(value_and_grad, x)
        params, (df, dg) = _masked_jvp(at_solution, solved, primals[0].params, tangents[0].params)
        _, hessian_times = jax.linearize(lambda x: value_and_grad(x, params)[1], x)
        dx = lax.custom_linear_solve(
            lambda v: jnp.where(solved, hessian_times(v), v),
            jnp.where(solved, -dg, 0),
            _solve_dense if x.size <= LARGEST_FACTORED else _solve_matrix_free,
            symmetric=True,
        )
        point = zeros.point._replace(x=jnp.where(solved, dx, 0), f=jnp.where(solved, df, 0))
        return outcome, zeros._replace(point=point)

    wrapped.defjvp(jvp, symbolic_zeros=True)
    return wrapped


def call_at_solution(fun: Callable[[list[Array]], Any], status: Array, arrays: list[Array]) -> Any:
    """`fun(arrays)`, with the derivative zero if the start failed."""
    wrapped = jax.custom_jvp(lambda solved, arrays: fun(arrays))

    def jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
        solved, arrays = primals
        return wrapped(solved, arrays), _masked_jvp(fun, solved, arrays, tangents[1])[1]

    wrapped.defjvp(jvp, symbolic_zeros=True)
    return wrapped(_is_minimum(status), arrays)


def _is_minimum(status: Array) -> Array:
    return (status == int(Status.CONVERGED)) | (status == int(Status.PRECISION_LIMIT))


def _masked_jvp(
    fun: Callable[[list[Array]], Any], solved: Array, arrays: list[Array], tangents: list[Any]
) -> tuple[list[Array], Any]:
    """The arrays, and the tangent of `fun(arrays)`; zero where not `solved`.

    A failed start may make NaN. Masking the outputs stops it in forward mode, and masking
    the inputs stops it in reverse mode, before it is summed into a shared parameter.
    """
    moving = [i for i, tangent in enumerate(tangents) if not isinstance(tangent, SymbolicZero)]
    arrays = [_held_unless(solved, a) if i in moving else a for i, a in enumerate(arrays)]

    def of_moving(*values: Array) -> Any:
        changed = dict(zip(moving, values, strict=True))
        return fun([changed.get(i, array) for i, array in enumerate(arrays)])

    masked = [_where(solved, tangents[i], 0) for i in moving]
    _, changes = jax.jvp(of_moving, [arrays[i] for i in moving], masked)
    return arrays, jax.tree.map(lambda change: _where(solved, change, 0), changes)


def _held_unless(solved: Array, value: Array) -> Array:
    """`value`, masked in the same way for derivatives of higher order."""
    return _where(solved, value, lax.stop_gradient(value))


def _where(solved: Array, value: Array, otherwise: Array | int) -> Array:
    # Inside shard_map, a value that is the same on all devices must stay so.
    if value.dtype == jax.dtypes.float0 or varying_like(value, solved) is not value:
        return value
    return jnp.where(solved, value, otherwise)


def _zero_tangent(value: Array) -> Any:
    return SymbolicZero(jax.typeof(value).to_tangent_aval())


def _solve_dense(hessian_times: Operator, b: Array) -> Array:
    """Cholesky, or the pseudo-inverse where the Hessian is not safely positive definite."""
    A = jax.vmap(hessian_times)(varying_like(jnp.eye(b.size, dtype=b.dtype), b))
    A = jnp.where(jnp.isfinite(A).all(), (A + A.T) / 2, 0)
    cutoff = float(np.finfo(b.dtype).eps) ** 0.75
    L = jnp.linalg.cholesky(A)
    definite = jnp.all(jnp.diagonal(L) ** 2 > cutoff * jnp.diagonal(A))

    def pseudo_inverse() -> Array:
        values, vectors = jnp.linalg.eigh(A)
        inverse = jnp.where(jnp.abs(values) > cutoff * largest(values), 1 / values, 0)
        return dot(vectors, inverse * dot(b, vectors))

    return _unless(definite, cho_solve((L, True), b), pseudo_inverse)


def _solve_matrix_free(hessian_times: Operator, b: Array) -> Array:
    """Conjugate gradients; where they fail, on the normal equations, for the pseudo-inverse."""
    eps = float(np.finfo(b.dtype).eps)
    iterate = partial(cg, tol=eps**0.75, maxiter=min(10 * b.size, 20_000))
    size = jnp.where(largest(b) > 0, largest(b), 1)  # so that no square under- or overflows
    b = b / size
    v, _ = iterate(hessian_times, b)
    good = (length(hessian_times(v) - b) <= eps**0.25 * length(b)) | ~jnp.isfinite(b).all()

    def least_squares() -> Array:
        v, _ = iterate(lambda v: hessian_times(hessian_times(v)), hessian_times(b))
        return jnp.where(jnp.isfinite(v).all(), v, 0)

    return size * _unless(good, v, least_squares)


def _unless(good: Array, value: Array, fallback: Callable[[], Array]) -> Array:
    # Under vmap a `cond` would always run both branches; a loop runs only if a start needs it.
    return while_loop(lambda c: ~c[0], lambda _: (jnp.bool_(True), fallback()), (good, value))[1]
