"""A batch that lies on several devices: each device solves its own starts."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import AxisType, NamedSharding, PartitionSpec


class Placement(NamedTuple):
    mesh: Any
    names: tuple[str, ...]
    """The axes of the mesh that divide the starts."""

    def on_one_device(self) -> Any:
        """A context in which a trace has the types that it would have within `run_sharded`."""
        manual = dict.fromkeys(self.mesh.axis_names, AxisType.Manual)
        return jax.sharding.use_abstract_mesh(self.mesh.abstract_mesh.update_axis_types(manual))


def find_placement(own: list[Any], shared: list[Any], mesh: Any) -> Placement | None:
    """Where to solve, or None for one device. `own` arrays have one row for each start."""
    if mesh is not None:
        if not isinstance(mesh, jax.sharding.Mesh):
            raise TypeError(f"mesh must be a jax.sharding.Mesh, got {mesh!r}")
        return Placement(mesh, mesh.axis_names)
    found = None
    for rank, leaf in enumerate(own + shared):
        if not isinstance(leaf, Array):
            continue
        # Under jit an array's type names its mesh, but shows only explicit axes.
        sharding = (jax.typeof(leaf) if isinstance(leaf, jax.core.Tracer) else leaf).sharding
        if not isinstance(sharding, NamedSharding) or sharding.mesh.size <= 1:
            continue
        if sharding.mesh.manual_axes:  # inside the user's own shard_map
            return None
        if rank < len(own) and sharding.spec and (names := sharding.spec[0]):
            return Placement(sharding.mesh, (names,) if isinstance(names, str) else tuple(names))
        found = found or Placement(sharding.mesh, sharding.mesh.axis_names)
    return found


def run_sharded(solve: Callable[[Any], Any], operands: Any, own: Any, placement: Placement) -> Any:
    """`solve(operands)`, where `own` has True for each array with one row for each start."""
    mesh, names = placement
    count = len(jax.tree.leaves(operands)[jax.tree.leaves(own).index(True)])
    extra = -count % math.prod(mesh.shape[name] for name in names)
    specs = jax.tree.map(lambda is_own: PartitionSpec(*[names] * is_own), own)
    explicit = AxisType.Explicit in mesh.axis_types

    def place(leaf: Array, spec: PartitionSpec) -> Array:
        return jax.sharding.reshard(leaf, NamedSharding(mesh, spec)) if explicit else leaf

    def spread(leaf: Array, spec: PartitionSpec) -> Array:
        if spec and extra:  # copies of a real start, so that the filling is valid input
            leaf = place(leaf, PartitionSpec())
            leaf = jnp.concatenate([leaf, *[leaf[:1]] * extra])
        return place(leaf, spec)

    solve = jax.shard_map(
        solve, mesh=mesh, in_specs=(specs,), out_specs=PartitionSpec(names), check_vma=False
    )
    result = solve(jax.tree.map(spread, operands, specs))
    return jax.tree.map(lambda a: place(a, PartitionSpec())[:count], result) if extra else result
