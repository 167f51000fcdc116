"""The entry points."""

import dataclasses
from collections.abc import Callable
from typing import Any

from jaxqn.calls.layout import as_start
from jaxqn.calls.options import Options, batch_call, parse, refuse, showing_options
from jaxqn.calls.route import plan_batch, solve_batch, solve_one
from jaxqn.result import Result
from jaxqn.schedules.choice import Plan


@showing_options()
def minimize(fun: Callable[..., Any], x0: Any, args: Any = (), **options: Any) -> Result:
    """Minimise `fun(x, *args)` from `x0`. Works under `jit`, `vmap` and `grad`.

    Args:
        fun: a JAX function that returns a real scalar.
        x0: the start, any pytree. Integers become floats; a list of numbers is one vector.
        args: further arguments of `fun`.
        method: a name, in any letter case, or a `Method`.
        lower, upper: bounds on x: None, a scalar, or a pytree like `x0` or a prefix of one.
        fixed: booleans, given as a bound is. Where True, x stays as it is in `x0`. A leaf
            that a Python `True` fixes is no variable at all, and keeps its dtype.
        gtol: stop when the gradient's norm is at most this. By default the solve stops at
            a point that a fresh look confirms as a minimum; see docs/statuses.md.
        ftol: also stop when an iteration lowers f by at most `ftol * max(|f|, 1)`.
        norm: the order of the gradient's norm, from 1 to inf, or -inf.
        maxiter: the most iterations; by default 200 n, within 2,000 to 100,000.
        maxfev: the most evaluations; by default no limit.
        jac: a function `jac(x, *args)`; True if `fun` returns (value, gradient); or
            "forward" for forward-mode differentiation. By default, reverse mode.
        has_aux: whether the value of `fun` is a pair (value, aux).
        hess_inv0: the first inverse Hessian: "auto", "identity", a scalar, a vector (its
            diagonal) or a matrix.
        hess_inv: True to return the method's last estimate of it, or "exact" for the
            inverse of the true Hessian at the solution.
        history: whether to return the iterates. `maxiter` then defaults to 1,000.
        return_state: whether to return what `warm_start` needs.
        warm_start: an earlier result. If `x0` is its `x` and the objective is unchanged,
            the solve resumes exactly; otherwise it reuses the inverse Hessian.
        schedule: how it runs: "auto", "relay", "serial" or "pool". See `explain`.
        pool_size: the lanes of "pool", or of "relay".
        progress: whether a direct call counts its iterations on the terminal.
        callback: for a direct call, `callback(x)` or `callback(intermediate_result)` after
            each iteration, as in SciPy. If it raises StopIteration, the solve ends.

    Example:
        >>> import jaxqn
        >>> result = jaxqn.minimize(lambda x: (x[0] - 3) ** 2 + (x[1] + 1) ** 2, [0, 0])
        >>> print(result.success, result.x.round(3))
        True [ 3. -1.]
    """
    given = Options.of(options)
    return solve_one(given.call(fun, x0, args), *parse(given), given.progress, given.callback)


@showing_options("callback")
def minimize_batch(
    fun: Callable[..., Any],
    x0s: Any,
    args: Any = (),
    *,
    args_axes: Any = None,
    shared_start: bool = False,
    workers: int | None = None,
    mesh: Any = None,
    **options: Any,
) -> Result:
    """Minimise `fun(x, *args)` from every start along the leading axis of `x0s`.

    Args:
        fun: as in `minimize`.
        x0s: the starts. If they are sharded over devices, they are solved where they lie.
        args: further arguments of `fun`.
        args_axes: for each argument, its axis of starts, or None if all starts share it,
            like `in_axes` of `jax.vmap`. By default all are shared.
        shared_start: whether `x0s` is one start, for each set of the arguments.
        workers: the threads of a direct call; by default one for each core.
        mesh: a `jax.sharding.Mesh` to spread the starts over, however many there are.
        **options: those of `minimize`, except `callback`. The bounds broadcast against `x0s`,
            so each start may have its own.

    Example:
        >>> import jax.numpy as jnp, jaxqn
        >>> starts = jnp.array([[-2.0], [0.5]])
        >>> print(jaxqn.minimize_batch(lambda x: (x**2 - 1) ** 2, starts).x.round(3).ravel())
        [-1.  1.]
    """
    call, given = batch_call(fun, x0s, args, args_axes, workers, options, shared_start)
    return solve_batch(call, *parse(given), mesh, workers, given.progress)


def explain(
    fun: Callable[..., Any],
    x0s: Any,
    args: Any = (),
    *,
    args_axes: Any = None,
    platform: str | None = None,
    **options: Any,
) -> Plan:
    """The schedule that `minimize_batch` would choose for this call, and why. Nothing compiles.

    The result prints as a sentence, and has the fields `schedule`, `lanes`, `one_kernel` and
    `reason`. `platform` is "cpu" or "gpu"; by default, JAX's default. Under `jit` it
    tells of a call under `jit`.

    Example:
        >>> import jax.numpy as jnp, jaxqn
        >>> print(jaxqn.explain(lambda x: jnp.sum(x**2), jnp.ones((100, 3)), platform="cpu"))
        a relay of up to 512 lanes: only the objective needs compiling
    """
    mesh, workers = options.pop("mesh", None), options.pop("workers", None)
    shared_start = options.pop("shared_start", False)
    call, given = batch_call(fun, x0s, args, args_axes, workers, options, shared_start)
    return plan_batch(call, *parse(given), mesh, platform)


class Solver:
    """The iterations of `minimize`, one at a time, for a loop of your own.

    It takes the options of `minimize` except the limits, `history` and `warm_start`. Both
    methods return a `Result`, whose status is RUNNING until the solve ends, and both work
    under `jit`, `vmap` and `scan`.

    Example:
        >>> import jaxqn
        >>> solver = jaxqn.Solver(lambda x: (x - 3) ** 4 + x**2)
        >>> result = solver.init(0.0)
        >>> while result.status == jaxqn.Status.RUNNING:
        ...     result = solver.step(result)
        >>> print(f"{result.x:.3f}")
        2.000
    """

    def __init__(self, fun: Callable[..., Any], args: Any = (), **options: Any) -> None:
        loops_own = "maxiter", "maxfev", "history", "warm_start", "progress", "callback"
        refuse(options, "Solver", *loops_own)
        given = Options.of({**options, "return_state": True})
        settings, self._values = parse(given)
        self._settings = dataclasses.replace(settings, stepping=True)
        self._call = given.call(fun, None, args)

    def init(self, x0: Any) -> Result:
        """Evaluate the start."""
        return self._run(x0, 0, None)

    def step(self, result: Result) -> Result:
        """Take one iteration. A solve that has ended stays as it is."""
        if getattr(result, "state", None) is None:
            raise ValueError("step needs the result of this solver's init or step")
        return self._run(result.x, 1, result.state)

    def _run(self, x0: Any, maxiter: int, earlier: Any) -> Result:
        values = self._values._replace(maxiter=maxiter, earlier=earlier)
        return solve_one(self._call._replace(x0=as_start(x0)), self._settings, values)
