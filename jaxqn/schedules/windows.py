"""The arrays of a direct call, of which a compiled program sees a window of rows at a time."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array


class Sorted(NamedTuple):
    """A pytree's arrays: those with a row for each start on the host, the rest on the device."""

    structure: Any
    own: tuple[bool, ...]
    rows: list[np.ndarray]
    shared: list[Array]
    key_types: tuple[Any, ...]
    """NumPy holds a random key as its bits. This has its kind, and None for other arrays."""

    @classmethod
    def of(cls, tree: Any, own: Any, device: Any) -> "Sorted":
        leaves, structure = jax.tree.flatten(tree)
        kinds = tuple(jax.random.key_impl(a) if _is_key(a) else None for a in leaves)
        leaves = [jax.random.key_data(a) if _is_key(a) else a for a in leaves]
        pairs = list(zip(leaves, own := tuple(jax.tree.leaves(own)), strict=True))
        shared = jax.device_put([leaf for leaf, is_own in pairs if not is_own], device)
        return cls(structure, own, [np.asarray(a) for a, is_own in pairs if is_own], shared, kinds)

    def types(self, capacity: int) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
        canonical, like = jax.dtypes.canonicalize_dtype, jax.ShapeDtypeStruct
        rows = tuple(like((capacity, *a.shape[1:]), canonical(a.dtype)) for a in self.rows)
        return rows, tuple(like(a.shape, a.dtype, weak_type=a.weak_type) for a in self.shared)

    def key(self) -> Any:
        return self.structure, self.own, self.types(0), self.key_types

    def joined(self, rows: Any, shared: Any) -> Any:
        sources = iter(shared), iter(rows)
        leaves = zip((next(sources[k]) for k in self.own), self.key_types, strict=True)
        return self.structure.unflatten(
            a if kind is None else jax.random.wrap_key_data(a, impl=kind) for a, kind in leaves
        )

    def fitting(self, budget: int) -> int:
        """How many rows fit in so many bytes."""
        return max(budget // max(sum(a[0].nbytes for a in self.rows), 1), 1)


def _is_key(array: Any) -> bool:
    return isinstance(array, Array) and jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key)
