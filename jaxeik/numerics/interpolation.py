"""Local polynomial interpolation."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

STENCIL = 8


def lagrange_weights(position: Any, size: int = STENCIL) -> Any:
    """Weights, on a new last axis, of the nodes 0, 1, ..., size - 1. NumPy or JAX."""
    node = np.arange(size).reshape((1,) * np.ndim(position) + (size,))
    signs = [(-1) ** (size - 1 - k) for k in range(size)]
    scale = [s / (math.factorial(k) * math.factorial(size - 1 - k)) for k, s in enumerate(signs)]
    weights, position = np.reshape(scale, node.shape), position[..., None] + 0 * node
    for other in range(size):
        weights = weights * (position * (node != other) + np.where(node == other, 1, -other))
    return weights


def stencil(position: jax.Array, count: int, size: int = STENCIL) -> tuple[jax.Array, jax.Array]:
    """The first of `size` nodes around a position among `count` nodes, and their weights."""
    first = jnp.clip(jnp.floor(position).astype(int) - (size - 1) // 2, 0, count - size)
    return first, lagrange_weights(position - first, size)


def resample(values: jax.Array, positions: jax.Array, size: int = STENCIL) -> jax.Array:
    """Values given at 0, 1, 2, ... on the last axis, at a vector of positions."""
    size = min(size, values.shape[-1])
    first, weights = stencil(positions, values.shape[-1], size)
    near = values[..., first[:, None] + np.arange(size)[None]]
    return (near * jnp.broadcast_to(weights, near.shape)).sum(axis=-1)


def polynomial_weights(nodes: np.ndarray, target: float, with_slopes: bool = False) -> np.ndarray:
    """Weights at `target` of the values at a few uneven nodes, then of their slopes."""
    scale = np.ptp(nodes)
    x = (nodes[:, None] - target) / scale
    power = np.arange(len(nodes) * (1 + with_slopes))
    conditions = x**power
    if with_slopes:
        conditions = np.vstack([conditions, power * x ** np.maximum(power - 1, 0) / scale])
    return np.linalg.solve(conditions.T, power == 0)
