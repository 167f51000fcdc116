"""jaxqn's methods as a `method=` of `scipy.optimize.minimize`.

The loop is driven from Python, one evaluation at a time. So the objective may be plain
NumPy, and its exceptions and the callback's reach the caller as they do in SciPy.
"""

import dataclasses
import inspect
import warnings
from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqn.calls import hessian
from jaxqn.calls.arguments import make_call, split
from jaxqn.calls.bounds import read_bounds
from jaxqn.calls.layout import Layout
from jaxqn.calls.memory import require_matrix_memory
from jaxqn.calls.options import engine_inputs, parse
from jaxqn.engine import stepwise
from jaxqn.engine.box import Box
from jaxqn.engine.loop import Loop
from jaxqn.engine.precision import Precision
from jaxqn.engine.state import Inputs, Outcome, State
from jaxqn.methods import Point, Wolfe
from jaxqn.methods.named import Method, get
from jaxqn.result import InverseHessian
from jaxqn.status import Status

Evaluate = Callable[[np.ndarray], tuple[Any, Any]]

_EPS = float(np.finfo(np.float64).eps)
_SCIPY_STATUS = {Status.MAX_EVALUATIONS: 1, Status.STALLED: 2, Status.UNBOUNDED: 2}
_STOPPED_BY_CALLBACK = 99


def scipy_method(method: str | Method = "auto") -> Callable[..., Any]:
    """A solver to pass as `method=` to `scipy.optimize.minimize` or inside `basinhopping`.

    It works in float64. Without `jac`, the gradient comes from JAX if JAX can trace the
    objective, and from central differences if not. The options are `gtol` (or `tol`),
    `norm`, `maxiter`, `maxfun`, `hess_inv0`, `c1`, `c2`, `disp` and `return_all`.
    """
    get(method, 1)
    autodiff = lru_cache(maxsize=8)(_autodiff)  # basinhopping calls many times

    def solve(
        fun: Callable[..., Any],
        x0: Any,
        args: tuple[Any, ...] = (),
        *,
        jac: Any = None,
        callback: Any = None,
        **options: Any,
    ) -> Any:
        _refuse_unsupported(options)
        x0 = np.atleast_1d(np.asarray(x0, dtype=np.float64))
        show, keep_all = options.pop("disp", False), options.pop("return_all", False)
        iterates = [x0.copy()]

        def on_iterate(x: np.ndarray, f: float) -> None:
            if keep_all:
                iterates.append(x.copy())
            _call_back(callback, x, f)

        with jax.enable_x64(True):
            loop, inputs = _configure(get(method, x0.size), x0, options)
            evaluate, calls = _evaluator(fun, jac, args, x0, autodiff)
            result = _as_scipy_result(loop, *_drive(loop, inputs, evaluate, on_iterate), calls)
        if keep_all:
            result["allvecs"] = iterates
        if show:
            print(f"{result.message}\nf = {result.fun:g}, nit = {result.nit}, nfev = {result.nfev}")
        return result

    return solve


def _refuse_unsupported(options: dict[str, Any]) -> None:
    bounds, constraints = options.pop("bounds", None), options.pop("constraints", None)
    if bounds is not None:
        raise ValueError("jaxqn does not support bounds: drop them, or use method='L-BFGS-B'")
    if constraints:
        raise ValueError("jaxqn does not support constraints: drop them, or use method='SLSQP'")
    for name in ("hess", "hessp"):
        if options.pop(name, None) is not None:
            warnings.warn(f"jaxqn does not use {name}", RuntimeWarning, stacklevel=4)


def _configure(method: Method, x0: np.ndarray, options: dict[str, Any]) -> tuple[Loop, Inputs]:
    from scipy.optimize import OptimizeWarning

    tol, maxfun = options.pop("tol", None), options.pop("maxfun", None)
    names = ("gtol", "norm", "maxiter", "maxfev", "hess_inv0")
    given = {name: options.pop(name) for name in names if name in options}
    settings, values = parse(**{"gtol": tol, "maxfev": maxfun, **given})
    if isinstance(method.line_search, Wolfe):
        constants = {name: options.pop(name) for name in ("c1", "c2") if name in options}
        search = dataclasses.replace(method.line_search, **constants)
        method = dataclasses.replace(method, line_search=search)
    method = dataclasses.replace(method, hess_inv0=settings.first_hessian or method.hess_inv0)
    if options:
        warnings.warn(
            f"Unknown solver options: {', '.join(options)}", OptimizeWarning, stacklevel=4
        )
    require_matrix_memory(method, Layout.of([x0]), 2)
    loop = Loop(_evaluated_by_caller, method, Stopping(_EPS, settings.norm), keep_hessian=True)
    return loop, engine_inputs(jnp.asarray(x0), [], values)


def _evaluated_by_caller(x: Array, params: Any) -> tuple[Array, Array]:
    raise AssertionError("the SciPy adapter evaluates the objective outside the loop")


@partial(jax.jit, static_argnums=0)
def _advance(loop: Loop, state: State, trial: Point, inputs: Inputs) -> tuple[State, Array, Array]:
    state = loop.advance(state, trial, inputs)
    return state, loop.trial_x(state), loop.is_active(state, inputs)


def _drive(
    loop: Loop, inputs: Inputs, evaluate: Evaluate, on_iterate: Callable[[np.ndarray, float], None]
) -> tuple[Outcome, bool]:
    """The outcome, and whether the callback cut the solve short."""
    state, x, active, nit = loop.load(inputs.x0), inputs.x0, True, 0
    while active:
        f, g = (np.asarray(part, dtype=np.float64) for part in evaluate(np.array(x)))
        if f.size != 1 or g.size != x.size:
            raise ValueError(
                f"fun must return a scalar and jac {x.size} numbers, got {f.shape}, {g.shape}"
            )
        trial: Any = Point(x, f.reshape(()), g.ravel())  # type: ignore[arg-type]
        state, x, active = _advance(loop, state, trial, inputs)
        if int(state.nit) > nit:
            nit += 1
            try:
                on_iterate(np.array(state.point.x), float(state.point.f))
            except StopIteration:
                return loop.outcome(state, inputs), True
    return loop.outcome(state, inputs), False


def _evaluator(
    fun: Callable[..., Any], jac: Any, args: tuple[Any, ...], x0: np.ndarray, autodiff: Any
) -> tuple[Evaluate, int]:
    """A function for the value and gradient, and how often each of its calls calls `fun`."""
    if callable(jac):
        return lambda x: (fun(x.copy(), *args), jac(x, *args)), 1
    arrays = {i: arg for i, arg in enumerate(args) if isinstance(arg, ARRAYS)}
    others = tuple(None if i in arrays else arg for i, arg in enumerate(args))
    try:
        compiled = autodiff(fun, others)
    except TypeError:  # unhashable
        compiled = _autodiff(fun, others)
    try:
        compiled.trace(x0, arrays)
    except Exception:  # code that is not JAX fails in many ways; a real fault shows again below
        return partial(_central_differences, lambda x: fun(x, *args)), 2 * x0.size + 1
    return lambda x: compiled(x, arrays), 1


def _autodiff(fun: Callable[..., Any], others: tuple[Any, ...]) -> Any:
    def value(x: Array, arrays: dict[int, Array]) -> Array:
        return jnp.reshape(fun(x, *(arrays.get(i, arg) for i, arg in enumerate(others))), ())

    return jax.jit(jax.value_and_grad(value))


def _central_differences(fun: Callable[[np.ndarray], Any], x: np.ndarray) -> tuple[Any, np.ndarray]:
    def partial_derivative(i: int) -> float:
        ahead, behind = x.copy(), x.copy()
        ahead[i] += _EPS ** (1 / 3) * max(1, abs(x[i]))
        behind[i] -= ahead[i] - x[i]
        width = ahead[i] - behind[i]
        return np.asarray(fun(ahead) - fun(behind)).item() / width

    return fun(x.copy()), np.array([partial_derivative(i) for i in range(x.size)])


def _call_back(callback: Any, x: np.ndarray, f: float) -> None:
    from scipy.optimize import OptimizeResult

    if callback is None:
        return
    try:
        wants_result = set(inspect.signature(callback).parameters) == {"intermediate_result"}
    except ValueError:  # some built-ins have no signature
        wants_result = False
    if wants_result:
        callback(intermediate_result=OptimizeResult(x=x, fun=f))
    else:
        callback(x)


def _as_scipy_result(loop: Loop, outcome: Outcome, stopped: bool, calls: int) -> Any:
    from scipy.optimize import OptimizeResult
    from scipy.sparse.linalg import LinearOperator

    status, H = Status(int(outcome.status)), inverse_hessian(loop.method, outcome)

    def times(v: np.ndarray) -> np.ndarray:
        with jax.enable_x64(True):
            return np.array(H @ jnp.ravel(v))

    is_operator = isinstance(H, InverseHessian)
    return OptimizeResult(
        x=np.array(outcome.point.x),
        fun=float(outcome.point.f),
        jac=np.array(outcome.point.g),
        hess_inv=LinearOperator(H.shape, times, times, dtype=float) if is_operator else np.array(H),
        success=status is Status.CONVERGED and not stopped,
        status=_STOPPED_BY_CALLBACK if stopped else _SCIPY_STATUS.get(status, int(status)),
        message="`callback` raised `StopIteration`." if stopped else status.message,
        nit=int(outcome.nit),
        nfev=calls * int(outcome.nfev),
        njev=int(outcome.nfev),
    )
