"""What is kept between calls, and the test of whether a trace may be.

docs/embedding.md states the rule for users.
"""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from enum import Enum
from functools import partial
from types import BuiltinFunctionType, FunctionType, ModuleType
from typing import Any, TypeVar

import jax
import numpy as np

T = TypeVar("T")

CAPACITY = 64
DEEPEST = 8
NUMBERS = (int, float, complex, np.number)
_JITTED = type(jax.jit(abs))


class Shelf:
    """A mapping that drops its least recently used entry."""

    def __init__(self) -> None:
        self._entries: OrderedDict[Hashable, Any] = OrderedDict()
        self._lock = threading.Lock()

    def get(self, key: Hashable) -> Any:
        with self._lock:
            if (value := self._entries.get(key)) is not None:
                self._entries.move_to_end(key)
            return value

    def put(self, key: Hashable, value: T) -> T:
        with self._lock:
            self._entries[key] = value
            if len(self._entries) > CAPACITY:
                self._entries.popitem(last=False)
        return value

    def get_or_make(self, key: Hashable, make: Callable[[], T]) -> T:
        value = self.get(key)
        return self.put(key, make()) if value is None else value


@jax.tree_util.register_static
@dataclass(frozen=True, eq=False)
class Cache:
    traces: Shelf = field(default_factory=Shelf)
    programs: Shelf = field(default_factory=Shelf)
    engines: Shelf = field(default_factory=Shelf)


_cache_of_a_trace = jax.jit(lambda: Cache())


def current() -> Cache:
    """The cache for JAX's present settings.

    It is the static output of a traced function. So JAX makes a new one whenever it would
    trace again, and `jax.clear_caches()` drops it.
    """
    return _cache_of_a_trace.eval_shape()


class Same:
    """Compares by identity, and keeps its object alive so that the identity stays its own."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Same) and other.value is self.value


class Inventory:
    """A walk over all that an objective can reach without its globals."""

    def __init__(self) -> None:
        self.can_change = False
        """Whether something may be different the next time, though it is the same object."""
        self.has_numbers = False
        """Whether a trace may hold scalars that came from the call."""

    def key(self, value: Any, depth: int = 0) -> Any:
        """Equal for two values that must behave alike, unless `can_change` gets set."""
        kind: Any = type(value)
        if value is None or kind in (bool, str, bytes, range) or isinstance(value, Enum | np.dtype):
            return kind, value
        if isinstance(value, NUMBERS):
            self.has_numbers = True
            return kind, repr(value)  # unlike ==, this tells -0.0 from 0.0
        if isinstance(value, np.ndarray | jax.Array):
            self.can_change |= isinstance(value, np.ndarray | jax.core.Tracer)
            self.has_numbers |= value.ndim == 0 or isinstance(value, np.ndarray)
            return Same(value)
        if kind in (_JITTED, ModuleType, np.ufunc) or _is_library_function(value):
            return Same(value)
        if depth < DEEPEST and (parts := _parts(value)) is not None:
            label = value if kind is FunctionType else kind
            return label, tuple(self.key(part, depth + 1) for part in parts)
        self.can_change = self.has_numbers = True
        return None


def _is_library_function(value: Any) -> bool:
    if type(value) is BuiltinFunctionType:
        return isinstance(value.__self__, ModuleType)
    is_function = type(value) is FunctionType and "<locals>" not in value.__qualname__
    return is_function and value.__globals__.get("__name__", "").startswith("jax.")


def _parts(value: Any) -> list[Any] | None:
    """All that makes up a value, or None if it may hide more."""
    kind = type(value)
    if kind is FunctionType:
        try:
            cells = [cell.cell_contents for cell in value.__closure__ or ()]
        except ValueError:  # a variable that is not bound yet
            return None
        extras = value.__defaults__, value.__kwdefaults__, value.__dict__
        return cells + [extra for extra in extras if extra]
    if kind is partial:
        return [value.func, value.args, value.keywords]
    if kind is dict:
        return [*value, *value.values()]
    is_record = isinstance(value, tuple) and not hasattr(value, "__dict__")
    return list(value) if kind is list or is_record else None
