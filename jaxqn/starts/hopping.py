"""`basinhopping`: many chains at once. They meet between stretches, to see if one has arrived."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqn.calls.bounds import read_sizes
from jaxqn.calls.memory import result_bytes
from jaxqn.calls.options import as_count, as_scalar, batch_call, parse, refuse, showing_options
from jaxqn.calls.program import Operands, Own
from jaxqn.calls.progress import progress_bar
from jaxqn.calls.route import Prepared, is_traced, prepare, run
from jaxqn.calls.traces import Trace, trace_of
from jaxqn.engine.carry import Inputs, Outcome
from jaxqn.engine.control import varying_like, while_loop
from jaxqn.result import Result
from jaxqn.schedules.devices import Placement, run_sharded
from jaxqn.schedules.rows import axes_of, own_inputs
from jaxqn.starts.chain import Chain, Hopper, Rules, first_chains
from jaxqn.starts.sampling import as_key

LONGEST_STRETCH = 16


@showing_options("callback", "warm_start")
def basinhopping(
    fun: Callable[..., Any],
    x0s: Any,
    args: Any = (),
    *,
    key: Any,
    niter: Any = 100,
    T: Any = 1.0,
    stepsize: Any = 0.5,
    take_step: Callable[[Array, Any], Any] | None = None,
    target: Any = None,
    args_axes: Any = None,
    shared_start: bool = False,
    workers: int | None = None,
    mesh: Any = None,
    **options: Any,
) -> Result:
    """Search for the global minimum, with one chain of hops for each start. Works under `jit`.

    A row of the result is a chain's best minimum, solved in full. Its `nit` counts the hops,
    and its `nfev` all the evaluations of the chain.

    Args:
        fun, x0s, args, args_axes, shared_start, workers, mesh: as in `minimize_batch`.
        key: a JAX random key, or a seed.
        niter: the hops of each chain.
        T: the temperature, in the unit of f: about the difference between neighbouring minima.
        stepsize: how far a hop moves each variable at most, given as a bound is. It adapts
            toward accepting half of the hops.
        take_step: a JAX function `take_step(key, x)` that returns the next start, in its place.
        target: all chains stop soon after one has reached this value.
        **options: those of `minimize_batch`, for each solve.

    Example:
        >>> import jax.numpy as jnp, jaxqn
        >>> def rugged(x):
        ...     return jnp.cos(14.5 * x - 0.3) + (x + 0.2) * x
        >>> print(jaxqn.basinhopping(rugged, jnp.array([1.0, -2.0]), key=0).x.round(3))
        [-0.195 -0.195]
    """
    refuse(options, "basinhopping", "warm_start")
    if not isinstance(T := as_scalar("T", T), jax.core.Tracer) and not T >= 0:
        raise ValueError(f"T must be zero or positive, got {T!r}")
    target = -np.inf if target is None else as_scalar("target", target)
    if not isinstance(target, jax.core.Tracer) and np.isnan(target):
        raise ValueError("target is NaN: give a value of fun, or None")
    if not (take_step is None or callable(take_step)):
        raise TypeError(f"take_step must be a function take_step(key, x), got {take_step!r}")
    key, niter = as_key(key), as_count("niter", niter, 0)
    if niter is None:
        raise TypeError("niter must be the number of hops, got None")
    call, given = batch_call(fun, x0s, args, args_axes, workers, options, shared_start)
    prepared = program, operands, parts, own, placement, _ = prepare(call, *parse(given), mesh)
    sizes, count = read_sizes("stepsize", stepsize, parts), len(operands.variables[0])
    step, constants = (None, []) if take_step is None else _traced_step(take_step, prepared, key)
    rules = Rules(key, niter, T, target, constants)
    if is_traced((rules, sizes)):
        prepared = prepared._replace(device=None)
    if count and prepared.is_direct(progress=given.progress):
        solve = partial(_on_the_host, prepared, step, rules, sizes, workers, given.progress)
    else:
        hopper = Hopper(program, step, awaited=1)
        make = partial(jax.jit, partial(_traced, hopper), static_argnums=(3, 4))
        traced = program.variants.get_or_make(hopper, make)
        solve = partial(traced, operands, rules, sizes, own, placement)
    return run(solve, prepared)


def _traced_step(take_step: Any, prepared: Prepared, key: Array) -> tuple[Trace, list[Any]]:
    objective, parts = prepared.program.objective, prepared.parts
    layout, (*data, x) = objective.layout, objective.types[objective.constant_count :]

    def step(key: Array, x: Array, data: list[Array]) -> Array:
        moved = take_step(key, parts.fill(layout.unflatten(x), data)[0])
        try:
            leaves = parts.of_variables(parts.x0_structure.flatten_up_to(moved))
        except (TypeError, ValueError):
            leaves = []
        if tuple(map(np.shape, leaves)) != layout.shapes:
            raise ValueError(f"take_step must return a point shaped like x, but gave {moved!r}")
        return layout.flatten(leaves)

    with prepared.on_one_device():
        like = jax.ShapeDtypeStruct((), key.dtype)
        return trace_of(jax.make_jaxpr(step)(like, x, data), lift=True)


def _stretch_after(hops: Any, rules: Rules, xp: Any) -> Any:
    """The hop at which the chains next meet. Early stretches are short, to waste little."""
    return xp.minimum(hops + xp.clip(hops // 8, 1, LONGEST_STRETCH), rules.niter).astype(np.int32)


def _begin(
    hopper: Hopper, inputs: Inputs, rules: Rules, sizes: list[Any], xp: Any
) -> tuple[Chain, Rules]:
    program, x0s = hopper.program, inputs.x0
    stepsize = program.objective.layout.flatten_bound(sizes, x0s.shape[:1], xp)
    T, target = (xp.asarray(a).astype(x0s.dtype) for a in (rules.temperature, rules.target))
    rules = rules._replace(
        niter=xp.asarray(rules.niter).astype(np.int32), temperature=T, target=target
    )
    return first_chains(x0s, stepsize, program.blank_outcome, xp), rules


def _outcomes(chains: Chain) -> Outcome:
    return chains.best._replace(nit=chains.hops, nfev=chains.nfev)


def _on_the_host(
    prepared: Prepared,
    step: Trace | None,
    rules: Rules,
    sizes: list[Any],
    workers: int | None,
    progress: bool,
) -> Result:
    program, direct = prepared.program, prepared.direct(workers)
    hopper, hops = Hopper(program, step, awaited=0), np.int32(-1)
    chains, rules = _begin(hopper, direct.inputs, rules, sizes, np)
    size = 2 * result_bytes(program.settings, program.objective.layout)
    with progress_bar(direct.size * (int(rules.niter) + 1), "hop", progress) as report:
        while hops < rules.niter and not chains.has_arrived.any():
            stretch = int((until := _stretch_after(hops, rules, np)) - hops)
            counted = partial(lambda stretch, count: report(stretch * count), stretch)
            chains = direct.map(hopper, hopper, chains, size, False, (rules, until), counted)
            hops = until
    return prepared.placed(direct.finished(_outcomes(chains), prepared.operands.limits))


def _traced(
    hopper: Hopper,
    operands: Operands,
    rules: Rules,
    sizes: list[Any],
    own: Own,
    placement: Placement | None,
) -> Result:
    program = hopper.program
    chains, rules = _begin(hopper, program.inputs(operands, jnp), rules, sizes, jnp)

    def search(arrays: tuple[Operands, Chain, Rules]) -> Result:
        inputs = program.inputs(arrays[0], jnp)
        held, chains, rules = lax.stop_gradient((inputs, *arrays[1:]))
        each = jax.vmap(hopper, (axes_of(own_inputs(held, own)), 0, None, None))

        def stretch(carry: tuple[Array, Array, Chain]) -> tuple[Array, Array, Chain]:
            until = _stretch_after(carry[0], rules, jnp)
            chains = each(held, carry[2], rules, until)
            arrived = jnp.any(chains.has_arrived).astype(np.int32)
            return until, lax.pmax(arrived, placement.names) if placement else arrived, chains

        start = jnp.int32(-1), jnp.int32(0), varying_like(chains, held)
        chains = while_loop(lambda c: (c[0] < rules.niter) & (c[1] == 0), stretch, start)[2]
        return program.finished(inputs, _outcomes(chains), own, arrays[0].limits)

    arrays = operands, chains, rules
    if placement is None:
        return search(arrays)
    return run_sharded(
        search, arrays, jax.tree.broadcast((operands.own(own), True, False), arrays), placement
    )
