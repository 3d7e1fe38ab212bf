"""How well a mesh obeys the eikonal equation, by finite differences of its nodes alone."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from jaxeik._jax import compiled, real
from jaxeik.methods.displacement import mesh_sigma

_STENCIL = 7


@compiled
def residual(u: jax.Array, v: jax.Array, x: jax.Array, y: jax.Array, index: jax.Array) -> jax.Array:
    """|grad w . grad w / n^2 - 1| at each node."""
    num_v, num_u = x.shape
    # In tau = (v / v_max)^(2/3) the mesh is smooth on the caustic too.
    x_u, y_u = (_derivative(a.T, *_differences(num_u, False)).T / u[-1] for a in (x, y))
    x_tau, y_tau = (_derivative(a, *_differences(num_v, True)) for a in (x, y))
    v_tau = 1.5 * v[-1] * real(mesh_sigma(num_v))[:, None]
    area = index * (x_u * y_tau - y_u * x_tau)
    area = jnp.where(area == 0, jnp.finfo(area.dtype).eps, area)
    norms = (x_tau**2 + y_tau**2 - v_tau**2 * (x_u**2 + y_u**2)) / area**2 - 1
    angle = 2 * v_tau * (x_u * x_tau + y_u * y_tau) / area**2
    return jnp.sqrt(norms**2 + angle**2 + jnp.finfo(area.dtype).tiny)


def _derivative(values: jax.Array, near: np.ndarray, weights: np.ndarray) -> jax.Array:
    terms = zip(near.T, weights.T, strict=True)
    return sum(((values[rows] - values) * real(weight[:, None]) for rows, weight in terms), real(0))


@functools.lru_cache(maxsize=8)
def _differences(count: int, in_tau: bool) -> tuple[np.ndarray, np.ndarray]:
    """Each node's neighbours, and their weights in the derivative there."""
    nodes = mesh_sigma(count) ** 2 if in_tau else np.linspace(0, 1, count)
    size = min(_STENCIL, count)
    near = np.clip(np.arange(count) - size // 2, 0, count - size)[:, None] + np.arange(size)
    scale = np.ptp(nodes[near], axis=1, keepdims=True)
    powers = ((nodes[near] - nodes[:, None]) / scale)[:, None] ** np.arange(size)[:, None]
    return near, np.linalg.solve(powers, np.eye(size)[1]) / scale
