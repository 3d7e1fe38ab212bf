"""Elementary functions along a path in the complex plane.

Each takes its argument at one point of a path, and runs under `jax.vmap(axis_name=PATH)`. A
many-valued one has its principal value at the first point, and is continuous from there on.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxeik._jax.arrays import computed_once

PATH = "path"


# These are written in real arithmetic: XLA's own run several times slower, and compile slower.
@jax.custom_jvp
def exp(z: jax.Array) -> jax.Array:
    size, (cos, sin) = jnp.exp(z.real), _cos_sin(z.imag)
    return lax.complex(size * cos, size * sin)


@jax.custom_jvp
def cosh_sinh(z: jax.Array) -> tuple[jax.Array, jax.Array]:
    cosh, sinh, (cos, sin) = jnp.cosh(z.real), jnp.sinh(z.real), _cos_sin(z.imag)
    return lax.complex(cosh * cos, sinh * sin), lax.complex(sinh * cos, cosh * sin)


exp.defjvps(lambda change, value, z: change * value)


@cosh_sinh.defjvp
def _cosh_sinh_jvp(primals: Any, tangents: Any) -> Any:
    cosh, sinh = cosh_sinh(*primals)
    return (cosh, sinh), (sinh * tangents[0], cosh * tangents[0])


def _cos_sin(angle: jax.Array) -> tuple[jax.Array, jax.Array]:
    return computed_once((jnp.cos(angle), jnp.sin(angle)))


@jax.custom_jvp
def principal_sqrt(z: jax.Array) -> jax.Array:
    large = jnp.sqrt((jnp.abs(z) + jnp.abs(z.real)) / 2)
    small = z.imag / jnp.where(large == 0, 1, 2 * large)
    left = lax.complex(jnp.abs(small), jnp.copysign(large, z.imag))
    return jnp.where(z.real < 0, left, lax.complex(large, small))


@jax.custom_jvp
def _principal_log(z: jax.Array) -> jax.Array:
    return lax.complex(jnp.log(jnp.abs(z)), jnp.angle(z))


principal_sqrt.defjvps(lambda change, root, z: change * reciprocal(2 * root))
_principal_log.defjvps(lambda change, value, z: change * reciprocal(z))


def reciprocal(z: jax.Array) -> jax.Array:
    scale = 1 / jnp.abs(z)
    return z.conj() * scale * scale


def sqrt(z: jax.Array) -> jax.Array:
    root = principal_sqrt(computed_once(z))
    return root * _signs(root)


def log(z: jax.Array) -> jax.Array:
    return _unwrap(_principal_log(computed_once(z)), 2j * np.pi)


def log1p(z: jax.Array) -> jax.Array:
    return _unwrap(jnp.log1p(z), 2j * np.pi)


def power(base: jax.Array, exponent: jax.Array) -> jax.Array:
    # The nudge lets t**2.0 and its derivatives be taken at t = 0.
    return exp(exponent * log(base + (base == 0) * float(jnp.finfo(base.dtype).eps) ** 2))


def cbrt(z: jax.Array) -> jax.Array:
    """Real at the first point, where z is."""
    sign = jnp.sign(_whole_path(z.real)[0])
    return sign * exp(log(sign * z) / 3)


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
    return 1 - 2 * (_sum_so_far((path[1:] * path[:-1].conj()).real < 0) & 1).astype(float)


def _unwrap(value: jax.Array, period: complex) -> jax.Array:
    cycles = _whole_path(value.imag / period.imag)
    return value - period * _sum_so_far(jnp.round(jnp.diff(cycles, axis=0))).astype(float)


def _whole_path(value: jax.Array) -> jax.Array:
    return lax.all_gather(lax.stop_gradient(value), PATH)


def _sum_so_far(jumps: jax.Array) -> jax.Array:
    """The sum of the whole numbers between the path's points, up to this point."""
    sums = lax.associative_scan(jnp.add, jumps.astype(jnp.int32))  # XLA's cumsum is quadratic
    sums = jnp.pad(sums, [(1, 0)] + [(0, 0)] * (jumps.ndim - 1))
    return lax.dynamic_index_in_dim(sums, lax.axis_index(PATH), keepdims=False)
