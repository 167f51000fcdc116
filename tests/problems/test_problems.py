import jax
import numpy as np
import pytest

from jaxqn import problems

PUBLISHED_FIRST_VALUES = [
    ("powell-badly-scaled", 2, 1.13526171735), ("beale", 2, 14.203125),
    ("biggs-exp6", 6, 0.779070075656), ("chebyquad", 4, 0.0711839288889),
    ("chebyquad", 6, 0.0464281722975), ("variably-dimensioned", 4, 3222.1875),
    ("variably-dimensioned", 8, 423478.5), ("freudenstein-roth", 2, 400.5),
    ("penalty1", 2, 22.56251), ("penalty1", 4, 885.06264), ("powell-singular", 8, 430),
    ("rosenbrock", 100, 1210), ("trigonometric", 6, 0.0104013590061),
    ("trigonometric", 10, 0.00707575946622), ("watson", 8, 30), ("Colville", 4, 19192),
    ("himmelblau", 2, 106), ("diagonal3", 2, 2.912150702494), ("cube", 2, 749.0384),
    ("white-holst", 2, 749.0384), ("psc1", 2, 87.6860481456), ("yuan-quartic", 4, 1116.111),
    ("sine-valley", 2, 5.551652475613), ("shallow", 2, 45), ("strait", 2, 936),
]  # fmt: skip


@pytest.mark.parametrize(("name", "n", "value"), PUBLISHED_FIRST_VALUES)
def test_the_value_at_the_standard_start(name, n, value):
    problem = problems.get(name, n)
    assert jax.jit(problem.fun)(problem.x0) == pytest.approx(value, rel=1e-10)


@pytest.mark.parametrize(
    ("name", "n"),
    [
        *((name, None) for name in problems.NAMES),
        ("chebyquad", 4),
        ("chebyquad", 6),
        ("watson", 4),
        ("raydan1", 7),
    ],
)
def test_known_minimisers_are_stationary_and_have_their_values(name, n):
    problem = problems.get(name, n)
    evaluate = jax.jit(jax.value_and_grad(problem.fun))
    assert np.isfinite(evaluate(problem.x0)[0])
    for minimum in problem.minima:
        if minimum.x is not None:
            value, gradient = evaluate(minimum.x)
            assert value == pytest.approx(minimum.fun, rel=1e-9, abs=1e-12)
            assert np.linalg.norm(gradient) < 1e-4


def test_penalty1_has_its_published_minimum():
    assert problems.get("penalty1", 10).minima[0].fun == pytest.approx(7.0876514671e-5)


def test_the_suites_have_the_papers_sizes():
    sizes = {name: sum(len(p.starts) for p in problems.suite(name)) for name in problems.SUITES}
    assert sizes == {
        "hbfgs": 180 - 3,
        "cg-broyden": 147 - 3,
        "bfgs-wam": 177,
        "mbfgs": 24,
        "yuan": 5,
    }


def test_wrong_requests():
    with pytest.raises(ValueError, match="n = 2, 4, 6"):
        problems.get("rosenbrock", 3)
    with pytest.raises(ValueError, match="unknown problem"):
        problems.get("scale")
    with pytest.raises(ValueError, match="unknown suite"):
        problems.suite("all")
