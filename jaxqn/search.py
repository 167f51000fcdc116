"""Multi-start search: the best point, and the distinct minima."""

from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxqn.calls.arguments import Call, make_call
from jaxqn.calls.layout import Layout, as_variable
from jaxqn.calls.options import Options, parse
from jaxqn.calls.route import prepare_batch
from jaxqn.result import Result
from jaxqn.solve import minimize_batch
from jaxqn.starts import minima
from jaxqn.starts.grouping import group
from jaxqn.starts.sampling import box_of_bounds, sample_box
from jaxqn.status import Status


@dataclass(frozen=True, eq=False)
class MultistartResult:
    """What `multistart` found.

    Attributes:
        best: the lowest point. It is the first minimum, unless a start that failed got
            clearly lower; `best.success` tells.
        minima: a batch with one row for each distinct minimum, lowest first.
        counts: how many starts reached each.
        labels: for each start, its row in `minima`, or -1 if it reached none.
        starts: the starts.
        results: the result of every start.
    """

    best: Result
    minima: Result
    counts: np.ndarray
    labels: np.ndarray
    starts: Any
    results: Result

    @property
    def x(self) -> Any:
        return self.best.x

    @property
    def fun(self) -> Array:
        return self.best.fun

    @property
    def success(self) -> Array:
        return self.best.success

    def __repr__(self) -> str:
        shown = 10
        lines = [
            f"{len(self.counts):,} distinct minima, reached by {self.counts.sum():,} "
            f"of {len(self.labels):,} starts",
            f"{'fun':>16} {'starts':>9}  x",
        ]
        points = _flat(self.minima[:shown].x)
        for value, count, x in zip(self.minima.fun[:shown], self.counts, points, strict=False):
            where = np.array2string(x, 200, precision=5, suppress_small=True, threshold=6)
            lines.append(f"{float(value):16.9g} {count:9,}  {where}")
        if len(self.counts) > shown:
            lines.append(f"and {len(self.counts) - shown:,} more")
        if not self.success:
            lines.append(
                f"The lowest point, {float(self.fun):.9g}, is none of them. {self.best.message}"
            )
        return "\n".join(lines)


def multistart(
    fun: Callable[..., Any],
    x0s: Any = None,
    args: Any = (),
    *,
    box: Any = None,
    count: int | None = None,
    key: Any = None,
    sampling: str = "sobol",
    distinct: str = "x",
    merge_tol: float | None = None,
    **options: Any,
) -> MultistartResult:
    """Minimise from many starts, and rank the distinct minima. Not for use under `jit`.

    Args:
        fun: as in `minimize`.
        x0s: the starts, as in `minimize_batch`; or else give `box`, `count` and `key`.
        args: further arguments of `fun`, shared by all starts.
        box: the corners (lower, upper), each shaped like an `x0`. The box places the starts
            and does not bound the solve. Finite `lower` and `upper` can stand in for it.
        count: how many starts to place.
        key: a JAX random key, or a seed.
        sampling: "sobol" (scrambled, low-discrepancy) or "uniform".
        distinct: "x" tells minima apart by position. "fun" tells them apart by value, for
            objectives with symmetries.
        merge_tol: how close two solutions must be to count as one. For "x" it is a share of
            each variable's scale, by default 1e-3. For "fun" it is relative for values
            above 1, by default 1e-6, or 1e-5 in float32.
        **options: those of `minimize_batch`.

    Example:
        >>> import jaxqn
        >>> himmelblau = jaxqn.problems.get("himmelblau").fun
        >>> found = jaxqn.multistart(himmelblau, box=([-5, -5], [5, 5]), count=256, key=0)
        >>> len(found.counts)
        4
    """
    lower, upper = options.get("lower"), options.get("upper")
    if x0s is None and box is None and (lower is not None or upper is not None):
        box = box_of_bounds(lower, upper)
    if (x0s is None) == (box is None) or (box is None and (count is not None or key is not None)):
        raise ValueError("give either the starts x0s, or a box with a count and a key")
    if distinct not in ("x", "fun"):
        raise ValueError(f"distinct must be 'x' or 'fun', got {distinct!r}")
    if merge_tol is not None and not (isinstance(merge_tol, Real) and merge_tol > 0):
        raise ValueError(f"merge_tol must be a positive number, got {merge_tol!r}")
    if options.get("args_axes") is not None:
        raise ValueError("multistart compares minima of one objective, so it takes no args_axes")
    x0s = x0s if box is None else sample_box(box, count, key, sampling)
    call = make_call(fun, x0s, args, options.get("jac"), lower, upper)
    results = minimize_batch(fun, call.x0, args, **options)
    if isinstance(results.fun, jax.core.Tracer):
        raise TypeError(
            "multistart cannot be traced, as its shapes depend on the data: use minimize_batch"
        )
    if results.fun.size == 0:
        raise ValueError("x0s is empty: multistart needs at least one start")

    values, points = np.asarray(results.fun), _flat(results.x)
    solved = np.flatnonzero(np.isin(results.status, [Status.CONVERGED, Status.PRECISION_LIMIT]))
    solved = solved[np.argsort(values[solved], kind="stable")]
    value_tol = 1e-6 if values.dtype == np.float64 else 1e-5
    leaders = ranked = solved
    if solved.size:
        tolerance = merge_tol or (1e-3 if distinct == "x" else value_tol)
        scale = minima.scales(_flat(call.x0)[solved], points[solved])
        if distinct == "x":
            leaders = solved[minima.leaders_by_position(points[solved], scale, tolerance)]
        else:
            leaders = solved[group(np.arcsinh(values[solved, None]), tolerance)]
        ranked = solved[leaders == solved]
        saddles, polished, scale = _examine(call, options, points, ranked, scale)
        if distinct == "x":  # a loose gtol leaves solutions further apart than their minima
            merged = np.arange(len(values))
            merged[ranked] = ranked[minima.leaders_by_position(polished, scale, tolerance)]
            leaders, saddles = merged[leaders], saddles | (merged[ranked] != ranked)
        ranked = ranked[~saddles]
    rank = np.full(len(values), -1)
    rank[ranked] = np.arange(len(ranked))
    labels = np.full(len(values), -1)
    labels[solved] = rank[leaders]

    best = int(np.argmin(np.where(np.isfinite(values), values, np.inf)))
    if ranked.size and values[ranked[0]] - values[best] <= value_tol * max(1, abs(values[best])):
        best = int(ranked[0])
    counts = np.bincount(labels[labels >= 0], minlength=len(ranked))
    return MultistartResult(results[best], results[ranked], counts, labels, call.x0, results)


def _flat(batch: Any) -> np.ndarray:
    leaves = [leaf for leaf in map(as_variable, jax.tree.leaves(batch)) if leaf is not None]
    return np.asarray(Layout.of(leaves, 1).flatten(leaves))


def _examine(
    call: Call, options: Any, points: np.ndarray, rows: np.ndarray, scale: np.ndarray
) -> Any:
    settings, values = parse(Options(method="lbfgs", has_aux=options.get("has_aux", False)))
    call = call._replace(axes=[None] * len(jax.tree.leaves(call.args)))
    call = call._replace(x0=jax.device_get(call.x0))  # whole, wherever the batch was solved
    prepared, own, _ = prepare_batch(call, settings, values, None)
    return minima.examine(prepared, own, points, rows, scale)
