"""A traced function without its data: what two calls must share to share a compiled program."""

import hashlib
from collections.abc import Callable, Hashable, Iterator, Sequence
from functools import wraps
from itertools import count
from types import FunctionType
from typing import Any, NamedTuple, TypeVar
from weakref import WeakKeyDictionary

import jax
import numpy as np
from jax import Array, lax
from jax.extend.core import Literal

from jaxqn.schedules.operations import subprograms

T = TypeVar("T")
_CALLS = {"jit", "closed_call"}
_BODIES = {"scan": ("jaxpr",), "while": ("cond_jaxpr", "body_jaxpr"), "cond": ("branches",)}
# A custom derivative is a Python function, which only differentiating reveals.
_RULES = {"jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees"}


class _Operation(NamedTuple):
    """Each operand and result is the number of a value. The primitive may be a whole `Trace`."""

    primitive: Any
    params: dict[str, Any]
    context: Any
    operands: tuple[int, ...]
    results: tuple[int, ...]
    bodies: tuple["_Block", ...]


class _Block(NamedTuple):
    inputs: tuple[int, ...]
    operations: tuple[_Operation, ...]
    outputs: tuple[int, ...]


class Trace:
    """Equal to another if they are the same operations with the same `tag`.

    It holds none of its constants: captured arrays, and if they were lifted, scalars.
    """

    def __init__(self, reader: "_Reader", block: _Block, tag: Hashable) -> None:
        self._block, self._literals = block, reader.literals
        self._scalars = [list(values) for values in reader.scalars.values()]
        self._arrays = list(reader.arrays)
        self._key = tag, tuple(reader.lines), block.outputs
        self._hash = hash(self._key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Trace) and (other is self or self._key == other._key)

    def __call__(self, arrays: Sequence[Any]) -> list[Array]:
        """Run it on its constants, followed by its arguments."""
        values, rest = dict(self._literals), iter(arrays)
        for numbers, vector in zip(self._scalars, rest, strict=False):
            values.update((k, lax.index_in_dim(vector, i, 0, False)) for i, k in enumerate(numbers))
        values.update(zip(self._arrays, rest, strict=False))
        return _run(self._block, list(rest), values)


def _once_for_each(read: Callable[[Any], T]) -> Callable[[Any], T]:
    """A jaxpr never changes, and a function under `jax.jit` gives the same one at every call."""
    known = WeakKeyDictionary[Any, T]()

    @wraps(read)
    def remembered(program: Any) -> T:
        if (found := known.get(program)) is None:
            found = known[program] = read(program)
        return found

    return remembered


class Contents(NamedTuple):
    """What a jaxpr holds, at any depth."""

    operations: frozenset[str]
    dtypes: frozenset[Any]
    has_rules: bool


@_once_for_each
def contents(program: Any) -> Contents:
    eqns = program.eqns
    own = Contents(
        frozenset(eqn.primitive.name for eqn in eqns),
        frozenset(getattr(v.aval, "dtype", None) for eqn in eqns for v in eqn.outvars),
        any(not _RULES.isdisjoint(eqn.params) for eqn in eqns),
    )
    inner = (contents(body) for eqn in eqns for body in subprograms(eqn))
    operations, dtypes, rules = zip(own, *inner, strict=True)
    return Contents(frozenset.union(*operations), frozenset.union(*dtypes), any(rules))


def trace_of(program: Any, lift: bool, tag: Hashable = None) -> tuple[Trace, list[Any]]:
    """The trace of a jaxpr, and its constants. Lifted scalars are one vector for each dtype.

    A `tag` must stand for all that its custom derivatives do. Without one they are dropped,
    so that the trace may be run, but not differentiated.
    """
    return _read(program, _Reader(lift, tag is not None, nests=lift and tag is None), tag)


@_once_for_each
def _nested(program: Any) -> tuple[Trace, list[Any]]:
    return _read(program, _Reader(lift=True, keeps_rules=False, nests=False), None)


def _read(program: Any, reader: "_Reader", tag: Hashable) -> tuple[Trace, list[Any]]:
    trace = Trace(reader, reader.block(program), tag)
    vectors = [np.array(list(values.values()), dtype) for dtype, values in reader.scalars.items()]
    return trace, [*vectors, *reader.arrays.values()]


def is_storable(dtype: Any) -> bool:
    """Whether JAX's present settings admit it."""
    return not isinstance(dtype, np.dtype) or jax.dtypes.canonicalize_dtype(dtype) == dtype


def fingerprint(value: Any) -> Any:
    """Equal for two jaxprs, or parameters of operations, only if they do the same."""
    if hasattr(value, "eqns"):
        trace, constants = trace_of(value, lift=False)
        return trace._key, fingerprint(constants)
    if isinstance(value, tuple | list):
        return tuple(map(fingerprint, value))
    if isinstance(value, dict):
        return tuple((key, fingerprint(v)) for key, v in value.items() if key not in _RULES)
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        return value.dtype, fingerprint(jax.random.key_data(value))
    if isinstance(value, np.ndarray | jax.Array) and not isinstance(value, jax.core.Tracer):
        return value.dtype, value.shape, hashlib.sha256(np.asarray(value).tobytes()).digest()
    if type(function := getattr(value, "callback_func", None)) is FunctionType:
        return _callback(function), value.in_tree
    try:
        hash(value)
    except TypeError:
        return _Same(value)
    return type(value), value


class _Reader:
    """Copies a jaxpr. With `lift` it goes into calls and loops, which hold constants too.

    If it `nests`, a call of the user's `jax.jit` becomes a trace of its own, which is read once.
    """

    def __init__(self, lift: bool, keeps_rules: bool, nests: bool) -> None:
        self.lift, self.keeps_rules, self.nests = lift, keeps_rules, nests
        self.lines: list[Hashable] = []
        self.literals: dict[int, Any] = {}
        self.scalars: dict[Any, dict[int, Any]] = {}
        self.arrays: dict[int, Any] = {}
        self._numbers, self._seen = count(), dict[int, int]()

    def block(self, program: Any) -> _Block:
        inputs = tuple(self._new(v.aval) for v in getattr(program, "jaxpr", program).invars)
        operations: list[_Operation] = []
        outputs = self._copy(program, inputs, operations)
        return _Block(inputs, tuple(operations), outputs)

    def _copy(self, program: Any, inputs: Any, operations: list[_Operation]) -> tuple[int, ...]:
        jaxpr = getattr(program, "jaxpr", program)
        names = dict(zip(jaxpr.invars, inputs, strict=True))
        for variable, array in zip(jaxpr.constvars, getattr(program, "consts", ()), strict=True):
            names[variable] = self._array(array, variable.aval)

        def named(variables: Any) -> tuple[int, ...]:
            return tuple(
                self._literal(v) if isinstance(v, Literal) else names[v] for v in variables
            )

        for eqn in jaxpr.eqns:
            is_opened, operands = self.lift and self._opens(eqn), named(eqn.invars)
            if is_opened and not (self.nests and eqn.primitive.name == "jit"):
                results = self._copy(next(subprograms(eqn)), operands, operations)
            else:
                operations.append((self._call if is_opened else self._operation)(eqn, operands))
                results = operations[-1].results
            names.update(zip(eqn.outvars, results, strict=True))
        return named(jaxpr.outvars)

    def _opens(self, eqn: Any) -> bool:
        if "call_jaxpr" in eqn.params and not _RULES.isdisjoint(eqn.params):
            return not self.keeps_rules
        if eqn.primitive.name not in _CALLS:
            return False
        # A matter of speed alone: the numbers in a function of jax.numpy are best left in place.
        inner = next(subprograms(eqn))
        is_library = "jax/_src/" in getattr(inner, "jaxpr", inner).debug_info.func_src_info
        return not is_library or bool(getattr(inner, "consts", ())) or contents(inner).has_rules

    def _call(self, eqn: Any, operands: tuple[int, ...]) -> _Operation:
        trace, constants = _nested(next(subprograms(eqn)))
        operands = *(self._array(a, jax.typeof(a)) for a in constants), *operands
        self.lines.append((trace, operands))
        results = tuple(next(self._numbers) for _ in eqn.outvars)
        return _Operation(trace, {}, None, operands, results, ())

    def _operation(self, eqn: Any, operands: tuple[int, ...]) -> _Operation:
        params, bodies = dict(eqn.params), list[_Block]()
        if self.lift and _can_be_rebuilt(eqn):
            for body in (params.pop(name) for name in _BODIES[eqn.primitive.name]):
                bodies += map(self.block, body if isinstance(body, tuple) else [body])
            if eqn.primitive.name == "scan":
                body = eqn.params["jaxpr"].jaxpr
                params = {name: params[name] for name in ("length", "reverse", "unroll")}
                params["carried"] = sum(_keep_rank(eqn.outvars, body.outvars))
                params["whole"] = sum(_keep_rank(eqn.invars, body.invars))
        ends = tuple((body.inputs, len(body.operations), body.outputs) for body in bodies)
        self.lines.append((eqn.primitive, fingerprint(params), repr(eqn.ctx), operands, ends))
        results = tuple(next(self._numbers) for _ in eqn.outvars)
        return _Operation(eqn.primitive, params, eqn.ctx, operands, results, tuple(bodies))

    def _new(self, description: Hashable) -> int:
        self.lines.append(description)
        return next(self._numbers)

    def _array(self, array: Any, aval: Any) -> int:
        if id(array) in self._seen:
            return self._seen[id(array)]
        if isinstance(array, jax.Ref):
            self.literals[number := self._new(_Same(array))] = array
        elif is_storable(aval.dtype):
            self.arrays[number := self._new(("array", aval))] = array
        else:  # `jit` would round it to 32 bits
            self.literals[number := self._new(fingerprint(np.asarray(array)))] = array
        self._seen[id(array)] = number
        return number

    def _literal(self, literal: Any) -> int:
        aval, value = literal.aval, literal.val
        if aval.shape:
            return self._array(value, aval)
        if self.lift and aval.dtype.kind in "iufc" and is_storable(aval.dtype):
            number = self._new(("scalar", aval.dtype))
            self.scalars.setdefault(aval.dtype, {})[number] = value
        else:
            self.literals[number := self._new((aval, np.asarray(value).tobytes()))] = value
        return number


def _run(block: _Block, arguments: Sequence[Any], outer: dict[int, Any]) -> list[Array]:
    values = outer | dict(zip(block.inputs, arguments, strict=True))
    for operation in block.operations:
        primitive, operands = operation.primitive, [values[k] for k in operation.operands]
        if isinstance(primitive, Trace):
            results = primitive(operands)
        elif operation.bodies:
            results = _run_bodies(operation, operands, values)
        else:
            with operation.context.manager:
                results = primitive.bind(*operands, **primitive.get_bind_params(operation.params))
            results = results if primitive.multiple_results else [results]
        values.update(zip(operation.results, results, strict=True))
    return [values[k] for k in block.outputs]


def _run_bodies(operation: _Operation, operands: list[Any], values: dict[int, Any]) -> list[Array]:
    """Build a loop or a branch again, so that its bodies capture the new constants."""
    params = dict(operation.params)
    bodies = [lambda *arrays, body=body: _run(body, arrays, values) for body in operation.bodies]
    if operation.primitive.name == "cond":
        return lax.switch(operands[0], bodies, *operands[1:])
    if operation.primitive.name == "while":
        a, b = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
        return lax.while_loop(
            lambda carry: bodies[0](*operands[:a], *carry)[0],
            lambda carry: bodies[1](*operands[a:b], *carry),
            operands[b:],
        )
    carried, whole = params.pop("carried"), params.pop("whole")

    def step(carry: list[Array], rows: list[Array]) -> tuple[list[Array], list[Array]]:
        outputs = bodies[0](*operands[: whole - carried], *carry, *rows)
        return outputs[:carried], outputs[carried:]

    carry, rows = lax.scan(step, operands[whole - carried : whole], operands[whole:], **params)
    return carry + rows


def _can_be_rebuilt(eqn: Any) -> bool:
    """Whether this is a loop or a branch that `lax` can make from its bodies alone."""
    if eqn.primitive.name == "while":  # under vmap its condition may be a vector
        return eqn.params["cond_jaxpr"].out_avals[0].shape == ()
    if eqn.primitive.name == "scan":
        body = eqn.params["jaxpr"].jaxpr
        return (len(eqn.invars), len(eqn.outvars)) == (len(body.invars), len(body.outvars))
    return eqn.primitive.name == "cond" and "branches_platforms" not in eqn.params


def _keep_rank(outer: Any, inner: Any) -> Iterator[bool]:
    return (a.aval.ndim == b.aval.ndim for a, b in zip(outer, inner, strict=True))


def _callback(function: Any) -> Hashable:
    """A callback runs later, so it equals only the same code on the very same variables."""
    cells = dict(zip(function.__code__.co_freevars, function.__closure__ or (), strict=True))
    # `equinox.error_if` makes new ones for each trace, and they differ only in a traceback.
    if function.__module__ == "equinox._errors" and "msgs" in cells:
        return function.__code__, fingerprint(cells["msgs"].cell_contents)
    held = function.__globals__, function.__defaults__, function.__kwdefaults__, *cells.values()
    return function.__code__, *map(_Same, held)


class _Same:
    """Compares by identity, and keeps its object alive so that the identity stays its own."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and other.value is self.value
