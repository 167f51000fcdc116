"""jaxqn's methods behind the interfaces of SciPy, `jax.scipy` and Optax."""

from jaxqn.interop.external import minimize_external
from jaxqn.interop.jax_scipy import OptimizeResults, minimize
from jaxqn.interop.optax_adapter import optax_transform
from jaxqn.interop.scipy_adapter import scipy_method

__all__ = ["OptimizeResults", "minimize", "minimize_external", "optax_transform", "scipy_method"]
