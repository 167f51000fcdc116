"""A callback, called as SciPy calls it."""

import inspect
from collections.abc import Callable
from typing import Any


def stops(callback: Callable[..., Any], x: Any, f: float) -> bool:
    """Whether it raised StopIteration."""
    try:
        wants_result = set(inspect.signature(callback).parameters) == {"intermediate_result"}
    except ValueError:  # some built-ins have no signature
        wants_result = False
    try:
        if wants_result:
            from scipy.optimize import OptimizeResult  # JAX itself requires SciPy

            callback(intermediate_result=OptimizeResult(x=x, fun=f))
        else:
            callback(x)
    except StopIteration:
        return True
    return False
