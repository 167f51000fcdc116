"""Multi-start search: the best point, and the distinct minima."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from numbers import Real
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxqn import tables
from jaxqn.calls.direct import Direct
from jaxqn.calls.layout import as_start, as_variable
from jaxqn.calls.options import batch_call, parse, refuse
from jaxqn.calls.route import prepare
from jaxqn.result import Result
from jaxqn.schedules.rows import own_inputs, take
from jaxqn.schedules.threads import own_settings
from jaxqn.solution.implicit import is_minimum
from jaxqn.solve import minimize_batch
from jaxqn.starts.grouping import group, group_by_share, group_overlapping
from jaxqn.starts.minima import Look, look
from jaxqn.starts.sampling import box_of_bounds, sample_box
from jaxqn.status import Status

SHOWN_VARIABLES = 5


@dataclass(frozen=True, eq=False)
class MultistartResult:
    """What `multistart` found.

    Attributes:
        best: the lowest point. It is the first minimum, unless a start that failed got
            clearly lower; `best.success` tells.
        minima: a batch with one row for each distinct minimum, lowest first. Starts that
            ran off to the same value have a row too, whose status is PLATEAU.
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

    @property
    def unseen(self) -> float:
        """The chance that one more start finds a new minimum, by Good and Turing's estimate:
        the share of the starts that are alone in theirs."""
        return float(np.sum(self.counts == 1) / self.counts.sum()) if self.counts.size else 1.0

    def __repr__(self) -> str:
        minima, count = self.minima, len(self.counts)
        is_plateau = np.asarray(minima.status) == Status.PLATEAU
        plateaus = f" and {is_plateau.sum():,} plateaus" * bool(is_plateau.any())
        lines = [
            f"{count - is_plateau.sum():,} distinct minima{plateaus}, reached by "
            f"{self.counts.sum():,} of {len(self.labels):,} starts"
        ]
        if count:
            shown = minima[: tables.MOST_ROWS]
            columns = dict(
                islice(tables.entries(shown.jac, shown.x, batch_axes=1), SHOWN_VARIABLES)
            )
            marks = np.where(is_plateau, "PLATEAU", "").tolist()
            rows = zip(
                shown.fun, self.counts, *(c[0] for c in columns.values()), marks, strict=False
            )
            more = "..." * (tables.count_of(shown.jac, 1) > SHOWN_VARIABLES)
            lines += tables.table(["fun", "starts", *columns, more], rows, count)
            lines.append(
                f"{np.sum(self.counts == 1):,} of {count:,} reached only once: another start "
                f"finds an unseen minimum with a chance of about {self.unseen:.1%}."
            )
        if not (self.success or (count and self.fun == minima.fun[0])):
            lines.append(f"The lowest point, {float(self.fun):.9g}, is none of them.")
        return "\n".join(lines + [self.best.message] * (not self.success))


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
        merge_tol: also merge minima that are this close. For "x" it is a share of the spread
            of each variable's starts. For "fun" it is relative for values above 1. By default,
            two solutions are one if the curvature and the noise there cannot tell them apart.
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
    refuse(options, "multistart", "shared_start")
    x0s = as_start(x0s) if box is None else sample_box(box, count, key, sampling)
    results = minimize_batch(fun, x0s, args, **options)
    if isinstance(results.fun, jax.core.Tracer):
        raise TypeError(
            "multistart cannot be traced, as its shapes depend on the data: use best_of"
        )
    if results.fun.size == 0:
        raise ValueError("x0s is empty: multistart needs at least one start")

    with own_settings(), jax.disable_jit(False):
        values, status = np.asarray(results.fun), np.asarray(results.status)
        ended = np.flatnonzero(is_minimum(status) | (status == Status.PLATEAU))
        ended = ended[np.argsort(values[ended], kind="stable")]
        leaders, margins = np.full(len(values), -1), np.zeros(len(values))
        if ended.size:
            direct = _on_one_device(fun, results.x, args, options)
            seen = _looked_at(direct, ended)
            starts = [*map(as_variable, tables.matching(results.jac, x0s))]
            flat: Any = direct.program.objective.layout.flatten(starts, xp=np)
            solutions: tuple[Any, Any, Any] = (
                direct.inputs.x0[ended],
                values[ended],
                status[ended] == Status.PLATEAU,
            )
            first = _leaders(*solutions, seen, distinct, merge_tol, flat[ended])
            leaders[ended], margins[ended] = np.where(first < 0, -1, ended[first]), seen.margin
        ranked = ended[leaders[ended] == ended]
        rank = np.full(len(values) + 1, -1)
        rank[ranked] = np.arange(len(ranked))
        labels = rank[leaders]

        lowest = int(np.argmin(np.where(np.isfinite(values), values, np.inf)))
        is_tied = ranked.size and values[ranked[0]] - margins[ranked[0]] <= values[lowest]
        best = results[int(ranked[0]) if is_tied else lowest]
        if not is_tied and best.success:  # a saddle that has met gtol
            best = replace(best, status=best.status + int(Status.STALLED))
        counts = np.bincount(labels[labels >= 0], minlength=len(ranked))
        return MultistartResult(best, results[ranked], counts, labels, x0s, results)


def _on_one_device(fun: Any, x: Any, args: Any, options: dict[str, Any]) -> Direct:
    """The solutions as a batch of starts, wherever they were solved."""
    kept = {
        name: options[name]
        for name in ("lower", "upper", "fixed", "jac", "has_aux")
        if name in options
    }
    x, args, kept = jax.tree.map(_gathered, (x, args, kept))
    call, given = batch_call(fun, x, args, None, None, {**kept, "method": "lbfgs"})
    return prepare(call, *parse(given), order=2).direct(options.get("workers"))


def _gathered(leaf: Any) -> Any:
    return np.asarray(leaf) if isinstance(leaf, Array) and len(leaf.devices()) > 1 else leaf


def _looked_at(direct: Direct, rows: np.ndarray) -> Look:
    inputs = take(direct.inputs, own_inputs(direct.inputs, direct.own), rows)
    examine = partial(look, direct.program.probe)
    return direct._replace(inputs=inputs).map("look", examine, None, 2 * inputs.x0[0].nbytes, True)


def _leaders(
    points: np.ndarray,
    values: np.ndarray,
    is_plateau: np.ndarray,
    seen: Look,
    distinct: str,
    merge_tol: float | None,
    starts: np.ndarray,
) -> np.ndarray:
    """For each solution, the first of its group, or -1 for a saddle."""
    limits = np.finfo(values.dtype)
    points, values = points.astype(float), values.astype(float)[:, None]
    radii, margins = np.asarray(seen.radius, float), np.asarray(seen.margin, float)[:, None]
    leaders = np.where(seen.is_saddle & ~is_plateau, -1, np.arange(len(values)))

    def merge(wanted: np.ndarray, grouping: Callable[..., np.ndarray], *arrays: Any) -> None:
        if (rows := np.flatnonzero(wanted & (leaders == np.arange(len(values))))).size:
            merged = np.append(np.arange(len(values)), -1)
            merged[rows] = rows[grouping(*(array[rows] for array in arrays))]
            leaders[:] = merged[leaders]

    # Where a start has stopped on its way to infinity means nothing, and its value is rough.
    rough = margins + limits.eps**0.5 * np.abs(values) + limits.tiny**0.5
    merge(is_plateau, group_overlapping, values, rough)
    merge(~is_plateau, group_overlapping, points, radii)
    if distinct == "fun":
        merge(~is_plateau, group_overlapping, values, margins)
    if merge_tol and distinct == "fun":
        merge(~is_plateau, partial(group, tolerance=merge_tol), np.arcsinh(values))
    elif merge_tol:
        merge(~is_plateau, partial(group_by_share, share=merge_tol), points, starts)
    return leaders
