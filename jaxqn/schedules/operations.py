"""The operations of a traced program, and which of them fit in one CPU kernel.

A kernel cannot call a library, as XLA does for linear algebra, sorts and long sums. From JAX 0.12.2
on, XLA then declines the hint by itself, so a wrong guess here costs only speed. Older versions
fail to compile, and get the hint only for a list of operations that are known to be safe.
"""

import math
from collections.abc import Iterator
from types import ModuleType
from typing import Any

import jax
from jax.extend.core import JaxprEqn, Primitive, primitives

from jaxqn.methods.algebra import LIBRARY_REDUCTION

DECLINES_SAFELY = jax.__version_info__ >= (0, 12, 2)
# XLA hands products of two matrices to a library. Beyond this size, the arithmetic of a
# product with a vector outweighs the dispatch.
LARGEST_MATRIX = 2**16


def _names_in(module: ModuleType) -> set[str]:
    return {p.name for p in vars(module).values() if isinstance(p, Primitive)}


LINALG = _names_in(jax.lax.linalg)
_REDUCTIONS = {
    "argmax", "argmin", "cumprod", "cumsum", "reduce_and", "reduce_max", "reduce_min",
    "reduce_or", "reduce_prod", "reduce_sum",
}  # fmt: skip
_GAMMAS = {"digamma", "igamma", "igamma_grad_a", "igammac", "lgamma"}
_UNEXPORTED = {
    "closed_call", "empty", "platform_index", "pvary", "random_unwrap", "random_wrap",
    "xla_metadata_value",
}  # fmt: skip
# Another library's own operation may call anything, so only JAX's count.
_OF_JAX = _names_in(jax.lax) | _names_in(primitives) | _UNEXPORTED
_DECLINED = LINALG | _GAMMAS | {
    "approx_top_k", "conv_general_dilated", "device_put", "fft", "regularized_incomplete_beta",
    "sharding_constraint", "sort", "top_k",
}  # fmt: skip
# A product must have one of these dtypes, and in the older versions so must every operation.
_DTYPES = {"bool", "int8", "int32", "int64", "uint32", "uint64", "float32", "float64"}

# For the older versions.
_SAFE = {
    "abs", "acos", "acosh", "add", "add_any", "and", "asin", "asinh", "atan", "atan2", "atanh",
    "atanpi", "bessel_i0e", "bessel_i1e", "bitcast_convert_type", "broadcast_in_dim", "cbrt",
    "ceil", "clamp", "closed_call", "concatenate", "cond", "convert_element_type", "copy", "cos",
    "cosh", "cospi", "custom_jvp_call", "custom_vjp_call", "div", "dynamic_slice",
    "dynamic_update_slice", "empty", "empty2", "eq", "erf", "erf_inv", "erfc", "exp", "exp2",
    "expm1", "floor", "fmuladd", "gather", "ge", "gt", "integer_pow", "iota", "is_finite", "jit",
    "le", "log", "log1p", "log2", "logistic", "lt", "max", "min", "mul", "ne", "neg", "nextafter",
    "not", "one_minus_square", "optimization_barrier", "or", "pad", "platform_index", "polygamma",
    "polynomial", "pow", "pvary", "rem", "reshape", "rev", "round", "rsqrt", "scan", "select_n",
    "shift_left", "shift_right_arithmetic", "shift_right_logical", "sign", "sin", "sinh", "sinpi",
    "slice", "split", "sqrt", "square", "squeeze", "stack", "stop_gradient", "sub", "tan", "tanh",
    "tile", "transpose", "unstack", "while", "xla_metadata_value", "xor", "zeta",
}  # fmt: skip
# A scatter is the derivative of x[indices].
_SAFE |= {"scatter", "scatter-add"} if jax.__version_info__ >= (0, 12) else _GAMMAS


def obstacle(program: Any) -> str | None:
    """What keeps a traced program from being one kernel, or None."""
    for eqn in equations(program):
        if not _fits(eqn):
            operands = ", ".join(variable.aval.str_short() for variable in eqn.invars)
            return f"{eqn.primitive.name} of {operands} does not fit in a kernel"
    return None


def has_effects(program: Any) -> bool:
    return bool(program.effects) or any("callback" in e.primitive.name for e in equations(program))


def equations(program: Any) -> Iterator[JaxprEqn]:
    """Every operation of a traced program, at any depth."""
    for eqn in program.eqns:
        yield eqn
        for inner in subprograms(eqn):
            yield from equations(inner)


def subprograms(eqn: JaxprEqn) -> Iterator[Any]:
    for value in eqn.params.values():
        yield from (
            v for v in (value if isinstance(value, tuple) else (value,)) if hasattr(v, "eqns")
        )


def _fits(eqn: JaxprEqn) -> bool:
    name = eqn.primitive.name
    operands: list[Any] = [variable.aval for variable in (*eqn.invars, *eqn.outvars)]
    is_plain = all(str(getattr(operand, "dtype", None)) in _DTYPES for operand in operands)
    if name == "dot_general":
        return is_plain and _is_small_product(eqn, *operands)
    if name in _REDUCTIONS:
        return (is_plain or DECLINES_SAFELY) and operands[0].size < LIBRARY_REDUCTION
    if DECLINES_SAFELY:
        return name in _OF_JAX and name not in _DECLINED and not eqn.effects
    return is_plain and name in _SAFE


def _is_small_product(eqn: JaxprEqn, left: Any, right: Any, result: Any) -> bool:
    (summed, _), (paired, _) = eqn.params["dimension_numbers"]
    inner = math.prod(left.shape[axis] for axis in summed)
    if not left.dtype == right.dtype == result.dtype or inner >= LIBRARY_REDUCTION:
        return False
    if not summed:
        return True
    has_vector = inner in (left.size, right.size) and not paired
    tiny = max(left.size // max(inner, 1), inner, right.size // max(inner, 1)) < 8
    return tiny or (has_vector and max(left.size, right.size) <= LARGEST_MATRIX)
