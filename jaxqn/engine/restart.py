"""The beginning of a descent: its units, its first H and its first direction."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxqn.engine import bowl, box, units
from jaxqn.engine.carry import (
    NEAR,
    OUTGROWN,
    OVERDUE,
    SEARCHING,
    SETTLED,
    STUCK,
    Descent,
    Frame,
    Inputs,
    Survey,
)
from jaxqn.engine.control import stored
from jaxqn.engine.descent import Descender
from jaxqn.engine.site import Site
from jaxqn.engine.verdict import Finding
from jaxqn.methods.algebra import dot, largest, length, outer, select, some, where
from jaxqn.methods.named import Method, is_dense, takes_any_units, update_of, uses_hessian
from jaxqn.methods.parts import Point

# Newton's step is in reach if this share of it may be tried at once.
LEAST_TRUSTED = 0.1
# A survey's Hessian still holds after a step of this share of each variable's size.
FINISHES_WITHIN = 1e-2


def first_units(method: Method, point: Point, inputs: Inputs) -> tuple[Array, Array]:
    """The units before any probe, and whether a survey should measure better ones."""
    (x, f, _), g, H0 = point, box.gradient(inputs.box, point), inputs.hess_inv0
    if H0 is not None:
        return lax.sqrt(H0) if H0.ndim == 1 else jnp.ones_like(x), jnp.bool_(False)
    if not takes_any_units(method):
        return units.common_unit(x, f, g), jnp.bool_(False)
    guess = units.guessed_unit(x, f, g)
    # Always measuring makes the iterates the same in any units, which gtol would undo anyway.
    alike = units.seem_alike(x, g) & (inputs.is_literal | (x.size > units.MOST_PROBED))
    unit = where(alike, units.common_unit(x, f, g), guess)
    if inputs.stride is None:
        return unit, ~alike
    given = inputs.stride * lax.rsqrt(length(inputs.stride * g))
    is_given = ~some(~units.is_positive(given))
    return where(is_given, given, unit), ~(alike | is_given)


def restart(
    descender: Descender, descent: Descent, site: Site, probes: Survey, found: Finding
) -> tuple[Descent, Frame]:
    x, inputs, measured = site.point.x, site.inputs, probes.end > 0
    descender = replace(descender, frame=descender.frame._replace(unit=found.unit))
    newton = box.feasible(inputs.box, site.point, found.d)
    way_here = (x - site.frame.start.x) / 4  # for the last step, since x itself may be all but zero
    is_in_reach = descender.trusted(jnp.ones_like(found.slope), x, way_here, newton) > LEAST_TRUSTED
    is_in_reach &= units.is_positive(-dot(site.g, newton))
    # Far from a minimum the Hessian misleads unless it is a bowl's. Its diagonal still guides.
    is_bowl = bowl.is_firm(probes) & is_in_reach
    informed = measured & (~site.first | is_bowl)
    unit, adopts = _units(descender, descent, site, probes, found, is_bowl)
    descender = replace(descender, frame=descender.frame._replace(unit=unit))
    descent, guess = _with_hessian(descender, descent, site, probes, found, informed, adopts)

    lead = descent.Hg if uses_hessian(descender.method) else descender.times_unit(site.g)
    d = box.feasible(inputs.box, site.point, -descender.times_unit(lead))
    way: Any = d, dot(site.g, d), guess
    informed &= descent.phase != OVERDUE
    informed &= ~inputs.is_literal | descender.scaled  # else the paper's own restart stands
    # Too long a Newton step is mostly its flattest variables, which would be flung away.
    # The plain direction then takes its place, with a step that promises as much.
    d, promise = where(is_in_reach, newton, d), dot(site.g, newton)
    slope = dot(site.g, d)
    guess = where(units.is_positive(promise / slope), promise / slope, jnp.finfo(x.dtype).max)
    onward = d, slope, descender.trusted(guess, x, way_here, d)
    # Off a saddle, or if the reach was set too low, a probe has gained more than that promises.
    escapes = probes.drop < lax.max(found.slope, slope * onward[2])
    escape = probes.escape, probes.drop, jnp.ones_like(guess)
    way = select(informed, select(escapes, escape, onward), way)

    is_near = descender.is_near(x, newton, FINISHES_WITHIN)
    descent = descent._replace(
        phase=where(way[1] < 0, SEARCHING, where(inputs.is_literal, STUCK, SETTLED)),
        finishing=found.is_bowl & is_near & ~escapes & descender.hands_over,
        least_slope=jnp.full_like(guess, jnp.finfo(x.dtype).min),
        idle=jnp.int32(0),
    )
    return descender.aim(descent, *way), descender.frame


def _units(
    descender: Descender,
    descent: Descent,
    site: Site,
    probes: Survey,
    found: Finding,
    is_bowl: Array,
) -> tuple[Array, Array]:
    """The units of the next descent, and whether they are the measured ones."""
    (x, _, _), g, old, adopts = site.point, site.g, site.frame.unit, probes.end > 0
    if probes.sample is not None:
        slow = (descent.phase == OVERDUE) | (descender.frame.fruitless > 0)
        adopts &= site.first | units.is_better(found.unit, old, x, slow)
    unit = where(is_bowl & site.first, found.unit, units.within_reach(found.unit, x, g))
    unit = where(adopts, unit, old)
    if descender.scaled:
        growth = lax.sqrt(dot(g * old, descent.Hg) / dot(g * old, g * old))
        unit = where((descent.phase == OUTGROWN) & units.is_positive(growth), growth * old, unit)
    return unit, adopts


def _with_hessian(
    descender: Descender,
    descent: Descent,
    site: Site,
    probes: Survey,
    found: Finding,
    informed: Array,
    has_new_units: Array,
) -> tuple[Descent, Array]:
    """The descent with its first H, and the first step along -H g."""
    x, g, update = site.point.x, descender.times_unit(site.g), update_of(descender.method)
    H0, is_guess, step = _plain_hessian(descender, x, site.g, site.first)
    chosen = update.init(x, H0), dot(H0, g) if H0.ndim else H0 * g, is_guess
    if descender.scaled and probes.H is not None and is_dense(descender.method):
        H = probes.H * outer(site.frame.unit / found.unit)
        whole = update.init(x, H), dot(g, H), jnp.bool_(False)
        chosen = select(informed, whole, (*chosen[:2], is_guess & (probes.end == 0)))
    if descender.hands_over:  # a survey that was called off leaves H as it was
        keep = stored((descent.phase == NEAR) & ~has_new_units & (descender.frame.fruitless == 0))
        chosen = select(keep, (descent.hessian, descent.Hg, jnp.bool_(False)), chosen)
    unit = descender.times_unit(jnp.ones_like(x))
    sound = descent.sound and select(site.first, (chosen[0], unit), descent.sound)
    return descent._replace(hessian=chosen[0], Hg=chosen[1], rescale=chosen[2], sound=sound), step


def _plain_hessian(
    descender: Descender, x: Array, g: Array, first: Array
) -> tuple[Array, Array, Array]:
    """H0 in the method's variables, whether its size is a mere guess, and the first step."""
    method, H0, one = descender.method, descender.inputs.hess_inv0, jnp.ones((), g.dtype)
    automatic = jnp.bool_(H0 is None and method.hess_inv0 == "auto")
    H0 = one if H0 is None or H0.ndim == 1 else H0
    if descender.scaled:
        identity = jnp.eye(g.size, dtype=g.dtype) if H0.ndim else one
        return where(first, H0, identity), automatic | ~first, one
    if H0.ndim:
        return H0, automatic, one
    # The automatic first step moves no coordinate further than `reach`, however f is scaled.
    reach = jnp.maximum(1, 0.1 * largest(x)) / largest(g)
    automatic |= descender.frame.fruitless > 0  # the given H0 has had its retry
    H0 = where(automatic & units.is_positive(reach), reach, H0)
    return (H0, automatic, one) if uses_hessian(method) else (one, automatic, H0)
