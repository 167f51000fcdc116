"""Derivatives of a solution, by the implicit function theorem.

At a minimum g(x, p) = 0, so dx = -A⁻¹ (∂g/∂p) dp with the true Hessian A, and
df = (∂f/∂p) dp. A variable on a bound moves with the bound instead. Nothing of the
iterations is stored.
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

from jaxqn.engine import box
from jaxqn.engine.carry import Inputs, Outcome
from jaxqn.engine.control import instead_if, varying_like
from jaxqn.engine.loop import Loop
from jaxqn.methods.algebra import dot, largest, length
from jaxqn.methods.parts import Point
from jaxqn.status import Status

LARGEST_FACTORED = 256
Operator = Callable[[Array], Array]


def differentiable(solve: Callable[[Inputs], Outcome], loop: Loop) -> Callable[[Inputs], Outcome]:
    """`solve`, with derivatives of its x and f with respect to the params and the bounds."""
    wrapped = jax.custom_jvp(lambda inputs: solve(inputs))

    def jvp(primals: tuple[Inputs], tangents: tuple[Inputs]) -> tuple[Outcome, Outcome]:
        (inputs,), (changes,) = primals, tangents
        outcome = wrapped(inputs)
        zeros = jax.tree.map(_zero_tangent, outcome)
        if all(isinstance(d, SymbolicZero) for d in (*changes.params, *(changes.box or ()))):
            return outcome, zeros
        solved, unit = _is_minimum(outcome.status), outcome.unit
        x, free, carried = _held_unless(solved, outcome.point.x), solved, None
        if inputs.box is not None:
            x, free, carried = _on_bounds(
                inputs.box, changes.box, outcome.point._replace(x=x), solved
            )

        def at(arrays: list[Array]) -> tuple[Array, Array]:
            return loop.value_and_grad(arrays[0], arrays[1:])

        moves = [_zero_tangent(x) if carried is None else carried, *changes.params]
        (_, *params), (df, dg) = _masked_jvp(at, solved, [x, *inputs.params], moves)
        _, hessian_times = jax.linearize(lambda x: at([x, *params])[1], x)

        def times(v: Array) -> Array:
            return jnp.where(free, unit * hessian_times(jnp.where(free, unit * v, 0)), v)

        solve_linear = _solve_dense if x.size <= LARGEST_FACTORED else _solve_matrix_free
        dx = lax.custom_linear_solve(
            times, jnp.where(free, -unit * dg, 0), solve_linear, symmetric=True
        )
        dx = jnp.where(free, unit * dx, 0 if carried is None else carried)
        return outcome, zeros._replace(point=zeros.point._replace(x=dx, f=jnp.where(solved, df, 0)))

    wrapped.defjvp(jvp, symbolic_zeros=True)
    return wrapped


def _on_bounds(
    bounds: box.Box, changes: Any, point: Point, solved: Array
) -> tuple[Array, Array, Any]:
    """Where to differentiate, which variables are free, and how far the bounds carry the rest."""
    x, g = point.x, point.g
    on_upper = (x >= bounds.upper) & ((x > bounds.lower) | (g < 0))
    on_lower = (x <= bounds.lower) & ~on_upper
    moves = [
        jnp.where(solved & on_it, change, 0)
        for on_it, change in zip((on_lower, on_upper), changes, strict=True)
        if not isinstance(change, SymbolicZero)
    ]
    # An infinite gradient on a bound would turn the zeros that it meets into NaN.
    limits = jnp.finfo(x.dtype)
    hair = lax.stop_gradient(float(limits.eps) * jnp.abs(x) + float(limits.tiny) ** 0.5)
    x = jnp.where(jnp.isinf(g), box.project(bounds, x + jnp.where(on_upper, -hair, hair)), x)
    return x, solved & ~on_lower & ~on_upper, sum(moves[1:], moves[0]) if moves else None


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

    def pseudo_inverse(A: Array) -> Array:
        values, vectors = jnp.linalg.eigh(A)
        inverse = jnp.where(jnp.abs(values) > cutoff * largest(values), 1 / values, 0)
        return dot(vectors, inverse * dot(b, vectors))

    return instead_if(~definite, pseudo_inverse, A, cho_solve((L, True), b))


def _solve_matrix_free(hessian_times: Operator, b: Array) -> Array:
    """Conjugate gradients; where they fail, on the normal equations, for the pseudo-inverse."""
    eps = float(np.finfo(b.dtype).eps)
    iterate = partial(cg, tol=eps**0.75, maxiter=min(10 * b.size, 20_000))
    size = jnp.where(largest(b) > 0, largest(b), 1)  # so that no square under- or overflows
    b = b / size
    v, _ = iterate(hessian_times, b)
    good = (length(hessian_times(v) - b) <= eps**0.25 * length(b)) | ~jnp.isfinite(b).all()

    def least_squares(b: Array) -> Array:
        v, _ = iterate(lambda v: hessian_times(hessian_times(v)), hessian_times(b))
        return jnp.where(jnp.isfinite(v).all(), v, 0)

    return size * instead_if(~good, least_squares, b, v)
