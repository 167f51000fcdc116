"""What one evaluation of an objective costs, as far as its trace tells."""

from collections import Counter
from collections.abc import Iterator
from typing import Any, NamedTuple

from jax.extend.core import JaxprEqn

from jaxqn.methods.algebra import LIBRARY_REDUCTION
from jaxqn.schedules.operations import LINALG, equations, has_effects, obstacle, subprograms

ASSUMED_TRIPS = 32
# XLA's runtime spends as long on dispatching an operation as on this many elements.
DISPATCH = 200
LEAST_SHARED_MATRIX = 2**14
MOST_IN_BRANCHES = 0.5


class Cost(NamedTuple):
    work: int
    """The elements that its operations touch."""
    largest: int
    """The elements of the largest array that it makes."""
    alive: int
    """The most elements that it holds at once, with what reverse mode stores."""
    obstacle: str | None
    """What keeps it from being one kernel."""
    shares_a_matrix: bool
    is_mostly_dispatch: bool
    """Either way, several starts are cheaper under `vmap` than one by one."""
    has_short_sums: bool
    """Whether it sums a large array along one of several axes, and has no large product."""
    has_effects: bool
    calls_users_code: bool
    """Whether it has a callback, other than Equinox's, which only raises an error."""
    changes_under_vmap: bool

    @property
    def footprint(self) -> int:
        """The size that counts where a few arrays of it must fit in a budget."""
        return max(self.largest, self.alive // 8)


def cost_of(program: Any, shared: list[Any]) -> Cost:
    """`shared` has the arrays that are the same for all starts."""
    matrices = {a.size for a in shared if a.ndim > 1 and a.size >= LEAST_SHARED_MATRIX}
    work = count = products = on_shared = in_branches = 0
    largest, names, short_sums = 1, set(), False
    for eqn, trips, is_optional in _executed(program, 1, False):
        name, made = eqn.primitive.name, max(map(_size, eqn.outvars), default=1)
        size = max([made, *map(_size, eqn.invars)])
        if name == "dot_general":
            products = max(products, size)
            on_shared += trips * size * (size in matrices)
        elif name in LINALG:
            size = int(size**1.5)
        elif name == "reduce_sum":
            short_sums |= size >= LIBRARY_REDUCTION and getattr(eqn.invars[0].aval, "ndim", 0) > 1
        elif not name.startswith(("reduce", "arg")):  # a slice does not read its whole operand
            size = made
        work, count, largest = work + trips * size, count + trips, max(largest, made)
        in_branches += is_optional * trips * (size + DISPATCH)
        names.add(name)

    is_alone = changes_under_vmap(program)
    # Under vmap every lane runs every branch, an effect would run for an idle lane, and LAPACK
    # takes one matrix at a time.
    has_branches = in_branches > MOST_IN_BRANCHES * (work + DISPATCH * count)
    can_share = not (has_branches or has_effects(program) or names & LINALG or is_alone)
    shares = can_share and on_shared > 0.8 * work, can_share and work < DISPATCH * count
    short_sums &= products < LIBRARY_REDUCTION
    effects = has_effects(program), any(map(_calls_users_code, equations(program)))
    return Cost(
        work,
        largest,
        most_alive(program),
        obstacle(program),
        *shares,
        short_sums,
        *effects,
        is_alone,
    )


def most_alive(program: Any) -> int:
    """The peak, over its operations in order, of the elements that a later one still needs.

    The program's own operands are left out. XLA's fusions store less than this, but it may
    keep two copies of what a loop carries.
    """
    last_use = {id(v): step for step, eqn in enumerate(program.eqns) for v in eqn.invars}
    last_use |= {id(v): len(program.eqns) for v in getattr(program, "jaxpr", program).outvars}
    freed, alive, peak = Counter[int](), 0, 1
    for step, eqn in enumerate(program.eqns):
        made = sum(map(_size, eqn.outvars))
        inside = max(map(most_alive, subprograms(eqn)), default=0)
        is_loop = eqn.primitive.name in ("scan", "while")
        peak = max(peak, alive + (made + inside if is_loop else max(made, inside)))
        for variable in eqn.outvars:
            freed[last_use.get(id(variable), step)] += _size(variable)
        alive += made - freed[step]
    return peak


def _calls_users_code(eqn: JaxprEqn) -> bool:
    function = getattr(eqn.params.get("callback"), "callback_func", None)
    is_check = getattr(function, "__module__", None) == "equinox._errors"
    return "callback" in eqn.primitive.name and not is_check


def changes_under_vmap(program: Any) -> bool:
    """Whether it draws from an `rbg` key, of a batch of which `vmap` uses only the first."""
    return any(map(_draws_from_rbg, equations(program)))


def _draws_from_rbg(eqn: JaxprEqn) -> bool:
    kinds = (str(getattr(variable.aval, "dtype", "")) for variable in eqn.invars)
    return eqn.primitive.name.startswith("random_") and any("rbg" in kind for kind in kinds)


def is_exclusive(program: Any) -> bool:
    """Whether two threads must not run it at once.

    jaxlib shares out a stack of matrices among XLA's threads, and a sharded operation among the
    devices, and then waits for them all. If each thread waits for another, none ever ends. And a
    reference is one buffer.
    """
    return any(
        (eqn.primitive.name in LINALG and eqn.invars[0].aval.ndim > 2)  # type: ignore[attr-defined]
        or eqn.primitive.name in ("shard_map", "sharding_constraint", "reshard", "get", "swap")
        for eqn in equations(program)
    )


def _executed(program: Any, trips: int, is_optional: bool) -> Iterator[tuple[JaxprEqn, int, bool]]:
    """Each operation, how often it runs, and whether it is in a branch."""
    for eqn in program.eqns:
        inner, name = list(subprograms(eqn)), eqn.primitive.name
        if not inner:
            yield eqn, trips, is_optional
        repeats = {"scan": eqn.params.get("length"), "while": ASSUMED_TRIPS}.get(name)
        is_branch = name == "cond" and not eqn.params.get("branches_platforms")
        for body in inner:
            times = trips * (repeats if isinstance(repeats, int) else 1)
            yield from _executed(body, times, is_optional or is_branch)


def _size(variable: Any) -> int:
    size = getattr(variable.aval, "size", 1)
    return size if isinstance(size, int) else 1
