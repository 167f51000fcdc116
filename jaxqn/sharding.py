"""A batch that lies on several devices: each device solves its own starts."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import AxisType, NamedSharding, PartitionSpec

from jaxqn.program import Operands, Program
from jaxqn.result import Result


def find_mesh(operands: Operands, axes: Any, mesh: Any) -> tuple[Any, tuple[str, ...]] | None:
    """The mesh to solve on and its axes that divide the starts, or None for one device."""
    if mesh is not None:
        if not isinstance(mesh, jax.sharding.Mesh):
            raise TypeError(f"mesh must be a jax.sharding.Mesh, got {mesh!r}")
        return mesh, mesh.axis_names
    pairs = zip(operands.data, axes.data, strict=True)
    batched = operands.variables + [leaf for leaf, axis in pairs if axis is not None]
    found = None
    for rank, leaf in enumerate(batched + operands.data):
        if not isinstance(leaf, Array):
            continue
        # Under jit an array's type names its mesh, but shows only explicit axes.
        sharding = (jax.typeof(leaf) if isinstance(leaf, jax.core.Tracer) else leaf).sharding
        if not isinstance(sharding, NamedSharding) or sharding.mesh.size <= 1:
            continue
        if sharding.mesh.manual_axes:  # inside the user's own shard_map
            return None
        if rank < len(batched) and sharding.spec and (names := sharding.spec[0]):
            return sharding.mesh, (names,) if isinstance(names, str) else tuple(names)
        found = found or (sharding.mesh, sharding.mesh.axis_names)
    return found


def run_sharded(program: Program, operands: Operands, mesh: Any, names: tuple[str, ...]) -> Result:
    key = "sharded", mesh, names
    if key not in program.variants:
        program.variants[key] = jax.jit(lambda arrays: _solve(program, arrays, mesh, names))
    return program.variants[key](operands)


def _solve(program: Program, operands: Operands, mesh: Any, names: tuple[str, ...]) -> Result:
    count = len(operands.variables[0])
    extra = -count % math.prod(mesh.shape[name] for name in names)
    axes = program.axes_of(operands)
    specs = jax.tree.map(
        lambda _, axis: PartitionSpec(*[names] * (axis is not None)), operands, axes
    )
    explicit = AxisType.Explicit in mesh.axis_types

    def place(leaf: Array, spec: PartitionSpec) -> Array:
        return jax.sharding.reshard(leaf, NamedSharding(mesh, spec)) if explicit else leaf

    def spread(leaf: Array, spec: PartitionSpec) -> Array:
        if spec and extra:  # copies of a real start, so that the filling is valid input
            leaf = place(leaf, PartitionSpec())
            leaf = jnp.concatenate([leaf, *[leaf[:1]] * extra])
        return place(leaf, spec)

    solve = jax.shard_map(
        program.many, mesh=mesh, in_specs=(specs,), out_specs=PartitionSpec(names), check_vma=False
    )
    result = solve(jax.tree.map(spread, operands, specs))
    return jax.tree.map(lambda a: place(a, PartitionSpec())[:count], result) if extra else result
