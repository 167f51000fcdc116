"""The descent: search, update, next direction. It goes down, or it says why it stops."""

from dataclasses import dataclass
from functools import cached_property, partial

import jax.numpy as jnp
from jax import Array, lax

from jaxqn.engine import box
from jaxqn.engine.control import either, first_match, instead_if
from jaxqn.engine.precision import Precision
from jaxqn.engine.scale import MOST_PROBED
from jaxqn.engine.state import (
    ACCEPTED,
    BEGUN,
    INVALID,
    MET,
    OUTGROWN,
    OVERDUE,
    REJECTED,
    SEARCHING,
    SETTLED,
    STUCK,
    UPHILL,
    Descent,
    Frame,
    Inputs,
    Search,
)
from jaxqn.methods.algebra import dot, largest, select, some, total, where
from jaxqn.methods.named import Method, update_of, uses_hessian
from jaxqn.methods.parts import Line, Move, Point, Trial

# With sampled units, an H this much larger than its first one shows that they are stale.
MOST_GROWTH = 100


@dataclass(frozen=True)
class Descender:
    """The steps of a descent, with all that stays fixed while it runs."""

    method: Method
    precision: Precision
    scaled: bool
    """Whether the method's parts see the variables x / unit."""
    frame: Frame
    inputs: Inputs

    def __post_init__(self) -> None:
        _ = self.per_unit  # computed here, so that the loop multiplies and need not divide

    @cached_property
    def per_unit(self) -> Array:
        return 1 / self.frame.unit

    def trial_x(self, descent: Descent) -> Array:
        return box.project(self.inputs.box, descent.point.x + descent.search.step * descent.d)

    def step(self, descent: Descent, new: Point) -> Descent:
        """`judge`, and `conclude` if the search has ended, without branches."""
        descent = self.judge(descent, new)
        return select(descent.phase == SEARCHING, descent, self.conclude(descent))

    def judge(self, descent: Descent, new: Point) -> Descent:
        """Hand one evaluation to the line search."""
        search, bounds = descent.search, self.inputs.box
        slope = box.path_slope(bounds, new, descent.d)
        # These two sums are finite only if all of g and x are.
        distance = total(lax.abs(new.x - search.best.x))
        finite = lax.is_finite(new.f) & lax.is_finite(slope) & lax.is_finite(distance)
        trial = Trial(search.step, where(finite, new.f, jnp.nan), slope, search.trials + 1)
        line, judge = self._line(descent), self.method.line_search.judge

        moved, accept = distance > 0, judge(search.state, line, trial).accept
        if bounds is not None:
            accept |= box.ends_search(bounds, descent.point, new, descent.d)
        accept = (accept & finite & moved) | (descent.nfev == 0)
        taken = search._replace(best=new, best_step=search.step, trials=trial.number)

        def accepted() -> tuple[Search, Array]:
            return taken, where(finite, ACCEPTED, REJECTED)

        def rejected() -> tuple[Search, Array]:  # only here is the next step worked out
            verdict = judge(search.state, line, trial)
            best = select(trial.f < search.best.f, taken[:2], search[:2])
            phase = where(verdict.give_up | ~moved, REJECTED, SEARCHING)
            return Search(*best, verdict.next_step, verdict.state, trial.number), phase

        search, phase = either(accept, accepted, rejected)
        return descent._replace(search=search, nfev=descent.nfev + 1, phase=phase)

    def conclude(self, descent: Descent) -> Descent:
        """After a search: update H, pick the next direction, and say whether to go on."""
        inputs, frame = self.inputs, self.frame
        old, new, step = descent.point, descent.search.best, descent.search.best_step
        move, update = self._move(descent), update_of(self.method)
        hessian, Hg = update.update(descent.hessian, move)
        g = box.gradient(inputs.box, new)
        if inputs.box is not None:  # the product is stale if the active set has changed
            changed = some(g != box.secant_gradient(inputs.box, old, new))
            move = move._replace(new=move.new._replace(g=self.times_unit(g)))
            Hg = instead_if(changed, partial(update.apply, hessian), move.new.g, Hg)
        d = box.feasible(inputs.box, new, self.times_unit(self.method.direction(move, Hg)))
        slope = dot(g, d)
        guess = jnp.ones_like(slope)
        if not uses_hessian(self.method):
            guess = _repeat_decrease(move, slope)

        first, failed = descent.nfev == 1, descent.phase != ACCEPTED
        nit = descent.nit + ((step > 0) & (descent.phase != SEARCHING)).astype(jnp.int32)
        # Once f stops resolving, only the slope shows progress. On a hard problem its
        # records lie far apart, so patience grows with the solve.
        fell = old.f - new.f > self._line(descent).noise
        patience = where(frame.noise > self.precision.rounding(frame.f), 32, jnp.int32(256))
        idle = where(fell | (slope > descent.least_slope), 0, descent.idle + 1)
        endings = [
            (first & failed, INVALID),
            (self._is_met(old, new, g, ~(first | failed)), MET),
            (first, BEGUN),
            (failed | (4 * idle > patience + nit), STUCK),
            (~((slope < 0) & lax.is_finite(slope)), UPHILL),
            (nit >= frame.due, OVERDUE),
        ]
        trusted = self.trusted(guess, new.x, move.s, d)
        if self.scaled and g.size > MOST_PROBED:
            endings.append((-slope > MOST_GROWTH * dot(move.new.g, move.new.g), OUTGROWN))
        settled = self.precision.is_settled(
            new._replace(g=g), frame.start.x, self.per_unit, guess * d, 1
        )
        endings.insert(3, (settled & ~failed & ~inputs.is_literal, SETTLED))
        if descent.sound is not None:
            tiny = jnp.all(lax.abs(new.x - old.x) <= self.precision.eps**0.5 * lax.abs(new.x))
            sound = select(tiny, descent.sound, (hessian, self.times_unit(jnp.ones_like(g))))
            descent = descent._replace(sound=sound)
        descent = descent._replace(
            point=new,
            hessian=hessian,
            Hg=Hg,
            rescale=jnp.bool_(False),
            phase=first_match(*endings, otherwise=SEARCHING),
            nit=nit,
            last_step=where(step > 0, step, descent.last_step),
            least_slope=lax.max(slope, descent.least_slope),
            idle=idle,
        )
        return self.aim(descent, d, slope, trusted)

    def aim(self, descent: Descent, d: Array, slope: Array, guess: Array) -> Descent:
        """Begin a line search along d."""
        descent = descent._replace(d=d, slope=slope)
        step, state = self.method.line_search.start(self._line(descent), guess)
        search = Search(descent.point, jnp.zeros_like(step), step, state, jnp.int32(0))
        return descent._replace(search=search)

    def times_unit(self, v: Array) -> Array:
        """A gradient in the method's variables, or the method's step in the user's."""
        return v * self.frame.unit if self.scaled else v

    def trusted(self, guess: Array, x: Array, s: Array, d: Array) -> Array:
        """A first trial far beyond both x's own size and the last step s may land on a plateau."""
        if not self.scaled or self.inputs.hess_inv0 is not None:
            return guess
        room = largest(0.5 * lax.abs(x * self.per_unit) + 2 * lax.abs(s))
        most = room / largest(d * self.per_unit)
        return where((most > 0) & (most < guess), most, guess)

    def _move(self, descent: Descent) -> Move:
        old, new, d, bounds = descent.point, descent.search.best, descent.d, self.inputs.box
        gradients = box.gradient(bounds, old), box.secant_gradient(bounds, old, new)
        xs = old.x, new.x
        if self.scaled:  # measured from old.x, so that an offset costs s no digits
            xs, d = (jnp.zeros_like(d), (new.x - old.x) * self.per_unit), d * self.per_unit
        old = Point(xs[0], old.f, self.times_unit(gradients[0]))
        new = Point(xs[1], new.f, self.times_unit(gradients[1]))
        return Move(old, new, d, descent.search.best_step, descent.Hg, descent.rescale)

    def _line(self, descent: Descent) -> Line:
        f = descent.point.f
        return Line(f, descent.slope, self.precision.rounding(f) + self.frame.noise_at(f))

    def _is_met(self, old: Point, new: Point, g: Array, stepped: Array) -> Array:
        inputs, met = self.inputs, jnp.bool_(False)
        if inputs.gtol is not None:
            met = self.precision.meets(g, inputs.gtol) & inputs.is_literal
        if inputs.ftol is not None:
            size = jnp.maximum(jnp.maximum(lax.abs(old.f), lax.abs(new.f)), 1)
            met |= stepped & (lax.abs(old.f - new.f) <= inputs.ftol * size)
        return met & (new.f <= self.frame.start.f)


def _repeat_decrease(move: Move, slope: Array) -> Array:
    """The step to the minimum of a parabola that falls as far as the last move did."""
    before, after = dot(move.old.g, move.d), dot(move.new.g, move.d)
    return move.step * (before + jnp.minimum(after, 0)) / slope
