"""Starting from the state of an earlier solve."""

import jax.numpy as jnp
from jax import Array

from jaxqn.engine.loop import RUNNING, Loop
from jaxqn.engine.state import RESTARTING, SEARCHING, Inputs, State
from jaxqn.methods.algebra import dot, largest, select
from jaxqn.methods.named import update_of, uses_hessian
from jaxqn.methods.parts import Point
from jaxqn.status import Status

ULPS = 8


def begin(loop: Loop, inputs: Inputs, verify: bool) -> State:
    """The first state of a call. Without `verify`, an earlier state is taken on trust."""
    if inputs.earlier is None:
        return loop.load(inputs.x0)
    if not verify:
        return _carried_over(loop, inputs.earlier)
    x = inputs.x0
    point = Point(x, *loop.value_and_grad(x, inputs.params))
    # Two compilations of one objective differ by rounding. Moving x by a few ulps, up and
    # down by turns, shows how much that can be.
    ulps = ULPS * loop.stopping.eps * jnp.resize(jnp.array([1, -1], x.dtype), x.shape)
    _, nudged = loop.value_and_grad(x + ulps * x, inputs.params)
    return reseat(loop, inputs.earlier, point, inputs, largest(nudged - point.g))


def reseat(
    loop: Loop, earlier: State, point: Point, inputs: Inputs, g_noise: Array | float
) -> State:
    """Go on exactly where `earlier` stopped if `point` agrees with it; else keep only H."""
    noise, old = loop.stopping.noise, earlier.search.best
    x_noise = ULPS * loop.stopping.eps * largest(old.x)
    f_noise = x_noise * jnp.sum(jnp.abs(old.g) + g_noise)
    same = (
        (largest(point.x - old.x) <= x_noise)
        & (jnp.abs(point.f - old.f) <= noise(old.f) + f_noise)
        & (largest(point.g - old.g) <= noise(largest(old.g)) + g_noise)
    )
    resumed = _carried_over(loop, _retested(loop, earlier, inputs))
    return select(same, resumed, _with_hessian(loop, earlier, point, inputs))


def _carried_over(loop: Loop, state: State) -> State:
    sound = state.hessian if loop.keep_hessian else None
    return state._replace(spent=(state.nit, state.search.nfev), sound_hessian=sound)


def _retested(loop: Loop, state: State, inputs: Inputs) -> State:
    """Undo or grant convergence, since this call's tolerance may differ from the last."""
    norm = loop.stopping.gradient_norm(state.search.best.g)
    passes = loop.stopping.passes(norm, state.progress, inputs.gtol)
    ended = state.status != RUNNING
    status = jnp.where(ended, jnp.where(passes, jnp.int32(Status.CONVERGED), RUNNING), RUNNING)
    # A solve that had given up gets a fresh try, and with it a fresh verdict.
    gave_up = ended & (state.progress.setbacks > 0)
    setbacks = jnp.where(gave_up, 0, state.progress.setbacks)
    nudges = jnp.where(gave_up, 0, state.progress.nudges)
    progress = state.progress._replace(setbacks=setbacks, nudges=nudges)
    state = state._replace(status=status, progress=progress)
    restart = ~passes & (gave_up | (state.search.phase == RESTARTING))
    return select(restart, loop.restart(state, inputs), state)


def _with_hessian(loop: Loop, earlier: State, point: Point, inputs: Inputs) -> State:
    cold = loop.advance(loop.load(point.x), point, inputs)
    cold = cold._replace(spent=(jnp.int32(0), jnp.int32(0)))
    if not uses_hessian(loop.method):
        return cold
    Hg = update_of(loop.method).apply(earlier.hessian, point.g)
    slope = -dot(point.g, Hg)
    warm = cold._replace(
        hessian=earlier.hessian,
        Hg=Hg,
        rescale=jnp.bool_(False),
        sound_hessian=earlier.hessian if loop.keep_hessian else None,
    )
    warm = loop.aim(warm, -Hg, slope, jnp.ones_like(slope), jnp.int32(SEARCHING))
    usable = (slope < 0) & jnp.isfinite(slope) & ~earlier.rescale & (earlier.nit > 0)
    return select(usable & (cold.status == RUNNING), warm, cold)
