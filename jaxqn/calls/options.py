"""The keyword options of a solve: their defaults and their checks."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from difflib import get_close_matches
from numbers import Integral, Real
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array

from jaxqn.calls.arguments import Call, argument_axes, make_call
from jaxqn.calls.layout import ARRAYS
from jaxqn.engine.carry import Inputs
from jaxqn.engine.loop import NO_LIMIT, Loop
from jaxqn.engine.precision import Precision
from jaxqn.methods.named import Method, get, is_dense, takes_any_units
from jaxqn.result import Result
from jaxqn.schedules.choice import SCHEDULES, Schedule

F = TypeVar("F", bound=Callable[..., Any])


@dataclass(frozen=True)
class Settings:
    """The options that select the compiled program."""

    method: str | Method
    norm: float
    has_aux: bool
    first_hessian: str | None
    hess_inv: bool | str
    history_rows: int
    return_state: bool
    schedule: Schedule
    stepping: bool = False
    """Whether this is `Solver`, whose states are trusted and which has no limit to reach."""


class Values(NamedTuple):
    """The options that are passed to it. None stands for the default."""

    gtol: Any
    ftol: Any
    maxiter: Any
    maxfev: Any
    hess_inv0: Any
    earlier: Any


@dataclass(frozen=True)
class Options:
    """The one list of the options, which `minimize` documents."""

    method: str | Method = "auto"
    lower: Any = None
    upper: Any = None
    fixed: Any = None
    gtol: Any = None
    ftol: Any = None
    norm: float = 2
    maxiter: Any = None
    maxfev: Any = None
    jac: Any = None
    has_aux: bool = False
    hess_inv0: Any = None
    hess_inv: bool | str = False
    history: bool = False
    return_state: bool = False
    warm_start: Result | None = None
    schedule: str = "auto"
    pool_size: int | None = None
    progress: bool = False
    callback: Callable[..., Any] | None = None

    @classmethod
    def of(cls, given: dict[str, Any], *others: str) -> "Options":
        """`others` are the further keywords of the function that was called."""
        for name in given:
            if name not in _DEFAULTS:
                known = [*_DEFAULTS, *others]
                nearest = "".join(f"did you mean {a}? " for a in get_close_matches(name, known, 1))
                advice = _ELSEWHERE.get(name, nearest)
                raise TypeError(
                    f"unknown option {name}: {advice}The options are {', '.join(known)}"
                )
        return cls(**given)

    def call(self, fun: Any, x0: Any, args: Any) -> Call:
        return make_call(fun, x0, args, self.jac, self.lower, self.upper, self.fixed)


_DEFAULTS = {entry.name: entry.default for entry in fields(Options)}
_ELSEWHERE = {
    "bounds": "give the two sides as lower= and upper=. ",
    "tol": "did you mean gtol, or ftol? ",
    "options": "pass each as a keyword. ",
}


def showing_options(*hidden: str) -> Callable[[F], F]:
    """Make `help` and editors show the options in place of a function's `**options`."""

    def decorate(function: F) -> F:
        signature = inspect.signature(function)
        *own, rest = signature.parameters.values()
        shown = [
            rest.replace(name=name, kind=rest.KEYWORD_ONLY, default=default, annotation=rest.empty)
            for name, default in _DEFAULTS.items()
            if name not in hidden
        ]
        function.__signature__ = signature.replace(parameters=[*own, *shown])  # type: ignore[attr-defined]
        return function

    return decorate


def refuse(given: dict[str, Any], taker: str, *names: str) -> None:
    for name in names:
        if name in given:
            raise TypeError(f"{taker} takes no {name}: leave it out")


def batch_call(
    fun: Any,
    x0s: Any,
    args: Any,
    args_axes: Any,
    workers: Any,
    options: dict[str, Any],
    shared_start: bool = False,
) -> tuple[Call, Options]:
    refuse(options, "a batch", "callback")
    given = Options.of(options, "args_axes", "shared_start", "workers", "mesh")
    if workers is not None:
        require_count("workers", workers)
    if not isinstance(shared_start, bool):
        raise TypeError(f"shared_start must be True or False, got {shared_start!r}")
    call = given.call(fun, x0s, args)
    return call._replace(axes=argument_axes(call.args, args_axes), shared_start=shared_start), given


def parse(options: Options) -> tuple[Settings, Values]:
    get(options.method, 1)
    norm, hess_inv, earlier, H0 = (
        options.norm,
        options.hess_inv,
        options.warm_start,
        options.hess_inv0,
    )
    if not isinstance(norm, Real) or not (norm >= 1 or norm == -np.inf):
        raise ValueError(f"norm must be a number from 1 to inf, or -inf, got {norm!r}")
    for name in ("has_aux", "history", "return_state"):
        if not isinstance(flag := getattr(options, name), bool):
            raise TypeError(f"{name} must be True or False, got {flag!r}")
    if not (isinstance(hess_inv, bool) or (isinstance(hess_inv, str) and hess_inv == "exact")):
        raise TypeError(
            f"hess_inv must be True, False or 'exact', got {hess_inv!r}; "
            "the first inverse Hessian is hess_inv0"
        )
    if options.schedule not in SCHEDULES:
        choices = ", ".join(SCHEDULES)
        raise ValueError(f"unknown schedule {options.schedule!r}: choose from {choices}")
    if options.pool_size is not None:
        require_count("pool_size", options.pool_size)
    if not (options.callback is None or callable(options.callback)):
        raise TypeError(f"callback must be a function, got {options.callback!r}")
    if earlier is not None and getattr(earlier, "state", None) is None:
        raise ValueError("warm_start must be a result made with return_state=True")

    history = options.history
    maxiter = as_count(
        "maxiter", 1000 if history and options.maxiter is None else options.maxiter, 0
    )
    if history and isinstance(maxiter, jax.core.Tracer):
        raise TypeError("history=True sizes its arrays by maxiter, so maxiter cannot be traced")
    named = H0 if isinstance(H0, str) else None
    if named not in (None, "auto", "identity"):
        raise ValueError(
            f"hess_inv0 must be 'auto', 'identity', a scalar, a vector or a matrix, not {named!r}"
        )
    settings = Settings(
        method=options.method,
        norm=float(norm),
        has_aux=options.has_aux,
        first_hessian=named,
        hess_inv=hess_inv,
        history_rows=int(maxiter) + 1 if history else 0,
        return_state=options.return_state,
        schedule=Schedule(options.schedule, options.pool_size),
    )
    return settings, Values(
        gtol=_tolerance("gtol", options.gtol),
        ftol=_tolerance("ftol", options.ftol),
        maxiter=maxiter,
        maxfev=as_count("maxfev", options.maxfev, 1),
        hess_inv0=None if named else _first_hessian(H0),
        earlier=None if earlier is None else earlier.state,
    )


def loop_of(settings: Settings, n: int, eps: float, value_and_grad: Any = None) -> Loop:
    return Loop(
        value_and_grad,
        method_of(settings, n),
        Precision(eps, settings.norm),
        keep_hessian=settings.hess_inv is True,
        keep_state=settings.return_state,
        history_rows=settings.history_rows,
    )


def method_of(settings: Settings, n: int) -> Method:
    method, first = get(settings.method, n), settings.first_hessian
    return replace(method, hess_inv0=first) if first else method


def engine_inputs(x0: Array, values: Values, method: Method, xp: Any) -> Inputs:
    """The options in the engine's types, with their defaults."""

    def limit(value: Any, default: Any) -> Array:
        return xp.asarray(default if value is None else value).astype(np.int32)

    def real(value: Any) -> Any:
        return None if value is None else xp.asarray(value).astype(x0.dtype)

    n, H0 = x0.shape[-1], real(values.hess_inv0)
    if H0 is not None:
        if H0.shape not in ((), (n,), (n, n)):
            raise ValueError(
                f"hess_inv0 must be a scalar, {n} numbers or {n} x {n}, got {H0.shape}"
            )
        # To the engine a vector sets the units, which a paper's formula does not know.
        is_matrix = H0.ndim == 1 and is_dense(method) and not takes_any_units(method)
        H0 = xp.diag(H0) if is_matrix else H0 / 2 + H0.T / 2
    return Inputs(
        x0=x0,
        params=None,
        gtol=real(values.gtol),
        maxiter=limit(values.maxiter, min(max(2000, 200 * n), 100_000)),
        maxfev=limit(values.maxfev, NO_LIMIT),
        ftol=real(values.ftol),
        hess_inv0=H0,
    )


def require_count(name: str, value: Any, least: int = 1) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or value < least:
        raise ValueError(f"{name} must be {'0 or ' * (not least)}a positive integer, got {value!r}")


def as_scalar(name: str, value: Any) -> Any:
    """A traced scalar as it is, and any other as a Python number."""
    is_array = isinstance(value, ARRAYS) and value.shape == () and value.dtype.kind in "iuf"
    if not is_array and (isinstance(value, bool) or not isinstance(value, int | float)):
        raise TypeError(f"{name} must be one real number, got {value!r}")
    return value.item() if is_array and not isinstance(value, jax.core.Tracer) else value


def _tolerance(name: str, value: Any) -> Any:
    if value is None or isinstance(value := as_scalar(name, value), jax.core.Tracer):
        return value
    if not value >= 0:
        raise ValueError(f"{name} must be zero or positive, got {value!r}")
    return float(value)


def as_count(name: str, value: Any, least: int) -> Any:
    if value is None or isinstance(value := as_scalar(name, value), jax.core.Tracer):
        return value
    if not value >= least or (value < NO_LIMIT and value != int(value)):
        raise ValueError(f"{name} must be an integer of at least {least}, got {value!r}")
    return np.int32(min(value, int(NO_LIMIT)))


def _first_hessian(H0: Any) -> Any:
    if H0 is None or isinstance(H0, jax.core.Tracer):
        return H0
    H0 = np.asarray(H0, dtype=float)
    if H0.ndim > 2 or (H0.ndim == 2 and H0.shape[0] != H0.shape[1]):
        raise ValueError(
            f"hess_inv0 must be a scalar, a vector or a square matrix, got shape {H0.shape}"
        )
    diagonal = np.diag(H0) if H0.ndim == 2 else H0
    is_definite = np.isfinite(H0).all() and (diagonal > 0).all()
    if is_definite and H0.ndim == 2:
        unitless = H0 / np.outer(np.sqrt(diagonal), np.sqrt(diagonal))
        symmetric = abs(H0 - H0.T).max() <= 1e-4 * abs(H0).max()
        is_definite = symmetric and np.linalg.eigvalsh(unitless)[0] > 0
    if not is_definite:
        raise ValueError("hess_inv0 must be positive, or a symmetric positive definite matrix")
    return H0
