"""Apply a function of (N, 2) points to arrays of any shape, in chunks of bounded memory."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike

from jaxeik.errors import InputError, is_concrete

_CPU_CHUNK = 512  # fits the cache
_DEVICE_CHUNK = 65_536


def over_points(function: Callable[..., Any], tables: tuple, x: ArrayLike, y: ArrayLike) -> Any:
    """`function(*tables, points)`, with each result's first axis in the shape of x and y."""
    xp: Any = np if is_concrete(tables, x, y) else jnp
    x, y = xp.asarray(x), xp.asarray(y)
    if x.dtype.kind not in "iuf" or y.dtype.kind not in "iuf":
        raise InputError(f"x and y must be real numbers, not {x.dtype} and {y.dtype}")
    try:
        shape = np.broadcast_shapes(x.shape, y.shape)
    except ValueError:
        raise InputError(
            f"x of shape {x.shape} and y of shape {y.shape} do not broadcast; for an image, "
            "use meshgrid"
        ) from None
    points = xp.stack([xp.broadcast_to(a, shape).ravel() for a in (x, y)], axis=1)
    points, count = points.astype(jnp.result_type(float)), len(points)
    size = _CPU_CHUNK if jax.default_backend() == "cpu" else _DEVICE_CHUNK
    if xp is jnp and 0 < count <= size:
        results = function(*tables, points)
    else:
        padding = (0, -count % size if count else size), (0, 0)
        chunks = xp.pad(points, padding, constant_values=np.nan).reshape(-1, size, 2)
        if xp is np:  # one program then serves every shape
            parts = [function(*tables, chunk) for chunk in chunks]
            results = jax.tree.map(lambda *each: np.concatenate(each), *parts)
        else:
            stacked = lax.map(jax.checkpoint(lambda chunk: function(*tables, chunk)), chunks)
            results = jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:]), stacked)
    return jax.tree.map(lambda a: jnp.asarray(a[:count].reshape(shape + a.shape[1:])), results)
