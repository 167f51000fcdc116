"""What is kept between calls. docs/embedding.md states the rule for users."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any, TypeVar

import jax

T = TypeVar("T")

CAPACITY = 64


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
