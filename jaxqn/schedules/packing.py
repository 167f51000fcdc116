"""A pytree of many small arrays as a few vectors.

Each array that crosses a call costs microseconds, and each that a loop stores costs a
compilation of its own.
"""

import math
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax import Array, lax

# A larger array stays on its own, where it can change in place.
LARGEST_PACKED = 1024


@dataclass(frozen=True)
class Packing:
    """Flags and counts travel with the floats: by value, or bit for bit in float32."""

    structure: Any
    leaves: tuple[tuple[tuple[int, ...], np.dtype], ...]
    groups: tuple[tuple[int, ...], ...]
    vectors: tuple[tuple[int, np.dtype], ...]

    @classmethod
    def of(cls, like: Any, floats: Any) -> "Packing":
        leaves, structure = jax.tree.flatten(like)
        groups: dict[tuple[np.dtype, int], list[int]] = {}
        for i, leaf in enumerate(leaves):
            dtype = np.dtype(floats) if leaf.dtype in (np.bool_, np.int32) else leaf.dtype
            groups.setdefault((dtype, i if leaf.size > LARGEST_PACKED else -1), []).append(i)
        return cls(
            structure,
            tuple((leaf.shape, leaf.dtype) for leaf in leaves),
            tuple(map(tuple, groups.values())),
            tuple((sum(leaves[i].size for i in g), key[0]) for key, g in groups.items()),
        )

    def shapes(self, *leading: int) -> list[jax.ShapeDtypeStruct]:
        return [jax.ShapeDtypeStruct((*leading, size), dtype) for size, dtype in self.vectors]

    def pack(self, tree: Any) -> list[Array]:
        leaves = jax.tree.leaves(tree)
        return [
            lax.concatenate([_cast(leaves[i], dtype).ravel() for i in group], 0)
            for group, (_, dtype) in zip(self.groups, self.vectors, strict=True)
        ]

    def pack_rows(self, tree: Any, vectors: list[np.ndarray]) -> None:
        """On the host, fill the rows of `vectors`. A leaf without rows goes in each."""
        leaves = jax.tree.leaves(tree)
        for i, part in self._parts(vectors):
            shape, dtype = self.leaves[i]
            leaf = np.asarray(leaves[i], dtype)
            part[:] = _cast(leaf, part.dtype).reshape(-1, math.prod(shape))

    def unpack(self, vectors: list[Any]) -> Any:
        """Also on the host, where leading axes stay."""
        leaves: list[Any] = list(self.leaves)
        for i, part in self._parts(vectors):
            shape, dtype = self.leaves[i]
            leaves[i] = _cast(part, dtype).reshape((*part.shape[:-1], *shape))
        return self.structure.unflatten(leaves)

    def _parts(self, vectors: list[Any]) -> Any:
        for vector, group in zip(vectors, self.groups, strict=True):
            end, on_host = 0, isinstance(vector, np.ndarray)
            for i in group:
                begin, end = end, end + math.prod(self.leaves[i][0])
                yield i, vector[..., begin:end] if on_host else lax.slice(vector, (begin,), (end,))


def _cast(array: Any, dtype: np.dtype) -> Any:
    if array.dtype == dtype:
        return array
    if {array.dtype.name, dtype.name} != {"int32", "float32"}:
        return array.astype(dtype)
    if isinstance(array, np.ndarray | np.generic):
        return array.view(dtype)
    return lax.bitcast_convert_type(array, dtype)
