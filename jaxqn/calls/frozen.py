"""The one case in which a call need not be traced again: all that it can read is a plain value.

That is numbers and strings, containers of them, JAX's functions, and Python functions whose
closures, defaults and globals are again such values. An array or any other object is not.
"""

import builtins
import dis
import sys
from collections.abc import Hashable, Iterator
from enum import Enum
from functools import lru_cache, partial
from types import CodeType, FunctionType, ModuleType
from typing import Any, NamedTuple

import jax
import numpy as np

DEEPEST = 12
_LIBRARIES = {"jax", "math"}
_BUILTINS = {
    "abs", "all", "any", "bool", "complex", "dict", "enumerate", "float", "int", "isinstance",
    "len", "list", "map", "max", "min", "pow", "print", "range", "reversed", "round", "sorted",
    "sum", "tuple", "zip",
}  # fmt: skip


class Frozen(NamedTuple):
    key: Hashable
    """Equal for two values that must behave alike. It keeps neither alive."""
    has_numbers: bool
    """Whether it reads a number that is not written in its code, as in a sweep."""


class _MayChangeError(Exception):
    pass


def frozen(value: Any) -> Frozen | None:
    numbers: list[Any] = []
    try:
        return Frozen(_key(value, numbers, DEEPEST), bool(numbers))
    except _MayChangeError:
        return None


def _key(value: Any, numbers: list[Any], depth: int) -> Any:
    kind = type(value)
    if value is None or kind in (bool, str, bytes, range) or isinstance(value, np.dtype | np.ufunc):
        return kind, value
    if kind in (int, float, complex) or isinstance(value, np.number):
        numbers.append(value)
        return kind, repr(value)  # unlike ==, this tells -0.0 from 0.0
    if _is_from_a_library(value):
        return value
    if depth == 0:
        raise _MayChangeError
    label = value.__code__ if kind is FunctionType else kind
    return label, tuple(_key(part, numbers, depth - 1) for part in _parts(value))


def _is_from_a_library(value: Any) -> bool:
    """Whether one of them holds this very object. A wrapper only borrows its name."""
    if isinstance(value, ModuleType):
        return value.__name__.partition(".")[0] in _LIBRARIES
    module, name = getattr(value, "__module__", None), getattr(value, "__name__", None)
    if not (callable(value) and isinstance(module, str) and isinstance(name, str)):
        return False
    is_known = module.partition(".")[0] in _LIBRARIES
    return is_known and getattr(sys.modules.get(module), name, None) is value


def _parts(value: Any) -> Any:
    kind = type(value)
    if kind is FunctionType:
        try:
            cells = [cell.cell_contents for cell in value.__closure__ or ()]
        except ValueError:  # a variable that is not bound yet
            raise _MayChangeError from None
        found = [_global(value, *path) for path in _global_paths(value.__code__)]
        return *cells, *found, value.__defaults__, value.__kwdefaults__, value.__dict__
    if kind is partial:
        return value.func, value.args, value.keywords
    if kind is dict:
        return *value, *value.values()
    if kind in (list, tuple):
        return value
    if isinstance(value, Enum) and kind.__module__.startswith("jaxqn."):
        return (value.name,)
    raise _MayChangeError


def _global(function: Any, name: str, *attributes: str) -> Any:
    """What a name leads to through modules, or None for what can have no bearing on a trace."""
    if name not in function.__globals__:
        return None if name in _BUILTINS else getattr(builtins, name, object())
    value = function.__globals__[name]
    for attribute in attributes:
        if type(value) is list and attribute == "append":  # it is written, and not read
            return None
        if isinstance(value, ModuleType):
            value = getattr(value, attribute, object())
    return None if value is jax.config else value  # each set of settings has a cache of its own


@lru_cache(1024)
def _global_paths(code: CodeType) -> list[list[str]]:
    """Each global that the code reads, with the attributes that it then takes."""
    paths: list[list[str]] = []
    path: list[str] = []
    for step in _instructions(code):
        if step.opname in ("LOAD_GLOBAL", "LOAD_NAME", "IMPORT_NAME", "STORE_GLOBAL"):
            paths.append(path := [step.argval if step.opname.startswith("LOAD") else ""])
        elif step.opname in ("LOAD_ATTR", "LOAD_METHOD"):
            path.append(step.argval)
        else:
            path = []
    return paths


def _instructions(code: CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _instructions(constant)
