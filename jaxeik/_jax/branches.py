"""Many-valued functions that stay on their branch along a path in the complex plane.

Each takes its argument at one point of a path, and runs under `jax.vmap(axis_name=PATH)`. It
has its principal value at the first point, and is continuous from there on.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

PATH = "path"


def sqrt(z: jax.Array) -> jax.Array:
    root = jnp.sqrt(z)
    return root * _signs(root)


def log(z: jax.Array) -> jax.Array:
    return _unwrap(jnp.log(z), 2j * np.pi)


def log1p(z: jax.Array) -> jax.Array:
    return _unwrap(jnp.log1p(z), 2j * np.pi)


def power(base: jax.Array, exponent: jax.Array) -> jax.Array:
    # The nudge lets t**2.0 and its derivatives be taken at t = 0.
    return jnp.exp(exponent * log(base + (base == 0) * float(jnp.finfo(base.dtype).eps) ** 2))


def cbrt(z: jax.Array) -> jax.Array:
    """Real at the first point, where z is."""
    sign = jnp.sign(_whole_path(z.real)[0])
    return sign * jnp.exp(log(sign * z) / 3)


def atanh(z: jax.Array) -> jax.Array:
    return _unwrap(jnp.arctanh(z), 1j * np.pi)


def asinh(z: jax.Array) -> jax.Array:
    principal = jnp.arcsinh(z)
    crossed = _signs(jnp.cosh(principal)) < 0
    return _unwrap(jnp.where(crossed, 1j * np.pi - principal, principal), 2j * np.pi)


def acosh(z: jax.Array) -> jax.Array:
    return log(z + sqrt(z - 1) * sqrt(z + 1))


def _signs(root: jax.Array) -> jax.Array:
    """The factors, 1 or -1, that make a square root continuous."""
    path = _whole_path(root)
    return 1 - 2 * (_sum_so_far(((path[1:] * path[:-1].conj()).real < 0).astype(float)) % 2)


def _unwrap(value: jax.Array, period: complex) -> jax.Array:
    return value - period * _turns((value * (1 / period)).real)


def _turns(cycles: jax.Array) -> jax.Array:
    """The sum of the whole jumps in `cycles` up to this point."""
    return _sum_so_far(jnp.round(jnp.diff(_whole_path(cycles), axis=0)))


def _whole_path(value: jax.Array) -> jax.Array:
    return lax.all_gather(lax.stop_gradient(value), PATH)


def _sum_so_far(jumps: jax.Array) -> jax.Array:
    behind = (jnp.arange(len(jumps)) < lax.axis_index(PATH)).astype(jumps.dtype)
    return _contract(behind, jumps)


_contract = functools.partial(jnp.tensordot, axes=1, precision="highest")
