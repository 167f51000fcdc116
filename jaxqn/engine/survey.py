"""The survey: a fresh look at a point, from values and gradients alone.

Its probes come in this order, and `Survey.index` counts them.

1. Two probes a few ulps away measure the rounding error of f. They have negative numbers.
2. With many variables, random probes measure their units (units.py).
3. Conjugate probes measure the curvature, and test that f is a bowl (bowl.py).
4. If some direction was flat, two long probes tell whether it leads to infinity (ray.py).
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqn.engine import bowl, box, ray, units
from jaxqn.engine.carry import STUCK, Survey, Tries
from jaxqn.engine.control import stored
from jaxqn.engine.site import SOUND, Reading, Site
from jaxqn.methods.algebra import dot, select, some, where
from jaxqn.methods.parts import Point
from jaxqn.status import Status

NOISE_PROBES = 2


def extent(n: int) -> tuple[int, int]:
    """The probes that it takes to learn the units, and to judge a point as well."""
    return n if n <= units.MOST_PROBED else units.SAMPLES, bowl.end(n) + ray.PROBES


def begin(point: Point, unit: Array, noise: Array, index: Array, end: Array) -> Survey:
    n, zero, zeros = point.x.size, jnp.zeros_like(point.f), jnp.zeros_like(point.x)
    sampled = n > units.MOST_PROBED
    rows = jnp.zeros((bowl.LANCZOS_PROBES if sampled else n, n), zeros.dtype)
    return Survey(
        index=index,
        end=end,
        tries=Tries.first(zero),
        noise=noise,
        stiffness=zeros,
        S=rows,
        Y=rows,
        H=None if sampled else rows,
        firm=jnp.zeros(len(rows), bool),
        drift=zeros,
        onward=zero,
        wall=zero,
        escape=zeros,
        drop=zero,
        doubt=jnp.asarray(SOUND),
        runaway=jnp.zeros(n, bool),
        sample=units.blank_sample(unit) if sampled else None,
    )


class Surveyor(Site):
    """The steps of a survey. Make one outside the loop that takes them."""

    def trial_x(self, survey: Survey) -> Array:
        return box.project(self.inputs.box, self.point.x + self._step(survey)[0])

    def probe(self, survey: Survey, at: Callable[[Array], Point]) -> Survey:
        """Take in one evaluation, which `at` makes at `trial_x`."""
        (x, f, g), bounds = self.point, self.inputs.box
        step, shortens = self._step(survey)
        aimed = stored(x + step)
        new = at(box.project(bounds, aimed))
        cramped = np.False_ if bounds is None else some(box.is_outside(bounds, aimed))
        s, y = new.x - x, new.g - g
        probe = Reading(s, where(s == 0, self.free(y), y), new.f - f)
        kinds: list[Any] = [
            self._record_noise,
            *[self._record_sample] * (survey.sample is not None),
            partial(self._record_curvature, shortens, cramped),
            partial(ray.record, self),
        ]
        firsts = [0, *[units.SAMPLES] * (survey.sample is not None), bowl.end(x.size)]
        kind = sum((survey.index >= first).astype(jnp.int32) for first in firsts)
        return lax.switch(kind, kinds, survey, probe)

    def _step(self, survey: Survey) -> tuple[Array, Array]:
        """The step of the next probe, and whether it may be shortened."""
        s, shortens = bowl.step(self, survey)
        s = where(survey.index >= bowl.end(s.size), ray.step(self, survey), s)
        if survey.sample is not None:
            random = where(units.takes_part(s, survey.index), self._random_steps(survey), 0)
            s = where(survey.index < units.SAMPLES, random, s)
        return where(survey.index < 0, self._noise_step(survey), s), shortens

    def _record_curvature(self, shortens: Array, cramped: Any, *taken: Any) -> Survey:
        survey = bowl.record(self, shortens, cramped, *taken)
        if survey.sample is not None:
            return survey
        # Again and again, since each pass leaves a little of the firm directions in.
        drift = bowl.conjugate(survey, bowl.conjugate(survey, survey.drift))
        return survey._replace(drift=drift)

    def _noise_step(self, survey: Survey) -> Array:
        """Uphill, which leads away from any kink or jump that has stopped the descent."""
        (x, f, _), eps = self.point, self.precision.eps
        tiny = 4 * eps * lax.abs(x) + eps * lax.sqrt(lax.abs(f)) * self.frame.unit
        return survey.tries.length * self.free(where(self.g < 0, -tiny, tiny))

    def _record_noise(self, survey: Survey, probe: Reading) -> Survey:
        """On so short a step the trapezoid rule is exact. What it misses is rounding."""
        (s, y, rise), tries = probe, survey.tries
        error = lax.abs(rise - dot(self.g + 0.5 * y, s))
        # Two probes may well see too little. But an error measured elsewhere may be long gone.
        earlier = self.frame.noise_at(self.point.f)
        noise = lax.clamp(
            4 * error, earlier, where(rise == 0, lax.max(earlier, 4 * error), 128 * error)
        )
        # A difference of large terms moves in coarse steps; go on until it takes one.
        again = (self.phase == STUCK) & (rise == 0) & (tries.made < 4)
        index = survey.index + (~again).astype(jnp.int32)
        tries = tries._replace(
            made=tries.made + again.astype(jnp.int32),
            length=where(again, 32 * tries.length, 1.7 * tries.length),
        )
        return survey._replace(
            index=index,
            tries=select(index < 0, tries, Tries.first(rise)),
            noise=where(noise > survey.noise, noise, survey.noise),
        )

    def _random_steps(self, survey: Survey) -> Array:
        x, reach = self.point.x, lax.sqrt(self.window(survey)[1])
        steps = lax.max(
            where(reach > 0, reach, self.precision.eps) * survey.sample.unit, self.shortest
        )
        steps *= survey.tries.length * units.scatter(x, survey.index)
        # A long way back up a slope to infinity would look like a bowl.
        way = x - self.frame.start.x
        is_far = lax.abs(steps) > units.span(x, self.frame.start.x)
        steps = where(is_far & (steps * way < 0), -steps, steps)
        return steps * box.inward(self.inputs.box, x, steps)

    def _record_sample(self, survey: Survey, probe: Reading) -> Survey:
        (s, y, rise), length = probe, survey.tries.length
        finite = lax.is_finite(rise) & lax.is_finite(dot(self.free(y), s))
        steps = where(s == 0, self._random_steps(survey), s)
        sample = units.refined(survey.sample, survey.index, steps, y, self.g)
        sample = select(finite, sample, survey.sample)
        mattered = sample.heard | (self.point.x != self.frame.start.x)
        lost = box.inside(self.inputs.box, self.point.x, sample.silent & mattered)
        length = where(survey.index == units.SAMPLES - 1, 1, where(finite, length, 0.01 * length))
        return survey._replace(
            index=survey.index + 1,
            tries=survey.tries._replace(length=length),
            sample=sample,
            stiffness=where(sample.heard, 1 / units.sampled_unit(sample, self.g, self.fall), 0),
            doubt=where(some(lost), Status.PLATEAU, survey.doubt),
            runaway=lost,
        )
