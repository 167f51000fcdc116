"""The user's objective, traced as it is now, as a pure function of one flat vector."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqn.calls import cache
from jaxqn.calls.arguments import Call, Slot, Split, as_data, split
from jaxqn.calls.layout import ARRAYS, Layout, as_array, require_full_precision
from jaxqn.calls.traces import Trace, has_own_rules
from jaxqn.engine.control import varying_axes
from jaxqn.schedules.kernel import equations

_NEEDS_VALUES = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)


@dataclass(frozen=True)
class Objective:
    """Its `params` are the constants of its trace, followed by the arrays of `args`."""

    trace: Any
    """From (params, x) to f, then g if `gradient` is "given", then the leaves of aux."""
    constant_count: int
    layout: Layout
    gradient: str
    aux_structure: Any
    eps: float
    """The precision of the coarsest among x and f."""
    is_debugged: bool
    """Whether it calls `checkify.check`, or jit is disabled."""
    aux_types: tuple[Any, ...]
    types: tuple[Any, ...] = ()
    """Those of the params, and then of x."""

    def value_and_grad(self, x: Array, params: list[Any]) -> tuple[Array, Array]:
        def value(x: Array) -> Array:
            return self.trace([*params, x])[0]

        if self.gradient == "given":
            f, g = self.trace([*params, x])[:2]
        elif self.gradient == "forward":
            g, f = jax.jacfwd(lambda x: (value(x),) * 2, has_aux=True)(x)
        else:
            try:
                f, g = jax.value_and_grad(value)(x)
            except ValueError as error:
                if "Reverse-mode" in str(error):
                    error.add_note("Pass jac='forward' to differentiate in forward mode.")
                raise
        return f.astype(x.dtype), g.astype(x.dtype)

    def aux(self, x: Array, params: list[Any]) -> Any:
        outputs = self.trace([*params, x])
        return self.aux_structure.unflatten(outputs[1 + (self.gradient == "given") :])


def read(
    call: Call, parts: Split, layout: Layout, has_aux: bool, shelf: cache.Shelf
) -> tuple[Objective, list[Any], Split]:
    """The objective, its constants, and the split of the call that it was traced for.

    Arrays are traced and all else is passed as it is. An objective that cannot take that
    gets a second try, and if that fails too, its first error stands.
    """
    try:
        return *_traced(call, parts, layout, has_aux, shelf), parts
    except Exception as error:
        for shared in _second_tries(error):
            other = split(call, shared)
            if [leaf is Slot.DATA for leaf in other.leaves] != [
                a is Slot.DATA for a in parts.leaves
            ]:
                try:
                    return *_traced(call, other, layout, has_aux, shelf), other
                except Exception:
                    continue
        raise


def _second_tries(error: Exception) -> list[Callable[[Any], Any]]:
    def with_objects(leaf: Any) -> Any:  # it reads the columns of a table, say
        return as_data(leaf) if isinstance(leaf, ARRAYS) else None

    def with_values(leaf: Any) -> Any:  # it hands its data to NumPy
        return leaf if isinstance(leaf, jax.core.Tracer) else None

    def with_scalar_arrays(leaf: Any) -> Any:  # it takes a number for an array
        return jnp.asarray(leaf) if type(leaf) in (int, float, complex) else as_array(leaf)

    tries = [with_objects] + [with_values] * isinstance(error, _NEEDS_VALUES)
    return tries + [with_scalar_arrays] * isinstance(error, AttributeError | ArithmeticError)


def _traced(
    call: Call, parts: Split, layout: Layout, has_aux: bool, shelf: cache.Shelf
) -> tuple[Objective, list[Any]]:
    data = tuple(map(_one_start, parts.data, parts.data_is_batched))
    varying = varying_axes([parts.variables, parts.data])
    inventory = cache.Inventory()
    # Slots stand in for the arrays. Other nodes than Python's own may hide state.
    skeleton = parts.structure.unflatten(parts.leaves) if _is_builtin(parts.structure) else object()
    key = inventory.key((call.fun, call.jac, skeleton)), layout, data, varying, has_aux
    is_eager = jax.config.jax_disable_jit  # type: ignore[attr-defined]
    if not (inventory.can_change or is_eager) and (known := shelf.get(key)):
        return known

    found: dict[str, Any] = {}

    def evaluate(data: list[Any], x: Array) -> list[Array]:
        f, g, aux = _outputs(call, *parts.fill(layout.unflatten(x), data), layout, has_aux)
        leaves, found["aux"] = jax.tree.flatten(aux)
        return [f, *[g] * (g is not None), *leaves]

    def trace_for(varying: frozenset[Any]) -> Any:
        x = _shaped((layout.size,), layout.dtype, False, varying)
        return jax.make_jaxpr(evaluate)([_shaped(*a, varying) for a in data], x)

    program = trace_for(varying)
    if (wider := varying | varying_axes(program.consts)) != varying:
        program = trace_for(wider)  # the closure varies over a mesh
    is_traced = any(isinstance(constant, jax.core.Tracer) for constant in program.consts)
    gradient = "reverse" if call.jac is None else "forward" if call.jac == "forward" else "given"
    eps = max(layout.eps, float(jnp.finfo(program.out_avals[0].dtype).eps))

    has_checks = any(eqn.primitive.name == "check" for eqn in equations(program))
    rest = layout, gradient, found["aux"], eps, has_checks or is_eager
    rest += (tuple(program.out_avals[1 + (gradient == "given") :]),)
    if is_eager and not is_traced:  # the Python function itself runs, so that it can be debugged
        return Objective(
            lambda arrays: evaluate(arrays[:-1], arrays[-1]), 0, *rest, tuple(program.in_avals)
        ), []

    tag: Hashable = None
    opaque = has_own_rules(program)
    if opaque and not (inventory.can_change or inventory.has_numbers):
        tag = key
    elif opaque and (is_traced or any(isinstance(a, jax.core.Tracer) for a in parts.data)):
        tag = object()  # a derivative of the solution may use rules that nothing here reveals
    trace = Trace(program, inventory.has_numbers and not opaque, tag)
    constants = trace.constants(program)
    objective = Objective(trace, len(constants), *rest)
    if opaque and tag is None:
        objective, constants = _with_gradient(
            objective, constants, program.in_avals[-len(data) - 1 :]
        )
    objective = replace(
        objective, types=(*map(jax.typeof, constants), *program.in_avals[-len(data) - 1 :])
    )
    if inventory.can_change or is_traced:
        return objective, constants
    with jax.ensure_compile_time_eval():
        return shelf.put(key, (objective, jax.device_put(constants)))


def _with_gradient(
    objective: Objective, constants: list[Any], arguments: Any
) -> tuple[Objective, list[Any]]:
    """The same objective with its gradient traced too, which shows what its custom rules read."""

    def evaluate(*arrays: Array) -> list[Array]:
        x, params = arrays[-1], [*constants, *arrays[:-1]]
        aux = objective.aux(x, params) if objective.aux_structure.num_leaves else None
        return [*objective.value_and_grad(x, params), *jax.tree.leaves(aux)]

    program = jax.make_jaxpr(evaluate)(*arguments)
    trace = Trace(program, True, None)
    constants = trace.constants(program)
    return replace(
        objective, trace=trace, constant_count=len(constants), gradient="given"
    ), constants


def _is_builtin(structure: Any) -> bool:
    node = structure.node_data()
    if node is None:
        return True
    is_known = node[0] in (list, dict, type(None)) or issubclass(node[0], tuple)
    return is_known and all(map(_is_builtin, structure.children()))


def _one_start(array: Any, is_batched: bool) -> tuple[Any, Any, bool]:
    dtype = jax.dtypes.canonicalize_dtype(array.dtype, allow_extended_dtype=True)
    return array.shape[is_batched:], dtype, getattr(array, "weak_type", False)


def _shaped(shape: Any, dtype: Any, weak: bool, varying: frozenset[Any]) -> Any:
    mesh = jax.sharding.get_abstract_mesh()
    if not mesh.manual_axes:
        return jax.ShapeDtypeStruct(shape, dtype, weak_type=weak)
    return jax.ShapeDtypeStruct(
        shape,
        dtype,
        weak_type=weak,
        sharding=jax.NamedSharding(mesh, jax.P()),
        manual_axis_type=jax.sharding.ManualAxisType(varying=varying),
    )


def _outputs(
    call: Call, x: Any, args: Any, layout: Layout, has_aux: bool
) -> tuple[Array, Any, Any]:
    """The value, the flat gradient if the user supplies one, and aux."""
    value, aux, gradient = call.fun(x, *args), None, None
    if call.jac is True:
        value, gradient = _pair(value, "with jac=True, fun must return (value, gradient)")
    if has_aux:
        value, aux = _pair(value, "with has_aux=True, fun must return (value, aux)")
    value = _scalar(value)
    if callable(call.jac):
        gradient = call.jac(x, *args)
    is_given = call.jac is True or callable(call.jac)
    return value, _flat_gradient(gradient, layout) if is_given else None, aux


def _flat_gradient(gradient: Any, layout: Layout) -> Array:
    if len(layout.shapes) == 1 and isinstance(gradient, list | tuple) and len(gradient) > 1:
        gradient = jnp.asarray(gradient)
    leaves = jax.tree.leaves(gradient)
    if (found := tuple(map(np.shape, leaves))) != layout.shapes:
        raise ValueError(
            f"jac must return arrays shaped like x0, {layout.shapes}, but gave {found}"
        )
    return layout.flatten(leaves, gradient=True)


def _pair(output: Any, message: str) -> Any:
    if not isinstance(output, tuple | list) or len(output) != 2:
        raise TypeError(message)
    return output


def _scalar(value: Any) -> Array:
    if not isinstance(value, (*ARRAYS, int, float, complex)):
        hint = "; pass has_aux=True if it returns (value, aux)" * isinstance(value, tuple)
        raise TypeError(f"fun must return a scalar, but returned a {type(value).__name__}{hint}")
    value = jnp.asarray(value)
    if value.size != 1:
        raise ValueError(f"fun must return a scalar, but returned shape {value.shape}: sum it")
    if not jnp.issubdtype(value.dtype, jnp.floating):
        raise TypeError(f"fun must return a real floating-point scalar, but returned {value.dtype}")
    require_full_precision(value.dtype, "the value of fun")
    return value.reshape(())
