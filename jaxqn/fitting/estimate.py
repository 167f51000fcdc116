"""`errors`: the error bars of one fit, or of a batch."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxqn.calls.arguments import argument_axes
from jaxqn.calls.direct import INPUT_BYTES, Direct
from jaxqn.calls.memory import require_memory
from jaxqn.calls.options import Options, as_scalar, parse, refuse, require_count
from jaxqn.calls.program import Operands, Own, Program
from jaxqn.calls.progress import progress_bar
from jaxqn.calls.route import prepare
from jaxqn.engine.box import Box
from jaxqn.engine.carry import Inputs
from jaxqn.engine.control import while_loop
from jaxqn.fitting import profiles
from jaxqn.fitting.bars import Errors, Limit
from jaxqn.fitting.parabola import Parabola, parabola
from jaxqn.fitting.profiles import MOST_ROUNDS, SEARCHING, Profile, Search
from jaxqn.methods.algebra import select
from jaxqn.result import Result
from jaxqn.schedules.devices import Placement, run_sharded
from jaxqn.schedules.rows import all_own, axes_of, in_chunks, own_inputs, take
from jaxqn.schedules.threads import Report, own_settings


def errors(
    fun: Callable[..., Any],
    result: Result,
    args: Any = (),
    *,
    rise: Any,
    profile: bool = False,
    args_axes: Any = None,
    workers: int | None = None,
    mesh: Any = None,
    **options: Any,
) -> Errors:
    """The standard errors and limits of a fit, or of each fit of a batch.

    Args:
        fun, args, args_axes: those of the fit.
        result: what `minimize`, `minimize_batch` or `best_of` returned.
        rise: how much f rises at one standard error: 1 for a chi-square, and 0.5 for a
            negative log-likelihood.
        profile: whether a limit is where f, minimised over the other variables, has risen by
            `rise`. By default it is x ∓ std.
        workers, mesh: as in `minimize_batch`.
        **options: `lower`, `upper`, `fixed`, `jac` and `has_aux` as in the fit, and options
            such as `method` or `maxiter` for the solves of the profiles.

    Example:
        >>> import jaxqn
        >>> def chi_square(x):
        ...     return ((x - 3) / 0.5) ** 2
        >>> print(jaxqn.errors(chi_square, jaxqn.minimize(chi_square, 0.0), rise=1).std.round(3))
        0.5
    """
    if not isinstance(result, Result) or np.ndim(result.status) > 1:
        raise TypeError("result must be the Result of one fit or one batch; use vmap for more axes")
    if not isinstance(rise := as_scalar("rise", rise), jax.core.Tracer) and not 0 < rise < np.inf:
        raise ValueError(f"rise must be positive: 1 for a chi-square, 0.5 for -ln L; got {rise}")
    if not isinstance(profile, bool):
        raise TypeError(f"profile must be True or False, got {profile!r}")
    if workers is not None:
        require_count("workers", workers)
    refuse(options, "errors", "callback", "history", "hess_inv", "return_state", "warm_start")
    given = Options.of(options, "rise", "profile", "args_axes", "workers", "mesh")
    call = given.call(fun, result.x, args)
    if np.ndim(result.status):
        call = call._replace(axes=argument_axes(call.args, args_axes))
    elif args_axes is not None:
        raise ValueError("args_axes is for a batch, but result is that of one fit")
    if result.active_mask is not None and given.lower is None and given.upper is None:
        raise ValueError("the fit had bounds: give errors the same lower= and upper=")
    prepared = program, operands, parts, own, placement, _ = prepare(call, *parse(given), mesh, 2)
    layout, count = program.objective.layout, np.size(result.status)
    if any(dtype.kind == "c" for dtype in layout.dtypes):
        raise TypeError("errors needs real variables: fit the real and imaginary parts as such")
    if isinstance(count, int):
        require_memory(count * _bytes_of_a_fit(program), "the covariances", "split the batch")

    is_traced = isinstance(rise, jax.core.Tracer) or isinstance(result.status, jax.core.Tracer)
    with own_settings():
        if prepared.is_direct(progress=given.progress) and not is_traced:
            with progress_bar(count, "fit", given.progress) as report, np.errstate(all="ignore"):
                status, rise = np.reshape(result.status, -1), layout.dtype.type(rise)
                found = _on_the_host(prepared.direct(workers), status, rise, profile, report)
            found = prepared.placed(found)
        else:
            make = partial(jax.jit, partial(_traced, program), static_argnums=(1, 2, 3))
            traced = program.variants.get_or_make("errors", make)
            found = traced((operands, result.status, rise), profile, own, placement)
    names = "x", "std", "lower", "upper", "lower_status", "upper_status"
    trees = {name: parts.like_x0(getattr(found, name)) for name in names}
    return dataclasses.replace(
        found, **trees, lowest=found.lowest and parts.like_x0(found.lowest, True)
    )


def _bytes_of_a_fit(program: Program) -> int:
    layout = program.objective.layout
    return 2 * (layout.size + 2) ** 2 * layout.dtype.itemsize


def _on_the_host(direct: Direct, status: Any, rise: Any, profile: bool, report: Report) -> Errors:
    program, inputs, size = direct.program, direct.inputs, _bytes_of_a_fit(direct.program)
    fun, counted = partial(parabola, program.probe, profile), int if profile else report
    fits = direct.map(("parabola", profile), fun, status, size, True, (rise,), counted)
    if not profile:
        return _assembled(program, fits, _symmetric(fits, inputs.box, np), np)
    # A fit's data are copied for each of its limits, so the fits go a few at a time.
    size = 8 * size + 2 * fits.std.shape[1] * direct.row_bytes
    step, own, parts = max(16 * INPUT_BYTES // size, 1), own_inputs(inputs, direct.own), []
    for first in range(0, direct.size, step):
        some_fits, some = take((fits, inputs), (all_own(fits), own), slice(first, first + step))
        parts.append(_searched_on_the_host(direct._replace(inputs=some), some_fits, rise))
        report(len(some.x0))
    return _assembled(program, fits, jax.tree.map(lambda *a: np.concatenate(a), *parts), np)


def _searched_on_the_host(direct: Direct, fits: Parabola, rise: Any) -> Any:
    """Each round solves the profiles that are still under way, as one batch."""
    inputs, eps = direct.inputs, direct.program.objective.eps
    profile, search = profiles.begin(fits, inputs.box, np)
    search = jax.tree.map(np.array, search)
    for _ in range(MOST_ROUNDS):
        if not (rows := np.nonzero(search.status == SEARCHING))[0].size:
            break
        given, active = jax.tree.map(lambda a, rows=rows: a[rows], (profile, search))
        x0, box = profiles.trial(given, active, np)
        params = take(inputs.params, list(direct.own), rows[0])
        solves = direct._replace(inputs=inputs._replace(x0=x0, box=box, params=params))
        after = profiles.advance(given, active, solves.solve(), rise, eps, np)
        for whole, part in zip(search, after, strict=True):
            whole[rows] = part
    return _profiled(profile, search, np)


def _traced(
    program: Program,
    arrays: tuple[Operands, Any, Any],
    profile: bool,
    own: Own | None,
    placement: Placement | None,
) -> Errors:
    operands, status, rise = arrays
    if placement and own is not None:
        fun = partial(_traced, program, profile=profile, own=own, placement=None)
        return run_sharded(
            fun, arrays, jax.tree.broadcast((operands.own(own), True, False), arrays), placement
        )
    inputs = program.inputs(operands, jnp)
    rise, rows = jnp.asarray(rise, inputs.x0.dtype), own if own is None else own_inputs(inputs, own)
    fits = in_chunks(
        lambda row: parabola(program.probe, profile, row[0], row[1], rise),
        (inputs, status),
        rows and (rows, True),
        program.width,
    )
    if not profile:
        return _assembled(program, fits, _symmetric(fits, inputs.box, jnp), jnp)
    search = partial(_searched, program, rise)
    found = (search if own is None else jax.vmap(search, (axes_of(rows), 0)))(inputs, fits)
    return _assembled(program, fits, found, jnp)


def _searched(program: Program, rise: Any, inputs: Inputs, fit: Parabola) -> Any:
    profile, search = profiles.begin(fit, inputs.box, jnp)

    def one_round(carry: tuple[Any, Search]) -> tuple[Any, Search]:
        done, search = carry
        (x0, box), is_on = profiles.trial(profile, search, jnp), search.status == SEARCHING
        # Invalid bounds end a solve before it evaluates anything.
        x0 = jnp.where(is_on[:, None], x0, profile.x)
        box = Box(
            jnp.where(is_on[:, None], box.lower, jnp.inf), jnp.where(is_on[:, None], box.upper, x0)
        )
        solved = program.solve(inputs._replace(x0=x0, box=box), (False,) * len(inputs.params))
        after = profiles.advance(profile, search, solved, rise, program.objective.eps, jnp)
        return done + 1, jax.vmap(select)(is_on, after, search)

    def goes_on(carry: tuple[Any, Search]) -> Any:
        return (carry[0] < MOST_ROUNDS) & jnp.any(carry[1].status == SEARCHING)

    return _profiled(profile, while_loop(goes_on, one_round, (jnp.int32(0), search))[1], jnp)


def _profiled(profile: Profile, search: Search, xp: Any) -> Any:
    best = xp.argmin(xp.nan_to_num(search.lowest_f, nan=np.inf), -1)[..., None, None]
    lowest = xp.take_along_axis(search.lowest, best, -2)[..., 0, :]
    return *profiles.limits(profile, search, xp), lowest, search.nfev.sum(-1, dtype=np.int32)


def _symmetric(fits: Parabola, bounds: Box | None, xp: Any) -> Any:
    """The same as `_profiled` gives, for x ∓ std."""
    x, std = fits.point.x, fits.std
    wanted = limits = xp.concatenate([x - std, x + std], -1)
    status = xp.where(xp.isinf(wanted), np.int32(Limit.INFINITE), np.int32(Limit.FOUND))
    if bounds is not None:
        lower, upper = xp.maximum(x - std, bounds.lower), xp.minimum(x + std, bounds.upper)
        limits = xp.concatenate([lower, upper], -1)
        is_bound = (limits == xp.concatenate(bounds, -1)) & xp.isfinite(limits)
        status = xp.where(is_bound, np.int32(Limit.BOUND), status)
    status = xp.where(xp.isnan(wanted), np.int32(Limit.FAILED), status)
    return limits, status, None, xp.zeros(x.shape[:-1], np.int32)


def _assembled(program: Program, fits: Parabola, found: Any, xp: Any) -> Errors:
    layout, (limits, status, lowest, nfev) = program.objective.layout, found
    n = layout.size
    return Errors(
        x=layout.unflatten(fits.point.x),
        std=layout.unflatten(fits.std),
        lower=layout.unflatten(limits[..., :n]),
        upper=layout.unflatten(limits[..., n:]),
        lower_status=layout.unflatten_mask(status[..., :n]),
        upper_status=layout.unflatten_mask(status[..., n:]),
        covariance=fits.covariance,
        lower_minimum=xp.any(status == int(Limit.LOWER_MINIMUM), -1),
        lowest=lowest if lowest is None else layout.unflatten(lowest),
        nfev=nfev,
    )
