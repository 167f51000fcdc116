"""What the first release stored and exported still opens."""

import importlib
import pickle

import numpy as np
import pytest
from helpers import ROOT
from numpy.testing import assert_allclose

import jaxqn


@pytest.fixture(scope="module")
def stored():
    return pickle.loads((ROOT / "tests/data/results-0.1.0.pickle").read_bytes())


def test_results_of_the_first_release(stored):
    for name in ("single", "limited", "cg", "multistart"):
        assert repr(pickle.loads(pickle.dumps(stored[name]))) == repr(stored[name])
    single, found = stored["single"], stored["multistart"]
    assert isinstance(single, jaxqn.Result)
    assert single.active_mask is None
    assert single.history.fun[single.nit] == single.fun
    assert isinstance(found, jaxqn.MultistartResult)
    assert found.fun == found.minima[0].fun
    assert found.counts.sum() == np.sum(found.labels >= 0)


def test_an_operator_of_the_first_release(stored):
    assert_allclose(stored["limited"].hess_inv.todense(), stored["limited_dense"], rtol=1e-5)


@pytest.mark.parametrize(
    ("module", "names"),
    [
        ("solve", "minimize minimize_batch Solver"),
        ("search", "multistart MultistartResult"),
        ("result", "Result"),
        ("status", "Status"),
        ("plots", "plot_history"),
        ("methods.named", "Method"),
    ],
)
def test_the_modules_that_public_names_came_from(module, names):
    for name in names.split():
        assert getattr(importlib.import_module(f"jaxqn.{module}"), name) is getattr(jaxqn, name)
