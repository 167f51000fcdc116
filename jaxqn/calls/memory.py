"""Refusing, before anything compiles, a solve that cannot fit in memory."""

import math
import os
from functools import cache

import jax

from jaxqn.calls.layout import Layout
from jaxqn.calls.options import Settings, method_of
from jaxqn.methods.named import Method, is_dense, stored_elements


@cache
def memory_limit() -> int:
    """The bytes that a solve's matrices may take: a third of the default device's memory."""
    total = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit")
    if total is None:
        try:
            total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
        except (AttributeError, ValueError):  # Windows has no sysconf
            total = 16 * 2**30
    return total // 3


def require_memory(needed: int, what: str, advice: str) -> None:
    if needed > memory_limit():
        raise ValueError(
            f"{what} would take {needed / 1e9:,.1f} GB, and the limit is a third of the "
            f"device's memory, {memory_limit() / 1e9:,.1f} GB: {advice}"
        )


def require_matrix_memory(method: Method, layout: Layout, copies: int) -> None:
    needed = copies * math.prod(stored_elements(method, layout.size)) * layout.dtype.itemsize
    if is_dense(method):
        require_memory(needed, "the n x n matrices of a dense method", "use method='lbfgs'")
    require_memory(needed, "the method's stored steps", "leave out hess_inv and return_state")


def require_room(settings: Settings, layout: Layout, starts: int) -> None:
    kept = starts * ((settings.hess_inv is True) + settings.return_state)
    require_matrix_memory(method_of(settings, layout.size), layout, 1 + kept)
    size = starts * layout.dtype.itemsize
    require_memory(size * settings.history_rows * (layout.size + 3), "the history", "lower maxiter")
    if settings.hess_inv == "exact":
        require_memory(size * layout.size**2, "the exact inverse Hessians", "leave out hess_inv")
