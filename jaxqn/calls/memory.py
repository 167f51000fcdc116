"""Refusing, before anything compiles, a solve that cannot fit in memory."""

import os
from functools import cache

import jax

from jaxqn.calls.layout import Layout
from jaxqn.methods.broyden import WithHessian
from jaxqn.methods.dense import DenseUpdate
from jaxqn.methods.named import Method, update_of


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


def matrix_bytes(method: Method, layout: Layout) -> int:
    """The size of the dense matrices that one start holds."""
    update = update_of(method)
    matrices = 2 if isinstance(update, WithHessian) else int(isinstance(update, DenseUpdate))
    return matrices * layout.size**2 * layout.dtype.itemsize


def require_matrix_memory(method: Method, layout: Layout, copies: int) -> None:
    needed = copies * matrix_bytes(method, layout)
    require_memory(needed, "the n x n matrices of a dense method", "use method='lbfgs'")
