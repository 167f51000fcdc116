import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxqn import Status, best_of
from jaxqn.starts import best

STARTS, TILTS = np.array([-1.5, 1.2, np.nan, -0.8, -1.1]), np.array([0.3, -0.3, 0.1])
LOWEST = [min(np.roots([4, 0, -4, t]), key=lambda x: t * x) for t in TILTS]


def wells(x, tilt):
    return (x**2 - 1) ** 2 + tilt * x


@pytest.mark.parametrize(
    ("how", "solves"), [("direct", 99), ("direct", 1), ("jit", 6), ("mesh", 99)]
)
def test_each_data_set_gets_its_lowest(how, solves, monkeypatch):
    monkeypatch.setattr(best, "ROUND_SOLVES", solves)
    mesh = jax.make_mesh((2,), ("sets",)) if how == "mesh" else None

    def solve(tilts):
        return best_of(wells, STARTS, tilts, args_axes=0, mesh=mesh)

    found = (jax.jit(solve) if how == "jit" else solve)(TILTS)
    assert_allclose(found.x, LOWEST)
    assert np.asarray(found.success).all()
    assert found.reached.tolist() == [3, 1, 3]


def test_the_derivative_is_the_winners():
    found = jax.jit(jax.grad(lambda t: best_of(wells, STARTS, t, args_axes=0).x.sum()))(TILTS)
    assert_allclose(found, -1 / (12 * np.square(LOWEST) - 4))


def test_a_failure_wins_only_if_it_is_clearly_lower():
    def fun(x, level):
        return jnp.where(x < 0, (x + 2) ** 2 + 1, level + jnp.exp(-jnp.abs(x)))

    found = best_of(fun, np.array([3.0, -3]), np.array([0.5, 1, 2]), args_axes=0)
    assert found.status.tolist() == [Status.PLATEAU, Status.CONVERGED, Status.CONVERGED]


def test_one_data_set_with_fixed_leaves_and_bounds_for_each_start():
    x0s = {"x": np.array([1.5, -1.5]), "label": np.array([7, 8], np.int8)}
    options = {
        "fixed": {"x": False, "label": True},
        "upper": {"x": np.array([9, -1.1]), "label": None},
    }
    found = best_of(lambda p: wells(p["x"], 0.3), x0s, **options)
    assert (found.x["x"], found.x["label"], found.active_mask["x"], found.reached) == (
        -1.1,
        8,
        1,
        1,
    )


def test_memory_does_not_grow_with_the_starts():
    def solve(starts, tilts):
        return best_of(wells, starts, tilts, args_axes=0)

    shapes = (jax.ShapeDtypeStruct((count,), float) for count in (10_000, 100_000))
    assert jax.jit(solve).lower(*shapes).compile().memory_analysis().temp_size_in_bytes < 50e6
