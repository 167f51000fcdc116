"""A call means what the same Python means, in JAX's default float32."""

from functools import partial
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import compilations, output_of, start_python
from numpy.testing import assert_allclose

from jaxqn import Solver, minimize, minimize_batch, multistart

STARTS = np.zeros((3, 2), np.float32)


@pytest.fixture(autouse=True)
def float32():
    with jax.enable_x64(False):
        yield


def distance(x, target):
    return jnp.sum((x - target) ** 2)


class Model:
    def __init__(self, target):
        self.target = target

    def loss(self, x):
        return distance(x, self.target)

    __call__ = loss


HOLDERS = {
    "argument": lambda model: (lambda x, m: m.loss(x), (model,)),
    "nested": lambda model: (lambda x, tree: tree["a"][0](x), ({"a": [model.loss]},)),
    "method": lambda model: (model.loss, ()),
    "callable": lambda model: (model, ()),
    "partial": lambda model: (partial(Model.loss, model), ()),
    "closure": lambda model: (lambda x: model.loss(x), ()),
}


def stepped(fun, args):
    solver = Solver(fun, args)
    result = solver.init(STARTS[0])
    for _ in range(5):
        result = solver.step(result)
    return result


ENTRIES = {
    "minimize": lambda fun, args: minimize(fun, STARTS[0], args),
    "batch": lambda fun, args: minimize_batch(fun, STARTS, args),
    "multistart": lambda fun, args: multistart(fun, STARTS, args),
    "solver": stepped,
}


@pytest.mark.parametrize("entry", ENTRIES)
@pytest.mark.parametrize("holder", HOLDERS)
def test_an_object_is_read_as_it_is_now(holder, entry):
    model = Model(1.0)
    fun, args = HOLDERS[holder](model)
    assert_allclose(ENTRIES[entry](fun, args).x, 1, rtol=1e-5)
    model.target = 5.0
    with compilations() as events:
        assert_allclose(ENTRIES[entry](fun, args).x, 5, rtol=1e-5)
    assert not events


def test_an_object_that_holds_a_tracer():
    model = Model(1.0)

    def solution(target):
        model.target = target
        return minimize(model.loss, STARTS[0]).x[0]

    assert solution(1.0) == pytest.approx(1)
    assert_allclose(jax.value_and_grad(solution)(4.0), (4, 1), rtol=1e-5)


def test_a_captured_array_that_changes_and_a_new_lambda():
    def make(target):
        return lambda x: distance(x, target)

    target = np.ones(2, np.float32)
    fun = make(target)
    minimize(fun, STARTS[0])
    target[:] = 2
    with compilations() as events:
        assert_allclose(minimize(fun, STARTS[0]).x, 2, rtol=1e-5)
        assert_allclose(minimize(make(2 * target), STARTS[0]).x, 4, rtol=1e-5)
    assert not events


@pytest.mark.parametrize(
    ("target", "number"),
    [(lambda k: k * k / 1e10, 100_000), (lambda k: k / 1e10, 10**10), (lambda w: w * 1e50, 1e-50)],
)
def test_python_numbers_keep_their_range(target, number):
    result = minimize(lambda x, k: distance(x, target(k)), STARTS[0], (number,))
    assert_allclose(result.x, 1, rtol=1e-5)


def test_python_integers_as_structure():
    def fun(x, count, n, order):
        total = jax.lax.fori_loop(0, count, lambda _, total: total + x, 0 * x)
        return jnp.linalg.norm(total - 6, order) ** 2 + jnp.sum(jnp.diff(x, n) ** 2)

    assert_allclose(minimize(fun, np.arange(3.0), (3, 2, 2)).x, 2, rtol=1e-4)


def test_the_users_own_error_comes_once_and_spoils_nothing():
    calls = []

    def fun(x, target):
        calls.append(target)
        return distance(x, target + 1)

    with pytest.raises(TypeError) as raised:
        minimize(fun, STARTS[0], ("one",))
    assert calls == ["one"]
    assert raised.value.__context__ is None
    minimize(fun, STARTS[0], (1.0,))
    with compilations() as events:
        assert_allclose(minimize(fun, STARTS[0], (2.0,)).x, 3, rtol=1e-5)
    assert not events


traces = []


def counted(x):
    traces.append(jax.config.jax_default_matmul_precision)
    return distance(x, 1.0)


def test_the_cache_follows_jax():
    for count in (3, 2):
        minimize_batch(counted, STARTS[:count])
    with jax.default_matmul_precision("highest"):
        minimize_batch(counted, STARTS)
    assert traces == [None, None, "highest"]
    with compilations() as events:
        minimize_batch(counted, np.zeros((200, 2), np.float32))
    assert not events


@pytest.mark.slow
def test_clearing_and_the_persistent_cache(tmp_path):
    script = """
import sys, jax, numpy as np, jaxqn
jax.config.update("jax_compilation_cache_dir", sys.argv[1])
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
jax.monitoring.register_event_listener(lambda event, **_: print(event))
def fun(x):
    print("traced")
    return (x**2).sum()
jaxqn.minimize_batch(fun, np.ones((3, 2)))
jax.clear_caches()
jaxqn.minimize_batch(fun, np.ones((3, 2)))
"""
    first, second = (output_of(start_python("-c", script, tmp_path)) for _ in range(2))
    assert first.count("traced") == 2
    assert "cache_misses" in first
    assert "cache_hits" in second
    assert "cache_misses" not in second


def test_pandas():
    series, frame = pd.Series([0.0, 1.0], ["a", "b"]), pd.DataFrame(STARTS, columns=["a", "b"])

    def fun(x, target):
        return distance(x, target.to_numpy())

    assert_allclose(minimize(fun, series, (series + 1,)).x, [1, 2], rtol=1e-5)
    with compilations() as events:
        assert_allclose(minimize(fun, series, (series + 2,)).x, [2, 3], rtol=1e-5)
    assert not events
    result = minimize_batch(
        lambda p, row: distance(p["w"], row), {"w": frame}, (frame + 3,), args_axes=0
    )
    assert_allclose(result.x["w"], 3, rtol=1e-5)


def test_an_object_in_x0_whose_numbers_cannot_be_reached_is_refused():
    def fun(p):
        return distance(p[0], p[1].target)

    for held in SimpleNamespace(target=np.ones(2)), Model(np.ones(2)):
        with pytest.raises(TypeError, match="which is no pytree"):
            minimize(fun, (STARTS[0], held))
        assert_allclose(minimize(fun, (STARTS[0], held), fixed=(False, True)).x[0], 1, rtol=1e-5)


def test_a_random_key_for_each_start():
    keys = jax.random.split(jax.random.key(0), 3)
    result = minimize_batch(
        lambda x, key: distance(x, jax.random.normal(key, (2,))), STARTS, keys, args_axes=0
    )
    assert_allclose(result.x, [jax.random.normal(key, (2,)) for key in keys], rtol=1e-5)
