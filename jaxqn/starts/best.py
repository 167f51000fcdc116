"""`best_of`: every data set from every start, a few starts at a time."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxqn.calls.memory import result_bytes
from jaxqn.calls.options import batch_call, parse, refuse, showing_options
from jaxqn.calls.program import Operands, Own, Program
from jaxqn.calls.progress import progress_bar
from jaxqn.calls.route import Prepared, in_users_terms, prepare
from jaxqn.engine.carry import Inputs, Outcome
from jaxqn.engine.control import varying_like, while_loop
from jaxqn.result import Result
from jaxqn.schedules.devices import Placement, run_sharded
from jaxqn.schedules.rows import axes_of, take
from jaxqn.schedules.threads import Report, own_settings
from jaxqn.starts.ties import margin
from jaxqn.status import Status

# If there are few data sets, a round takes several starts, within these limits.
ROUND_SOLVES, ROUND_BYTES = 2**15, 2**24


class Entry(NamedTuple):
    """A candidate, or the best so far. Its `outcome.nfev` is that of all that it has beaten too."""

    outcome: Outcome
    start: Any
    margin: Any
    reached: Any


@showing_options("callback", "warm_start")
def best_of(
    fun: Callable[..., Any],
    x0s: Any,
    args: Any = (),
    *,
    args_axes: Any = None,
    workers: int | None = None,
    mesh: Any = None,
    **options: Any,
) -> Result:
    """Solve each data set from all the starts, and keep its best. Works under `jit` and `grad`.

    The best is the lowest success, unless a failure is clearly lower. The result has a row for
    each data set, or is that of one solve if no argument is batched. Its `reached` counts the
    starts that got as low, and its `nfev` the evaluations of all starts.

    Args:
        fun, x0s: as in `minimize_batch`.
        args: further arguments of `fun`.
        args_axes: for each argument, its axis of data sets, or None if they all share it.
        workers, mesh: as in `minimize_batch`. A mesh divides the data sets.
        **options: those of `minimize_batch`. The bounds broadcast against `x0s`.

    Example:
        >>> import jax.numpy as jnp, jaxqn
        >>> def wells(x, tilt):
        ...     return (x**2 - 1) ** 2 + tilt * x
        >>> starts, tilts = jnp.array([-1.5, -0.8, 1.2]), jnp.array([0.1, -0.1])
        >>> best = jaxqn.best_of(wells, starts, tilts, args_axes=0)
        >>> print(best.x.round(1), best.reached)
        [-1.  1.] [2 1]
    """
    refuse(options, "best_of", "warm_start")
    call, given = batch_call(fun, x0s, args, args_axes, workers, options)
    prepared = prepare(call._replace(is_crossed=True), *parse(given), mesh)
    program, operands, parts, own, placement, _ = prepared
    assert own is not None
    if not len(operands.variables[0]):
        raise ValueError("x0s is empty: best_of needs at least one start")
    first_of_args = program.objective.constant_count + parts.data_in_x0
    of_sets = tuple(is_own and i >= first_of_args for i, is_own in enumerate(own))
    with own_settings():
        if _sets(operands, of_sets) != 0 and prepared.is_direct(progress=given.progress):
            solves = _sets(operands, of_sets) * len(operands.variables[0])
            with progress_bar(solves, "solve", given.progress) as report:
                result, winners = _on_the_host(prepared, of_sets, workers, report)
        else:
            make = partial(jax.jit, partial(_traced, program), static_argnums=(1, 2, 3))
            traced = program.variants.get_or_make("best_of", make)
            result, winners = traced(operands, own, of_sets, placement)
        result = in_users_terms(result, parts.of_starts(winners))
        return result if any(of_sets) else result[0]


def _sets(operands: Operands, of_sets: Own) -> Any:
    return operands.params[of_sets.index(True)].shape[0] if any(of_sets) else 1


def _marks(operands: Operands, own: Own, of_sets: Own) -> tuple[Any, Any]:
    """For each array, whether it has a row for each start; and whether for each data set."""
    by_start = operands.own(tuple(a and not b for a, b in zip(own, of_sets, strict=True)))
    return by_start, jax.tree.map(lambda _: False, operands)._replace(params=list(of_sets))


def _width(program: Program, starts: int, sets: int, copied_bytes: int) -> int:
    """The starts of a round. The rounds are all but equal, so that they run alike."""
    size = result_bytes(program.settings, program.objective.layout) + copied_bytes
    most = max(min(ROUND_SOLVES, ROUND_BYTES // size) // max(sets, 1), 1)
    return -(-starts // -(-starts // most))


def _on_the_host(
    prepared: Prepared, of_sets: Own, workers: int | None, report: Report
) -> tuple[Result, Any]:
    program, operands, own = prepared.program, prepared.operands, prepared.own or ()
    by_start, by_set = _marks(operands, own, of_sets)
    starts, sets = len(operands.variables[0]), _sets(operands, of_sets)
    pairs = zip(operands.params, own, strict=True)
    width = _width(program, starts, sets, sum(a.nbytes // len(a) for a, mine in pairs if mine))
    best = None
    for rows in np.array_split(np.arange(starts, dtype=np.int32), -(-starts // width)):
        numbers = np.repeat(rows, sets)
        some = take(operands, by_start, numbers)
        if len(rows) > 1:
            some = take(some, by_set, np.tile(np.arange(sets), len(rows)))
        direct = prepared._replace(operands=some).direct(workers)
        with np.errstate(all="ignore"):
            entries = _entry(program, direct.inputs, direct.solve(report), numbers, np)
            entries = jax.tree.map(lambda a: a.reshape(-1, sets, *a.shape[1:]), entries)
            best = _best(entries, best, np)
    assert best is not None
    won = prepared._replace(operands=take(operands, by_start, best.start))
    result = won.direct(workers).finished(best.outcome, won.operands.limits)
    return prepared.placed(dataclasses.replace(result, reached=best.reached)), best.start


def _traced(
    program: Program, operands: Operands, own: Own, of_sets: Own, placement: Placement | None
) -> tuple[Result, Any]:
    by_start, by_set = _marks(operands, own, of_sets)
    if placement:
        solve = partial(_traced, program, own=own, of_sets=of_sets, placement=None)
        return run_sharded(solve, operands, by_set, placement)
    starts, sets = len(operands.variables[0]), _sets(operands, of_sets)
    width, held = _width(program, starts, sets, 0), lax.stop_gradient(operands)

    def one(number: Any, of_a_set: Operands) -> Entry:
        inputs = program.inputs(take(of_a_set, by_start, jnp.minimum(number, starts - 1)), jnp)
        inputs = inputs._replace(maxfev=jnp.where(number < starts, inputs.maxfev, 0))
        solved = program.solve(inputs, None, awaited=2)
        point = solved.point._replace(f=jnp.where(number < starts, solved.point.f, jnp.nan))
        return _entry(program, inputs, solved._replace(point=point), number, jnp)

    @partial(jax.jit, inline=True)  # traced once
    def one_round(first: Any) -> Entry:
        across = jax.vmap(one, (None, axes_of(by_set)), axis_size=sets)
        numbers = first + lax.iota(np.int32, width)
        return jax.vmap(across, (0, None))(numbers, held)

    blank = jax.tree.map(
        lambda a: jnp.zeros(a.shape[1:], a.dtype), one_round.eval_shape(np.int32(0))
    )
    best = while_loop(
        lambda carry: carry[0] < starts,
        lambda carry: (carry[0] + width, _best(one_round(carry[0]), carry[1], jnp)),
        (jnp.int32(0), _no_entry(varying_like(blank, operands))),
    )[1]
    won = take(operands, by_start, best.start)
    result = program.finished(program.inputs(won, jnp), best.outcome, own, won.limits)
    return dataclasses.replace(result, reached=best.reached), best.start


def _no_entry(zeros: Entry) -> Entry:
    point = zeros.outcome.point
    return zeros._replace(outcome=zeros.outcome._replace(point=point._replace(f=point.f + np.nan)))


def _entry(program: Program, inputs: Inputs, solved: Outcome, start: Any, xp: Any) -> Entry:
    tie = margin(solved, inputs.x0, inputs.box, program.objective.eps, xp)
    return Entry(solved, start, tie, xp.ones_like(start))


def _best(entries: Entry, earlier: Entry | None, xp: Any) -> Entry:
    """Along the first axis, which is that of the starts. The second is that of the data sets."""
    if earlier is not None:
        entries = jax.tree.map(lambda a, b: xp.concatenate([a, b[None]]), entries, earlier)
    (x, f, _), sets = entries.outcome.point, xp.arange(entries.start.shape[1])
    values = xp.where(xp.isfinite(f), f, np.inf)
    successes = xp.where(entries.outcome.status == int(Status.CONVERGED), values, np.inf)
    lowest, success = xp.argmin(values, 0), xp.argmin(successes, 0)
    is_tied = (successes - entries.margin)[success, sets] <= values[lowest, sets]
    winners = xp.where(is_tied, success, lowest)
    best = jax.tree.map(lambda a: a[winners, sets], entries)

    gap = f - best.outcome.point.f[None]
    apart = xp.sum(xp.square((x - best.outcome.point.x[None]) / best.outcome.unit[None]), -1)
    # A gap that the curvature cannot nearly explain is noise.
    is_same = (gap <= entries.margin + best.margin[None]) | (100 * apart <= gap)
    reached = xp.sum(xp.where(is_same & xp.isfinite(f), entries.reached, 0), 0, dtype=np.int32)
    nfev = xp.sum(entries.outcome.nfev, 0, dtype=np.int32)
    return best._replace(outcome=best.outcome._replace(nfev=nfev), reached=reached)
