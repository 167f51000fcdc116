"""Objectives with more variables than they need, whose minima form a manifold."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from benchmarks.shared.workloads import Workload

QUBITS = 3
_HALF = np.random.default_rng(0).normal(size=(2**QUBITS, 2**QUBITS))
HAMILTONIAN = _HALF + _HALF.T
_BITS = np.indices((2,) * QUBITS)
CONTROLLED_Z = np.prod(1 - 2 * _BITS[:-1] * _BITS[1:], axis=0)


def circuit(angles: Array) -> Array:
    """The energy after layers that rotate each qubit about y, and then entangle neighbours."""

    def layer(state: Array, turns: Array) -> tuple[Array, None]:
        for qubit, (c, s) in enumerate(zip(jnp.cos(turns / 2), jnp.sin(turns / 2), strict=True)):
            turned = jnp.tensordot(jnp.array([[c, -s], [s, c]]), state, (1, qubit))
            state = jnp.moveaxis(turned, 0, qubit)
        return state * CONTROLLED_Z, None

    ground = jnp.zeros_like(angles, shape=(2,) * QUBITS).at[(0,) * QUBITS].set(1)
    state = jax.lax.scan(layer, ground, angles.reshape(-1, QUBITS))[0].ravel()
    return state @ HAMILTONIAN @ state


def pulse(amplitudes: Array) -> Array:
    """The chance that a piecewise constant drive fails to flip a detuned qubit."""

    def piece(state: Array, drive: Array) -> tuple[Array, None]:
        frequency = jnp.sqrt(drive**2 + 1)
        angle = 4 * frequency / amplitudes.size
        c, s = jnp.cos(angle), 1j * jnp.sin(angle) / frequency
        return jnp.array([[c - s, -s * drive], [-s * drive, c + s]]) @ state, None

    state = jax.lax.scan(piece, jnp.array([1, 0j]), amplitudes)[0]
    return 1 - jnp.abs(state[1]) ** 2


def manifolds() -> list[Workload]:
    rng = np.random.default_rng(0)
    return [
        Workload(f"{fun.__name__}, n={n}", fun, jnp.asarray(rng.normal(size=(32, n))), gtol=None)
        for fun, n in ((circuit, 24), (pulse, 10), (pulse, 100))
    ]
