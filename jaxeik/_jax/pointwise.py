"""Loops over blocks of points, so that memory stays bounded."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike

from jaxeik._jax.compilation import compiled
from jaxeik._jax.devices import arranger, is_plain
from jaxeik.errors import InputError, is_concrete

_CPU_BLOCK = 1024  # fits the cache, and lets a search in it stop early
STAGE_BLOCK = 2048  # a stage is short, so a call from the host weighs more
_DEVICE_FACTOR = 64  # an accelerator wants blocks this many times larger
_LEAST_BLOCK = 256  # Fewer rows would be no quicker there, and each size is compiled.


def in_blocks(function: Callable[..., Any], *arrays: Any, size: int = _CPU_BLOCK) -> Any:
    """`function(*arrays)`, for pytrees of arrays whose rows are independent.

    A block has `size` rows on a CPU, and a gradient recomputes it. In a plain call the loop runs
    in Python, so that one `compiled` function serves any number of rows.
    """
    count = len(jax.tree.leaves(arrays)[0])

    def blocks(size: int, xp: Any, arrays: Any) -> Any:
        def split(array: Any) -> Any:
            if not count:
                return xp.zeros((1, size, *array.shape[1:]), array.dtype)
            padding = [(0, -count % size)] + [(0, 0)] * (array.ndim - 1)
            return xp.pad(array, padding, "edge").reshape(-1, size, *array.shape[1:])

        return jax.tree.map(split, arrays)

    def traced(size: int, arrays: Any) -> Any:
        if 0 < count <= size:
            return function(*arrays)
        each = jax.checkpoint(lambda block: function(*block))
        stacked = lax.map(each, blocks(size, jnp, arrays))
        return jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:])[:count], stacked)

    if not is_plain(arrays):
        if count <= size:
            return traced(size, arrays)
        cpu, default = (functools.partial(traced, size * k) for k in (1, _DEVICE_FACTOR))
        return lax.platform_dependent(arrays, cpu=cpu, default=default)
    xp = arranger()
    if xp is jnp:  # An accelerator's block is no larger than the rows need.
        size = min(size * _DEVICE_FACTOR, max(_LEAST_BLOCK, 2 ** (count - 1).bit_length()))
    leaves, structure = jax.tree.flatten(blocks(size, xp, jax.tree.map(xp.asarray, arrays)))
    parts = [function(*jax.tree.unflatten(structure, block)) for block in zip(*leaves, strict=True)]
    xp = arranger(parts)
    return jax.tree.map(lambda *each: jax.device_put(xp.concatenate(each)[:count]), *parts)


def over_points(
    function: Callable[..., Any],
    tables: tuple,
    x: ArrayLike,
    y: ArrayLike,
    size: int = _CPU_BLOCK,
    *,
    staged: bool = False,
) -> Any:
    """`function(*tables, points)` for (N, 2) points, with its results in the shape of x and y.

    A `staged` function does all its work through `where_wanted`. In a plain call on a CPU it gets
    all the points at once, and each stage is a program of its own, which other functions can share.
    Otherwise it is compiled whole, and runs in blocks like any other.
    """
    x, y = as_coordinates(x, y)
    xp: Any = jnp if isinstance(x, jax.Array) or isinstance(y, jax.Array) else np
    shape = np.broadcast_shapes(x.shape, y.shape)
    points = xp.stack([xp.broadcast_to(a, shape).ravel() for a in (x, y)], axis=1)
    points = points.astype(jnp.result_type(float))
    if staged and is_plain(tables, x, y) and arranger() is np:
        results = function(*tables, points)
    else:
        function = _once_compiled(function) if staged else function
        results = in_blocks(functools.partial(function, *tables), points, size=size)
    return jax.tree.map(lambda a: reshaped(a, shape + a.shape[1:]), results)


def where_wanted(wanted: Any, function: Callable[..., Any], arrays: tuple, otherwise: Any) -> Any:
    """`function(*arrays)`, a pytree of vectors, on the rows that are `wanted`; else `otherwise`.

    In a plain call only those rows are computed, so nothing is compiled if there are none, and
    the results are NumPy's. Otherwise the function must bear the other rows too.
    """
    if not is_plain(wanted, arrays):
        results = function(*arrays)
        return jax.tree.map(functools.partial(jnp.where, wanted), results, otherwise)
    rows = np.flatnonzero(wanted)
    if not len(rows):
        return otherwise

    def merge(part: Any, whole: Any) -> np.ndarray:
        whole = np.array(whole)
        whole[rows] = part
        return whole

    chosen = jax.tree.map(lambda a: np.asarray(a).take(rows, axis=0), arrays)
    return jax.tree.map(merge, in_blocks(function, *chosen, size=STAGE_BLOCK), otherwise)


_once_compiled = functools.cache(compiled)


def as_array(value: Any) -> Any:
    """A user's numbers as an array. Those that are on an accelerator stay there."""
    if not is_concrete(value):
        return jnp.asarray(value)
    return arranger().asarray(value) if isinstance(value, jax.Array) else np.asarray(value)


def as_coordinates(x: ArrayLike, y: ArrayLike) -> tuple[Any, Any]:
    """A user's x and y as real arrays that broadcast."""
    x, y = map(as_array, (x, y))
    if x.dtype.kind not in "iuf" or y.dtype.kind not in "iuf":
        raise InputError(f"x and y must be real numbers, not {x.dtype} and {y.dtype}")
    try:
        np.broadcast_shapes(x.shape, y.shape)
    except ValueError:
        raise InputError(
            f"x of shape {x.shape} and y of shape {y.shape} do not broadcast; for an image, "
            "use meshgrid"
        ) from None
    return x, y


def reshaped(array: jax.Array, shape: tuple[int, ...]) -> jax.Array:
    """The array in a new shape, with no new program where NumPy can do it."""
    if arranger(array) is np:
        return jax.device_put(np.asarray(array).reshape(shape))
    return array.reshape(shape)
