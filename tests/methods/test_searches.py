"""Each line search ends, and the step that it accepts meets its own conditions."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxqn import Method, minimize, problems
from jaxqn import methods as m

SEARCHES = {
    "armijo": (m.Armijo(0.2), lambda drop, slope: drop >= 0.2),
    "goldstein": (m.Goldstein(0.25), lambda drop, slope: 0.25 <= drop <= 0.75),
    "weak": (m.Wolfe(0.1, 0.5), lambda drop, slope: drop >= 0.1 and slope <= 0.5),
    "strong": (
        m.Wolfe(1e-4, 0.1, strong=True),
        lambda drop, slope: drop >= 1e-4 and abs(slope) <= 0.1,
    ),
}
every_search = pytest.mark.parametrize("name", SEARCHES)


@cache
def judge_of(search):
    return jax.jit(search.judge)


def run(search, phi, guess, noise=0.0):
    """The accepted step or None, and the number of trials."""
    line = m.Line(*map(np.float64, (*phi(0.0), noise)))
    step, state = search.start(line, jnp.float64(guess))
    for number in range(1, 2000):
        trial = m.Trial(step, *map(np.float64, phi(float(step))), np.int32(number))
        verdict = judge_of(search)(state, line, trial)
        if verdict.accept or verdict.give_up:
            return (float(step) if verdict.accept else None), number
        step, state = verdict.next_step, verdict.state
    raise AssertionError("the search did not end")


@every_search
@given(
    power=st.floats(-8, 8),
    quartic=st.floats(0, 100),
    ripple=st.floats(0, 0.9),
    wall=st.floats(20, 1e4),
)
def test_the_accepted_step_meets_the_conditions(name, power, quartic, ripple, wall):
    def phi(t):
        if t > wall:
            return np.nan, np.nan
        value = -t + t**2 / 2 + quartic * t**4 + ripple * np.sin(9 * t) / 9
        return value, -1 + t + 4 * quartic * t**3 + ripple * np.cos(9 * t)

    search, holds = SEARCHES[name]
    step, _ = run(search, phi, 10**power)
    assert holds(phi(step)[0] / (step * phi(0)[1]), phi(step)[1] / phi(0)[1])


@every_search
@pytest.mark.parametrize(
    "beyond", [(np.nan, np.nan), (1.0, -1.0)], ids=["non-finite", "wrong slope"]
)
def test_a_hopeless_search_gives_up(name, beyond):
    assert run(SEARCHES[name][0], lambda t: beyond if t else (0, -1), 1)[0] is None


@pytest.mark.parametrize("name", ["goldstein", "weak", "strong"])
def test_an_endless_descent_gives_up(name):
    assert run(SEARCHES[name][0], lambda t: (-t, -1), 1)[0] is None


def test_interpolation_is_exact_on_a_cubic():
    step, trials = run(m.Wolfe(c2=0.01, strong=True), lambda t: (t**3 / 3 - t, t**2 - 1), 1.5)
    assert (step, trials) == (pytest.approx(1), 2)


def test_slopes_decide_once_f_stops_resolving():
    def phi(t):
        return 1 + 2e-16 * (t > 0), 1e-20 * (t - 1)

    assert run(m.Wolfe(), phi, 1, noise=1e-12) == (1, 1)
    assert run(m.Wolfe(approximate=False), phi, 1, noise=1e-12)[0] is None


def test_armijo_copes_with_a_far_start():
    method = Method(line_search=m.Armijo(), hess_inv0="identity")
    result = minimize(problems.get("raydan2").fun, [200, 200], method=method, maxiter=1)
    assert result.nit == 1
    assert 250 < result.nfev < 300
