"""Objectives outside JAX: the relay, with the user's own code in the objective's place."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxqn.calls import hosted
from jaxqn.calls.arguments import own_rows, split
from jaxqn.calls.bounds import read_limits
from jaxqn.calls.layout import Layout, require_full_precision
from jaxqn.calls.memory import require_room
from jaxqn.calls.options import Options, Settings, loop_of, parse, refuse
from jaxqn.calls.program import Operands, flat_inputs, result_of
from jaxqn.calls.progress import progress_bar
from jaxqn.calls.route import in_users_terms, is_traced, require_batch_of
from jaxqn.engine.carry import Inputs, Outcome
from jaxqn.engine.loop import Loop
from jaxqn.result import Result
from jaxqn.schedules import queues
from jaxqn.schedules.choice import relay_lanes
from jaxqn.schedules.relay import prompt_cpu
from jaxqn.schedules.threads import Report, own_settings, run_spans, with_settings_of_now

External = Callable[[np.ndarray, np.ndarray], tuple[Any, Any]]


def minimize_external(fun: External, x0s: Any, **options: Any) -> Result:
    """Minimise an objective that JAX cannot trace, from each row of the array `x0s`.

    `fun(xs, starts)` gets a NumPy array of the points that are wanted now, and the numbers of
    their starts. It returns their values and gradients. It runs in the caller's thread, and
    its exceptions reach the caller unchanged.

    The solve has the dtype of `x0s` whatever JAX's settings, and the result holds NumPy arrays.
    The options are those of `minimize` that do not need a JAX objective. `pool_size` limits
    the points of one call.

    Example:
        >>> import numpy as np, jaxqn
        >>> centers = np.array([[1.0, 2.0], [3.0, 4.0]])
        >>> def fun(xs, starts):
        ...     return ((xs - centers[starts]) ** 2).sum(1), 2 * (xs - centers[starts])
        >>> print(jaxqn.interop.minimize_external(fun, np.zeros((2, 2))).x.round(6))
        [[1. 2.]
         [3. 4.]]
    """
    refuse(options, "minimize_external", "jac", "has_aux", "schedule", "callback")
    given = Options.of(options)
    settings, values = parse(given)
    if settings.hess_inv == "exact":
        raise ValueError("hess_inv='exact' needs a JAX objective: use True, for an estimate")
    fun_as_called = with_settings_of_now(fun)
    with own_settings(), jax.enable_x64(True):
        call = given.call(fun, x0s, ())._replace(axes=[])
        parts = split(call)
        if parts.x0_structure.node_data() or is_traced(parts.variables):
            raise TypeError("x0s must be one array, with a row for each start, outside jit")
        count, layout = len(own_rows(parts, False)[0]), Layout.of(parts.variables, 1)
        if not (count and layout.size) or layout.dtypes[0].kind == "c":
            raise ValueError("x0s must hold at least one start, of real numbers")
        require_batch_of(count, values)
        require_room(settings, layout, count)
        operands = Operands(parts.variables, [], read_limits(call, parts, True), values)
        inputs = flat_inputs(layout, loop_of(settings, layout.size, layout.eps), operands, np)

        def evaluate(xs: np.ndarray, starts: np.ndarray) -> tuple[Any, Any]:
            xs = xs.reshape(len(xs), *layout.shapes[0])
            return _checked(fun_as_called(xs, starts), xs.shape)

        with progress_bar(count, "start", given.progress) as report:
            loop, outcomes = solve_outside(evaluate, inputs, settings, report)
        return in_users_terms(result_of(layout, loop, outcomes, operands.limits, None, None), parts)


def solve_outside(
    fun: External,
    inputs: Inputs,
    settings: Settings,
    report: Report,
    watch: hosted.Watch | None = None,
    learnt: Callable[[Inputs], tuple[Inputs, float]] = lambda inputs: (inputs, 0),
) -> tuple[Loop, Outcome]:
    """`fun` takes and gives flat rows. After its first call `learnt` revises inputs and eps."""
    (count, n), dtype, wanted = inputs.x0.shape, inputs.x0.dtype, settings.schedule.pool_size
    loop = loop_of(settings, n, 0)
    # The dtype of the values bears on the engine, so the first call comes before it.
    xs: Any = inputs.x0 if inputs.box is None else np.clip(inputs.x0, *inputs.box)
    xs = xs[: relay_lanes(loop, n, dtype.itemsize, wanted, count)]
    ahead = [fun(xs.copy(), np.arange(len(xs)))]
    inputs, eps = learnt(inputs)
    eps = max(eps, *(float(np.finfo(kind).eps) for kind in (dtype, ahead[0][0].dtype)))
    loop = loop_of(settings, n, eps)
    blueprint = hosted.blueprint_of(loop, inputs, wanted, watch is not None)
    engine = hosted.engine_of(blueprint, prompt_cpu())

    def solve(first: int, length: int, report: Report) -> Outcome:
        def evaluate(table: Any, xs: Any) -> np.ndarray:
            table, rows = np.array(table), np.zeros((len(xs), 1 + n), dtype)
            if (lanes := np.sort(queues.lanes_of(table, *queues.WAITING))).size:
                starts = first + table[queues.STARTS, lanes]
                f, g = ahead.pop() if ahead else fun(np.asarray(xs)[lanes], starts)
                with np.errstate(over="ignore"):
                    rows[lanes, 0], rows[lanes, 1:] = f, g.reshape(-1, n)
            return rows

        starts = slice(first, first + length)
        return hosted.solve_block(
            engine, inputs, starts, evaluate, settings.history_rows, report, watch
        )

    return loop, run_spans(solve, count, lambda left: min(left, blueprint.rows), 1, report)


def _checked(returned: Any, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    if not isinstance(returned, tuple | list) or len(returned) != 2:
        raise TypeError("fun must return a pair (values, gradients)")
    f, g = map(np.asarray, returned)
    if f.size != shape[0] or g.shape != shape:
        raise ValueError(
            f"for points of shape {shape}, fun must return values of shape {shape[:1]} and "
            f"gradients of shape {shape}, but gave {f.shape} and {g.shape}"
        )
    if f.dtype.kind not in "iuf" or g.dtype.kind not in "iuf":
        raise TypeError(f"fun must return real numbers, but gave {f.dtype} and {g.dtype}")
    f = f.ravel() if f.dtype.kind == "f" else f.ravel().astype(float)
    require_full_precision(f.dtype, "the value of fun")
    return f, g
