"""A traced function without its data: what two calls must share to share a compiled program."""

from collections.abc import Hashable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array, lax
from jax.extend.core import Literal

from jaxqn.calls.cache import Same
from jaxqn.schedules.kernel import equations

# The bodies of these capture numbers from the code around them, so theirs become inputs too.
_BODIES = {"scan": ("jaxpr",), "while": ("cond_jaxpr", "body_jaxpr"), "cond": ("branches",)}
# A custom derivative is a Python function, which only differentiating reveals.
_RULES = {"jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees"}
_JAX_SOURCE = str(Path(jax.__file__).parent / "_")


class _Bare(NamedTuple):
    """A jaxpr without the values of its constants."""

    constvars: Any
    invars: Any
    eqns: Any
    outvars: Any


class Trace:
    """Equal to another if they are the same operations, whatever their constants.

    The constants are captured arrays and, with `lift`, scalars, in one vector for each dtype.
    """

    def __init__(self, program: Any, lift: bool, tag: Hashable) -> None:
        self._jaxpr = _Bare(
            program.jaxpr.constvars, program.jaxpr.invars, program.eqns, program.jaxpr.outvars
        )
        self._slots: dict[int, tuple[Any, int]] = {}
        self._scalars: dict[Any, list[Any]] = {}
        self._key = tag, self._describe(self._jaxpr, lift)
        self._hash = hash(self._key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Trace) and (other is self or self._key == other._key)

    def constants(self, program: Any) -> list[Any]:
        """The constants of the program that this trace was made from."""
        return [*(np.array(v, dtype) for dtype, v in self._scalars.items()), *program.consts]

    def reads_last_argument(self) -> bool:
        last = self._jaxpr.invars[-1]
        needed = {v for v in self._jaxpr.outvars if not isinstance(v, Literal)}
        for eqn in reversed(self._jaxpr.eqns):
            if not needed.isdisjoint(eqn.outvars):
                needed.update(v for v in eqn.invars if not isinstance(v, Literal))
        return last in needed

    def __call__(self, arrays: Sequence[Any]) -> list[Array]:
        """Run it on constants followed by arguments."""
        scalars = dict(zip(self._scalars, arrays, strict=False))
        return self._run(self._jaxpr, arrays[len(scalars) :], scalars)

    def _describe(self, jaxpr: Any, lift: bool) -> Hashable:
        numbers = {v: i for i, v in enumerate((*jaxpr.constvars, *jaxpr.invars))}
        lines: list[Hashable] = [tuple(v.aval for v in numbers)]

        def name(v: Any) -> Hashable:
            if not isinstance(v, Literal):
                return numbers[v]
            aval: Any = v.aval
            if not (lift and aval.shape == () and aval.dtype.kind in "iufc"):
                return aval, _describe_value(np.asarray(v.val))
            if id(v) not in self._slots:
                values = self._scalars.setdefault(aval.dtype, [])
                self._slots[id(v)] = aval.dtype, len(values)
                values.append(v.val)
            return self._slots[id(v)]

        for eqn in jaxpr.eqns:
            bodies = _BODIES.get(eqn.primitive.name, ()) if lift and _is_plain(eqn) else ()
            params = tuple(
                (key, self._describe_param(value, key in bodies))
                for key, value in eqn.params.items()
                if key not in _RULES
            )
            lines.append((eqn.primitive, params, tuple(map(name, eqn.invars))))
            for variable in eqn.outvars:
                numbers[variable] = len(numbers)
        return *lines, tuple(map(name, jaxpr.outvars))

    def _describe_param(self, value: Any, lift: bool) -> Hashable:
        if hasattr(value, "eqns"):
            consts = tuple(map(_describe_value, getattr(value, "consts", ())))
            return self._describe(getattr(value, "jaxpr", value), lift), consts
        if isinstance(value, tuple | list):
            return tuple(self._describe_param(part, lift) for part in value)
        return _describe_value(value)

    def _run(self, jaxpr: Any, arrays: Sequence[Any], scalars: dict[Any, Array]) -> list[Array]:
        values = dict(zip((*jaxpr.constvars, *jaxpr.invars), arrays, strict=True))

        def read(v: Any) -> Any:
            if not isinstance(v, Literal):
                return values[v]
            dtype, index = self._slots.get(id(v), (None, 0))
            return v.val if dtype is None else lax.index_in_dim(scalars[dtype], index, 0, False)

        for eqn in jaxpr.eqns:
            operands = list(map(read, eqn.invars))
            if scalars and eqn.primitive.name in _BODIES and _is_plain(eqn):
                results = self._run_bodies(eqn, operands, scalars)
            else:
                with eqn.ctx.manager:
                    results = eqn.primitive.bind(
                        *operands, **eqn.primitive.get_bind_params(eqn.params)
                    )
                results = results if eqn.primitive.multiple_results else [results]
            values.update(zip(eqn.outvars, results, strict=True))
        return list(map(read, jaxpr.outvars))

    def _run_bodies(self, eqn: Any, operands: list[Any], scalars: dict[Any, Array]) -> list[Array]:
        """Build a loop or a branch again, so that its bodies capture the new scalars."""
        params = eqn.params

        def run(body: Any, *arrays: Any) -> list[Array]:
            return self._run(body.jaxpr, [*body.consts, *arrays], scalars)

        if eqn.primitive.name == "cond":
            branches = [lambda *a, body=body: run(body, *a) for body in params["branches"]]
            return lax.switch(operands[0], branches, *operands[1:])
        if eqn.primitive.name == "while":
            a, b = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
            return lax.while_loop(
                lambda carry: run(params["cond_jaxpr"], *operands[:a], *carry)[0],
                lambda carry: run(params["body_jaxpr"], *operands[a:b], *carry),
                operands[b:],
            )
        body = params["jaxpr"]
        carried = sum(_keep_rank(eqn.outvars, body.jaxpr.outvars))
        b = sum(_keep_rank(eqn.invars, body.jaxpr.invars))

        def step(carry: list[Array], rows: list[Array]) -> tuple[list[Array], list[Array]]:
            outputs = run(body, *operands[: b - carried], *carry, *rows)
            return outputs[:carried], outputs[carried:]

        options = {name: params[name] for name in ("length", "reverse", "unroll")}
        carry, rows = lax.scan(step, operands[b - carried : b], operands[b:], **options)
        return carry + rows


def has_own_rules(program: Any) -> bool:
    """Whether a custom derivative from outside JAX takes part, which may read anything."""
    return any(
        _JAX_SOURCE not in eqn.params["call_jaxpr"].jaxpr.debug_info.func_src_info
        for eqn in equations(program)
        if not _RULES.isdisjoint(eqn.params) and "call_jaxpr" in eqn.params
    )


def _is_plain(eqn: Any) -> bool:
    """Whether `lax` can rebuild this loop or branch from its bodies alone."""
    if eqn.primitive.name == "while":  # under vmap its condition may be a vector
        return eqn.params["cond_jaxpr"].out_avals[0].shape == ()
    if eqn.primitive.name == "scan":
        body = eqn.params["jaxpr"].jaxpr
        return (len(eqn.invars), len(eqn.outvars)) == (len(body.invars), len(body.outvars))
    return "branches_platforms" not in eqn.params


def _keep_rank(outer: Any, inner: Any) -> Iterator[bool]:
    return (a.aval.ndim == b.aval.ndim for a, b in zip(outer, inner, strict=True))


def _describe_value(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return value.dtype, value.shape, value.tobytes()
    try:
        hash(value)
    except TypeError:
        return Same(value)
    return type(value), value
