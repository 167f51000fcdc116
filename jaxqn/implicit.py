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
        params, d_params = primals[0].params, tangents[0].params
        moving = [i for i, d in enumerate(d_params) if not isinstance(d, SymbolicZero)]
        if not moving:
            return outcome, zeros

        # Masking the inputs as well as the outputs keeps a failed start's NaN out of
        # derivatives of every order and in both modes.
        solved = is_minimum(outcome.status)
        x, params = held_unless(solved, (outcome.point.x, params))

        def at_solution(*values: Array) -> tuple[Array, Array]:
            changed = dict(zip(moving, values, strict=True))
            return value_and_grad(x, [changed.get(i, p) for i, p in enumerate(params)])

        masked = [jnp.where(solved, d_params[i], 0) for i in moving]
        _, (df, dg) = jax.jvp(at_solution, [params[i] for i in moving], masked)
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


def is_minimum(status: Array) -> Array:
    return (status == int(Status.CONVERGED)) | (status == int(Status.PRECISION_LIMIT))


def held_unless(condition: Array, tree: Any) -> Any:
    """`tree`, with its derivatives cut off where `condition` is false."""
    return jax.tree.map(lambda leaf: _held_unless(condition, leaf), tree)


@jax.custom_jvp
def _held_unless(condition: Array, value: Array) -> Array:
    # A plain `where` would give every start its own copy of shared data.
    return value


@partial(_held_unless.defjvp, symbolic_zeros=True)
def _held_unless_jvp(primals: tuple[Array, Array], tangents: tuple[Any, Any]) -> tuple[Array, Any]:
    tangent = tangents[1]
    masked = tangent if isinstance(tangent, SymbolicZero) else jnp.where(primals[0], tangent, 0)
    return _held_unless(*primals), masked


def _zero_tangent(value: Array) -> Any:
    return SymbolicZero(jax.typeof(value).to_tangent_aval())


def _solve_dense(hessian_times: Operator, b: Array) -> Array:
    """Cholesky, or the pseudo-inverse where the Hessian is not safely positive definite."""
    A = jax.vmap(hessian_times)(varying_like(jnp.eye(b.size, dtype=b.dtype), b))
    A = jnp.where(jnp.isfinite(A).all(), (A + A.T) / 2, 0)
    cutoff = float(np.finfo(b.dtype).eps) ** 0.75
    L = jnp.linalg.cholesky(A)
    definite = jnp.all(jnp.diagonal(L) ** 2 > cutoff * jnp.diagonal(A))

    def pseudo_inverse(_: Any) -> tuple[Array, Array]:
        values, vectors = jnp.linalg.eigh(A)
        inverse = jnp.where(jnp.abs(values) > cutoff * largest(values), 1 / values, 0)
        return jnp.bool_(True), dot(vectors, inverse * dot(b, vectors))

    # Under vmap a `cond` would always run both branches; a loop runs only if a start needs it.
    return while_loop(lambda c: ~c[0], pseudo_inverse, (definite, cho_solve((L, True), b)))[1]


def _solve_matrix_free(hessian_times: Operator, b: Array) -> Array:
    """Conjugate gradients, which in a singular system find the solution of least norm."""
    eps = float(np.finfo(b.dtype).eps)
    size = jnp.where(largest(b) > 0, largest(b), 1)  # so that no square under- or overflows
    v, _ = cg(hessian_times, b / size, tol=eps**0.75, maxiter=min(10 * b.size, 20_000))
    solved = length(hessian_times(v) - b / size) <= eps**0.25 * length(b / size)
    return jnp.where(solved | ~jnp.isfinite(b).all(), size * v, 0)
