"""jaxqn's methods as a `method=` of `scipy.optimize.minimize`.

The loop is driven from Python, one evaluation at a time. So the objective may be plain
NumPy, and its exceptions and the callback's reach the caller as they do in SciPy.
"""

import dataclasses
import inspect
import warnings
from collections.abc import Callable
from functools import partial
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
from jaxqn.interop.gradients import Evaluator
from jaxqn.methods import LBFGS, Point, Wolfe
from jaxqn.methods.named import Method, get
from jaxqn.result import InverseHessian
from jaxqn.status import Status

_EPS = float(np.finfo(np.float64).eps)
_EPS_OF_DIFFERENCES = 1e-9  # a central difference loses over a third of the digits
_SCIPY_STATUS = {
    Status.CONVERGED: 0,
    Status.MAX_ITERATIONS: 1,
    Status.MAX_EVALUATIONS: 1,
    Status.NON_FINITE: 3,
}
_NO_PROGRESS = 2
_STOPPED_BY_CALLBACK = 99


def scipy_method(method: str | Method = "auto") -> Callable[..., Any]:
    """A solver to pass as `method=` to `scipy.optimize.minimize` or inside `basinhopping`.

    It works in float64. Without `jac`, the gradient comes from JAX if the objective returns
    a JAX array, and from central differences if not. It takes `bounds`, and the options of
    SciPy's BFGS and L-BFGS-B; see docs/migrating.md.
    """
    get(method, 1)

    def solve(
        fun: Callable[..., Any],
        x0: Any,
        args: tuple[Any, ...] = (),
        *,
        jac: Any = None,
        callback: Any = None,
        bounds: Any = None,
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

        with jax.enable_x64(True), jax.debug_nans(False), jax.debug_infs(False):
            sides = _sides(bounds, x0)
            steps = [options.pop(name, None) for name in ("eps", "finite_diff_rel_step")]
            evaluate = Evaluator(fun, jac, args, *sides, *steps)
            loop, inputs = _configure(get(method, x0.size), x0, options)
            iterates[0] = np.clip(x0, *sides)
            first = evaluate(iterates[0].copy())
            if evaluate.by_differences:
                precision = dataclasses.replace(loop.precision, eps=_EPS_OF_DIFFERENCES)
                loop = dataclasses.replace(loop, precision=precision)
            if bounds is not None:
                inputs = inputs._replace(box=Box(*map(jnp.asarray, sides)))
            outcome, stopped = _drive(loop, inputs, first, evaluate, on_iterate)
            result = _as_scipy_result(loop, outcome, stopped, evaluate)
        if keep_all:
            result["allvecs"] = iterates
        if show:
            print(f"{result.message}\nf = {result.fun:g}, nit = {result.nit}, nfev = {result.nfev}")
        return result

    return solve


def _refuse_unsupported(options: dict[str, Any]) -> None:
    if options.pop("constraints", None):
        raise ValueError("jaxqn does not support constraints: drop them, or use method='SLSQP'")
    for name in ("hess", "hessp"):
        if options.pop(name, None) is not None:
            warnings.warn(f"jaxqn does not use {name}", RuntimeWarning, stacklevel=4)


def _sides(bounds: Any, x0: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Lower and upper bounds, from a `Bounds` or from pairs with None."""
    lower, upper = None, np.inf
    if hasattr(bounds, "lb"):
        lower, upper = bounds.lb, bounds.ub
    elif bounds is not None:
        pairs = list(bounds)
        if len(pairs) not in (1, x0.size) or any(len(pair) != 2 for pair in pairs):
            raise ValueError(f"bounds must be a Bounds, or {x0.size} pairs (min, max)")
        lower, upper = (
            [v if v is None else np.asarray(v).item() for v in side]
            for side in zip(*pairs, strict=True)
        )
    (low,), (high,) = read_bounds(
        lower, upper, split(make_call(abs, x0, (), None, None, None)), False
    )
    return np.broadcast_to(low, x0.shape), np.broadcast_to(high, x0.shape)


def _configure(method: Method, x0: np.ndarray, options: dict[str, Any]) -> tuple[Loop, Inputs]:
    from scipy.optimize import OptimizeWarning

    tol, maxfun = options.pop("tol", None), options.pop("maxfun", None)
    names = ("gtol", "ftol", "norm", "maxiter", "maxfev", "hess_inv0")
    given = {
        "gtol": tol,
        "maxfev": maxfun,
        **{name: options.pop(name) for name in names if name in options},
    }
    for name in ("maxiter", "maxfev"):  # SciPy only compares with them, so any number will do
        if isinstance(given.get(name), float) and np.isfinite(given[name]):
            given[name] = np.ceil(given[name])
    settings, values = parse(**given)
    if isinstance(method.update, LBFGS) and "maxcor" in options:
        method = dataclasses.replace(method, update=LBFGS(int(options.pop("maxcor"))))
    if isinstance(method.line_search, Wolfe):
        constants = {name: options.pop(name) for name in ("c1", "c2") if name in options}
        if (
            not 0
            < constants.get("c1", method.line_search.c1)
            < constants.get("c2", method.line_search.c2)
            < 1
        ):
            raise ValueError("'c1' and 'c2' do not satisfy '0 < c1 < c2 < 1'")
        if "maxls" in options:
            constants["max_steps"] = int(options.pop("maxls"))
        search = dataclasses.replace(method.line_search, **constants)
        method = dataclasses.replace(method, line_search=search)
    method = dataclasses.replace(method, hess_inv0=settings.first_hessian or method.hess_inv0)
    if options:
        warnings.warn(
            f"Unknown solver options: {', '.join(options)}", OptimizeWarning, stacklevel=4
        )
    require_matrix_memory(method, Layout.of([x0]), 2)
    precision = Precision(_EPS, settings.norm)
    loop = Loop(_evaluated_by_caller, method, precision, keep_hessian=True, keep_state=True)
    return loop, engine_inputs(jnp.asarray(x0), [], values, method)


def _evaluated_by_caller(x: Array, params: Any) -> tuple[Array, Array]:
    raise AssertionError("the SciPy adapter evaluates the objective outside the loop")


_load = jax.jit(Loop.load, static_argnums=0)
_outcome = jax.jit(Loop.outcome, static_argnums=0)


@partial(jax.jit, static_argnums=0)
def _advance(loop: Loop, state: State, trial: Point, inputs: Inputs) -> tuple[State, Array, Array]:
    state = stepwise.tell(loop, state, trial, inputs)
    return state, stepwise.ask(loop, state, inputs), loop.is_active(state, inputs)


def _drive(
    loop: Loop,
    inputs: Inputs,
    first: Any,
    evaluate: Evaluator,
    on_iterate: Callable[[np.ndarray, float], None],
) -> tuple[Outcome, bool]:
    """The outcome, and whether the callback cut the solve short."""
    state = _load(loop, inputs)
    x, active, nit = state.descent.point.x, True, 0
    while active:
        f, g = (np.asarray(part, dtype=np.float64) for part in first or evaluate(np.array(x)))
        first = None
        if f.size != 1 or g.size != x.size:
            raise ValueError(
                f"fun must return a scalar and jac {x.size} numbers, got {f.shape}, {g.shape}"
            )
        trial: Any = Point(x, f.reshape(()), g.ravel())  # type: ignore[arg-type]
        state, x, active = _advance(loop, state, trial, inputs)
        if int(state.descent.nit) > nit:
            nit += 1
            try:
                on_iterate(np.array(state.descent.point.x), float(state.descent.point.f))
            except StopIteration:
                return _outcome(loop, state, inputs), True
    return _outcome(loop, state, inputs), False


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


def _as_scipy_result(loop: Loop, outcome: Outcome, stopped: bool, evaluate: Evaluator) -> Any:
    from scipy.optimize import OptimizeResult
    from scipy.sparse.linalg import LinearOperator

    status, H = Status(int(outcome.status)), hessian.estimated(loop.method, outcome)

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
        status=_STOPPED_BY_CALLBACK if stopped else _SCIPY_STATUS.get(status, _NO_PROGRESS),
        message="`callback` raised `StopIteration`." if stopped else status.message,
        nit=int(outcome.nit),
        nfev=evaluate.calls,
        njev=int(outcome.nfev),
    )
