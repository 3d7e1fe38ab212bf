"""A refractive index given on a rectangular grid."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxeik.errors import InputError, is_concrete
from jaxeik.media.spline import cell_weights, clamp, node_jets

MAX_AXIS_NODES = 5_000
MAX_GRID_NODES = 10_000_000

_OUTSIDE_FACTOR = 10.0  # outside the grid, n stays within this factor of the nearest cell's
_VALUE_SLOTS = np.outer(*[np.arange(6) % 3 == 0] * 2)  # the four values among a cell's 6 x 6 jets


class GridIndex(eqx.Module):
    """The index with `values[j, i]` at `(x[i], y[j])`, interpolated by a quintic spline.

    The axes may be uneven, and ascend or descend; they are kept ascending, with `values` to
    match. Marching differentiates the index and magnifies its roughness, hence the high degree.
    Outside the grid the index continues smoothly, then levels off, finite and positive; those
    values mean nothing, and `contains` tells them apart.

    To differentiate with respect to the values, build the GridIndex inside the function.
    """

    x: Array
    y: Array
    jets: Array  # [j, b, i, a] is the derivative of order b in y and a in x at (x[i], y[j])

    def __init__(self, x: Any, y: Any, values: Any) -> None:
        x, y, values = _as_real("x", x), _as_real("y", y), _as_real("values", values)
        _check_axis("x", x)
        _check_axis("y", y)
        _check_values(x, y, values)
        built = (
            _build(x, y, values, np) if is_concrete(x, y, values) else _build_traced(x, y, values)
        )
        self.x, self.y, self.jets = jax.device_put(built)

    @property
    def values(self) -> Array:
        """The index at the nodes, of shape (len(y), len(x))."""
        return self.jets[..., 0, :, 0]

    def __call__(self, x: ArrayLike, y: ArrayLike) -> Array:
        """The index at scalars, or at arrays that broadcast together."""
        return _evaluate(self, jnp.asarray(x), jnp.asarray(y))

    def contains(self, x: ArrayLike, y: ArrayLike) -> Array:
        """Whether the points lie on the grid, edges included."""
        x, y = jnp.broadcast_arrays(jnp.asarray(x), jnp.asarray(y))
        return (self.x[0] <= x) & (x <= self.x[-1]) & (self.y[0] <= y) & (y <= self.y[-1])


def _build(x: Any, y: Any, values: Any, xp: Any) -> tuple[Any, Any, Any]:
    values = xp.where(x[0] > x[-1], values[:, ::-1], values)
    values = xp.where(y[0] > y[-1], values[::-1], values)
    x, y = (xp.where(axis[0] > axis[-1], axis[::-1], axis) for axis in (x, y))
    return x, y, node_jets(y, xp.moveaxis(node_jets(x, values.T, xp), 2, 0), xp)


_build_traced = jax.jit(functools.partial(_build, xp=jnp))


@jax.jit
def _evaluate(grid: GridIndex, x: Array, y: Array) -> Array:
    def at_point(x: Array, y: Array) -> Array:
        (i, along_x), (j, along_y) = cell_weights(grid.x, x), cell_weights(grid.y, y)
        zero = jnp.zeros_like(i)
        jets = jax.lax.dynamic_slice(
            grid.jets, (j, zero, i, zero), (2, 3, 2, 3), allow_negative_indices=False
        ).reshape(6, 6)
        # Only the change across the cell goes through the weights, whose slopes nearly cancel.
        corner = jets[0, 0]
        change = jets - corner * _VALUE_SLOTS
        index = corner + jnp.sum(along_y[:, None] * change * along_x[None, :])
        bounded = clamp(index, corner / _OUTSIDE_FACTOR, corner * _OUTSIDE_FACTOR)
        return jnp.where(grid.contains(x, y), index, bounded)

    return jnp.vectorize(at_point)(*jnp.broadcast_arrays(x, y))


def _as_real(name: str, given: Any) -> Any:
    """An array in JAX's working precision. Concrete input stays in NumPy, to be checked."""
    try:
        array = np.asarray(given) if is_concrete(given) else jnp.asarray(given)
    except (TypeError, ValueError) as error:
        raise InputError(f"the grid's {name} must be a rectangular array of numbers") from error
    if array.dtype.kind not in "iuf":
        raise InputError(f"the grid's {name} must be real numbers, not {array.dtype}")
    if np.ma.is_masked(given):
        raise InputError(f"the grid's {name} have masked entries; fill them or crop the grid")
    with np.errstate(over="ignore"):
        return array.astype(jnp.result_type(float))


def _check_axis(name: str, axis: Any) -> None:
    if axis.ndim != 1:
        raise InputError(
            f"the grid's {name} has shape {axis.shape}; give the one-dimensional axis, not a mesh"
        )
    if not 2 <= len(axis) <= MAX_AXIS_NODES:
        raise InputError(
            f"the grid's {name} has {len(axis):,} nodes; give from 2 to {MAX_AXIS_NODES:,}"
        )
    if not is_concrete(axis):
        return
    if not np.isfinite(axis).all():
        i = np.argmin(np.isfinite(axis))
        raise InputError(f"the grid's {name}[{i}] is {axis[i]}; give finite numbers")
    signs = np.sign(np.diff(axis))
    if (wrong := signs * signs[0] <= 0).any():
        i = np.argmax(wrong)
        raise InputError(
            f"the grid's {name} must rise or fall strictly, but in {axis.dtype} {name}[{i}] is "
            f"{axis[i]} and {name}[{i + 1}] is {axis[i + 1]}; sort it and remove repeats"
        )


def _check_values(x: Any, y: Any, values: Any) -> None:
    shape = (len(y), len(x))
    if values.shape != shape:
        remedy = "transpose them" if values.shape == shape[::-1] else "give one row for each y"
        raise InputError(
            f"the grid's values have shape {values.shape}, not (len(y), len(x)) = {shape}; {remedy}"
        )
    if values.size > MAX_GRID_NODES:
        raise InputError(
            f"the grid has {values.size:,} nodes, over the limit of {MAX_GRID_NODES:,}; "
            "crop or thin it"
        )
    if is_concrete(values) and (wrong := ~(np.isfinite(values) & (values > 0))).any():
        j, i = np.unravel_index(np.argmax(wrong), shape)
        place = f", at (x, y) = ({x[i]:.6g}, {y[j]:.6g})" if is_concrete(x, y) else ""
        raise InputError(
            f"the index must be finite and positive, but values[{j}, {i}] is {values[j, i]:.6g}"
            f"{place}; correct it or crop the grid"
        )
