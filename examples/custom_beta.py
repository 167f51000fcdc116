"""Define a conjugate-gradient coefficient, and profile it against the built-in ones."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqn import Method, bench, problems
from jaxqn.methods import BETAS, ConjugateGradient, Wolfe


def hager_zhang(g: Array, q: Array, p: Array) -> Array:
    """Hager and Zhang (2005), from the gradient g, the last gradient q and the last direction p."""
    y = g - q
    beta = (y - 2 * p * (y @ y) / (p @ y)) @ g / (p @ y)
    return jnp.maximum(beta, -1 / (jnp.linalg.norm(p) * jnp.minimum(0.01, jnp.linalg.norm(q))))


search = Wolfe(c2=0.1, strong=True)
methods = {
    name: Method(direction=ConjugateGradient(beta), line_search=search)
    for name, beta in {"hager-zhang": hager_zhang, **BETAS}.items()
}
# Wood's function from eight starts. A suite's name, such as "yuan", works here too.
wood = problems.get("wood")
starts = [scale * wood.x0 for scale in (-10, -1, 0.1, 0.5, 1, 2, 10, 100)]
records = bench.run(methods, [problems.Problem("wood", wood.fun, np.array(starts))])
print(bench.summary(records))
bench.plot_profiles(records, "custom_beta.png")
print("Profiles: custom_beta.png")
