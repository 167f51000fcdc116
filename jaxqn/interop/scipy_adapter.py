"""jaxqn's methods as a `method=` of `scipy.optimize.minimize`.

The loop is driven from Python, one evaluation at a time. So the objective may be plain
NumPy, and its exceptions and the callback's reach the caller as they do in SciPy.
"""

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqn.calls import hessian
from jaxqn.calls.layout import Layout
from jaxqn.calls.memory import require_matrix_memory
from jaxqn.calls.options import engine_inputs
from jaxqn.engine import stepwise
from jaxqn.engine.box import Box
from jaxqn.engine.loop import Loop
from jaxqn.engine.precision import Precision
from jaxqn.engine.state import Inputs, Outcome, State
from jaxqn.interop.gradients import Evaluator
from jaxqn.interop.scipy_options import read_options, read_sides, refuse_unsupported
from jaxqn.methods import Point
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
_EARLY_MESSAGES = {
    0: "Converged: the step is within xrtol.",
    _STOPPED_BY_CALLBACK: "`callback` raised `StopIteration`.",
}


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
        refuse_unsupported(options)
        x0 = np.atleast_1d(np.asarray(x0, dtype=np.float64))
        show, keep_all = options.pop("disp", False), options.pop("return_all", False)
        xrtol, sides = options.pop("xrtol", 0), read_sides(bounds, x0.size)
        steps = [options.pop(name, None) for name in ("eps", "finite_diff_rel_step")]
        chosen, settings, values = read_options(get(method, x0.size), options)
        evaluate, iterates = Evaluator(fun, jac, args, *sides, *steps), [np.clip(x0, *sides)]

        def on_iterate(x: np.ndarray, f: float) -> int | None:
            """SciPy's status, if the solve ends here."""
            is_short = np.linalg.norm(x - iterates[-1]) < xrtol * (xrtol + np.linalg.norm(x))
            iterates[len(iterates) * keep_all :] = [x.copy()]
            try:
                _call_back(callback, x, f)
            except StopIteration:
                return _STOPPED_BY_CALLBACK
            return 0 if is_short else None

        with jax.enable_x64(True), jax.debug_nans(False), jax.debug_infs(False):
            require_matrix_memory(chosen, Layout.of([x0]), 2)
            first = evaluate(iterates[0].copy())
            if np.array_equal(*sides):
                values = values._replace(gtol=0.0)  # no verdict is needed
            precision = Precision(
                _EPS_OF_DIFFERENCES if evaluate.by_differences else _EPS, settings.norm
            )
            loop = Loop(_evaluated_by_caller, chosen, precision, keep_hessian=True, keep_state=True)
            inputs = engine_inputs(jnp.asarray(x0), [], values, chosen)
            if bounds is not None:
                inputs = inputs._replace(box=Box(*map(jnp.asarray, sides)))
            outcome, early = _drive(loop, inputs, first, evaluate, on_iterate)
            result = _as_scipy_result(loop, outcome, early, evaluate)
        if keep_all:
            result["allvecs"] = iterates
        if show:
            print(f"{result.message}\nf = {result.fun:g}, nit = {result.nit}, nfev = {result.nfev}")
        return result

    return solve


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
    on_iterate: Callable[[np.ndarray, float], int | None],
) -> tuple[Outcome, int | None]:
    """The outcome, and the status with which `on_iterate` cut the solve short."""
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
            point = state.descent.point
            if (early := on_iterate(np.array(point.x), float(point.f))) is not None:
                return _outcome(loop, state, inputs), early
    return _outcome(loop, state, inputs), None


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


def _as_scipy_result(loop: Loop, outcome: Outcome, early: int | None, evaluate: Evaluator) -> Any:
    from scipy.optimize import OptimizeResult
    from scipy.sparse.linalg import LinearOperator

    status, H = Status(int(outcome.status)), hessian.estimated(loop.method, outcome)

    def times(v: np.ndarray) -> np.ndarray:
        with jax.enable_x64(True):
            return np.array(H @ jnp.ravel(v))

    hess_inv: Any
    if isinstance(H, InverseHessian):
        hess_inv = LinearOperator(H.shape, times, times, dtype=float)
        hess_inv.todense = lambda: hess_inv @ np.eye(H.shape[0])
    else:
        hess_inv = np.array(H)
    code, message = _SCIPY_STATUS.get(status, _NO_PROGRESS), status.message
    if early is not None:
        code, message = early, _EARLY_MESSAGES[early]
    fixed = evaluate.lower == evaluate.upper
    return OptimizeResult(
        x=np.array(outcome.point.x),
        fun=float(outcome.point.f),
        jac=np.where(fixed & evaluate.by_differences, np.nan, outcome.point.g),
        hess_inv=hess_inv,
        success=code == 0,
        status=code,
        message="All independent variables were fixed by bounds." if fixed.all() else message,
        nit=int(outcome.nit),
        nfev=evaluate.calls,
        njev=int(outcome.nfev),
    )
