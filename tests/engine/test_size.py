"""The size of the program sets the time to compile it, and unlike that time it never varies."""

import jax
import numpy as np
import pytest

from jaxqn import minimize_batch


# About 1,000 of these lines are the excursion, without which many slopes pass for minima. About 30
# make `ftol` and `target` inputs, and about 130 let a start branch past the excursion. These two
# save more time than they take to compile.
@pytest.mark.skipif(jax.__version_info__ < (0, 12), reason="the limits are those of the newest JAX")
@pytest.mark.parametrize(("verify", "most"), [(True, 3180), (False, 740)])
def test_lines_of_stablehlo(verify, most):
    solve = jax.jit(lambda x: minimize_batch(lambda x: x @ x, x, verify=verify))
    with jax.enable_x64(False):
        assert len(solve.lower(np.zeros((8, 4), np.float32)).as_text().splitlines()) <= most
