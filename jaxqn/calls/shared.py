"""An argument that all starts share, as the objective sees it."""

import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxqn.calls.layout import as_array


def as_seen(leaf: Any) -> Any:
    """The leaf itself, or a view of an array or a table that also takes JAX's tracers."""
    is_special = (
        isinstance(leaf, jax.Array | np.generic | np.ndarray) and type(leaf) is not np.ndarray
    )
    if is_special or (array := as_array(leaf)) is None:
        return leaf
    view = array.view(_Shared)
    view.source = leaf
    return view


class _Shared(np.ndarray[Any, Any]):
    """NumPy can work on it, and so can code that takes it for one of JAX's arrays."""

    source: Any = None

    @property
    def at(self) -> Any:
        return jnp.asarray(self).at

    def __getattr__(self, name: str) -> Any:
        if self.source is None or name.startswith("_"):
            raise AttributeError(f"an array has no attribute {name!r}")
        return as_seen(getattr(self.source, name))

    def __getitem__(self, index: Any) -> Any:
        labels = index if isinstance(index, list) else [index]
        if self.source is not None and any(isinstance(label, str) for label in labels):
            return as_seen(self.source[index])
        return _taking_tracers("__getitem__")(self, index)


def _taking_tracers(name: str) -> Callable[..., Any]:
    def method(self: _Shared, *args: Any, **options: Any) -> Any:
        if any(isinstance(a, jax.core.Tracer) for a in jax.tree.leaves((args, options))):
            return getattr(jnp.asarray(self), name)(*args, **options)
        return getattr(np.ndarray, name)(self, *args, **options)

    return method


for _name in ("choose", "clip", "dot", "max", "mean", "min", "searchsorted", "sum", "take"):
    setattr(_Shared, _name, _taking_tracers(_name))
for _name in ("add", "sub", "mul", "truediv", "pow", "matmul"):  # `a += b` spares the user's array
    setattr(_Shared, f"__i{_name}__", lambda a, b, name=_name: getattr(operator, name)(a, b))
