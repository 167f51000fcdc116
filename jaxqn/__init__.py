"""Batched quasi-Newton minimisation in JAX."""

from jaxqn import interop, methods, problems
from jaxqn.methods.named import Method
from jaxqn.plots import plot_history
from jaxqn.result import Result
from jaxqn.search import MultistartResult, multistart
from jaxqn.solve import Solver, explain, minimize, minimize_batch
from jaxqn.status import Status

__version__ = "0.1.0"
__all__ = [
    "Method",
    "MultistartResult",
    "Result",
    "Solver",
    "Status",
    "explain",
    "interop",
    "methods",
    "minimize",
    "minimize_batch",
    "multistart",
    "plot_history",
    "problems",
]
