"""Refractive indices given as tables: on a rectangular grid, or as a profile n(y)."""

import abc
import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Bool, Float

from jaxeik.errors import InputError, check_positive, is_concrete
from jaxeik.media.spline import cell_weights, clamp, node_jets, smoothed

MAX_AXIS_NODES = 5_000
MAX_GRID_NODES = 10_000_000

_OUTSIDE_FACTOR = 10.0  # outside the grid, n stays within this factor of the nearest cell's
_VALUE_SLOTS = np.arange(6) % 3 == 0  # the two values among the jets at a cell's ends


class TabulatedIndex(eqx.Module):
    """An index interpolated between nodes by a quintic spline.

    The axes may be uneven, and ascend or descend; they are kept ascending, with `values` to
    match. Marching differentiates the index and magnifies its roughness, hence the high degree.
    Outside `box` the index continues smoothly, then levels off, finite and positive; those
    values mean nothing, and `contains` tells them apart.
    """

    @property
    @abc.abstractmethod
    def box(self) -> Float[Array, "2 2"]:
        """The corners [[left, bottom], [right, top]] of the table; a profile's x is unbounded."""

    @abc.abstractmethod
    def _at(self, x: Array, y: Array) -> tuple[Array, Array]:
        """At a point, the index of a node nearby, and the spline's change from there."""

    def __call__(self, x: ArrayLike, y: ArrayLike) -> Float[Array, "*points"]:
        """The index at scalars, or at arrays that broadcast together."""
        return _evaluate(self, jnp.asarray(x), jnp.asarray(y))

    def contains(self, x: ArrayLike, y: ArrayLike) -> Bool[Array, "*points"]:
        """Whether the points lie in the table, edges included."""
        x, y = jnp.broadcast_arrays(jnp.asarray(x), jnp.asarray(y))
        (left, bottom), (right, top) = self.box
        return (left <= x) & (x <= right) & (bottom <= y) & (y <= top)


class GridIndex(TabulatedIndex):
    """The index with `values[j, i]` at `(x[i], y[j])`, interpolated by a quintic spline.

    The axes may be uneven, and ascend or descend. To differentiate with respect to the values,
    build the GridIndex inside the function.

    >>> index = je.GridIndex([0, 1], [0, 2], [[1.0, 1.2], [1.4, 1.6]])
    >>> print(f"{index(0.5, 1.0):.2f}", index.contains(3.0, 0.0))
    1.30 False
    """

    x: Array
    y: Array
    jets: Array  # [j, b, i, a] is the derivative of order b in y and a in x at (x[i], y[j])

    def __init__(self, x: Any, y: Any, values: Any) -> None:
        x, y, values = _as_real("x", x), _as_real("y", y), _as_real("values", values)
        _check_axis("x", x)
        _check_axis("y", y)
        _check_values(values, y=y, x=x)
        concrete = is_concrete(x, y, values)
        built = _build_grid(x, y, values, np) if concrete else _trace_grid(x, y, values)
        self.x, self.y, self.jets = jax.device_put(built)

    @property
    def values(self) -> Float[Array, "y x"]:
        """The index at the nodes."""
        return self.jets[..., 0, :, 0]

    @property
    def box(self) -> Float[Array, "2 2"]:
        return jnp.stack([_ends(self.x), _ends(self.y)], axis=-1)

    def _at(self, x: Array, y: Array) -> tuple[Array, Array]:
        (i, along_x), (j, along_y) = cell_weights(self.x, x), cell_weights(self.y, y)
        zero = jnp.zeros_like(i)
        jets = _slice(self.jets, (j, zero, i, zero), (2, 3, 2, 3)).reshape(6, 6)
        change = jets - jets[0, 0] * np.outer(_VALUE_SLOTS, _VALUE_SLOTS)
        return jets[0, 0], jnp.sum(along_y[:, None] * change * along_x[None, :])


class ProfileIndex(TabulatedIndex):
    """A layered medium: n(x, y) is `values[j]` at `y[j]`, interpolated by a quintic spline.

    For sound or seismic waves give 1 / speed; k is then the angular frequency. To differentiate
    with respect to the values, build the ProfileIndex inside the function.

    Args:
        y: shape (N,), rising or falling, evenly spaced or not.
        values: shape (N,), positive.
        smoothing: for measured data, a length L in the units of y. A ripple of wavelength l is
            scaled by 1 / (1 + (L / l)^6), and a parabola is kept. By default the spline passes
            through the values.

    >>> index = je.ProfileIndex([0, 1, 3], [1.0, 1.1, 1.9])
    >>> print(f"{index(7.0, 2.0):.2f}")
    1.40
    """

    y: Array
    jets: Array  # [j, b] is the derivative of order b at y[j]

    def __init__(self, y: Any, values: Any, smoothing: ArrayLike | None = None) -> None:
        y, values = _as_real("y", y), _as_real("values", values)
        _check_axis("y", y)
        _check_values(values, y=y)
        if smoothing is not None:
            check_positive("smoothing", smoothing)
            if np.ndim(smoothing):
                raise InputError("smoothing must be one length, in the units of y, not an array")
        if is_concrete(y, values, smoothing):
            built = _build_profile(y, values, smoothing, np)
            if built[1][:, 0].min() <= 0:
                raise InputError(f"smoothing={smoothing} makes the index negative; shorten it")
        else:
            built = _trace_profile(y, values, smoothing)
        self.y, self.jets = jax.device_put(built)

    @property
    def values(self) -> Float[Array, " y"]:
        """The index at the nodes, after any smoothing."""
        return self.jets[..., 0]

    @property
    def box(self) -> Float[Array, "2 2"]:
        ends = _ends(self.y)
        return jnp.stack([jnp.full_like(ends, np.inf).at[..., 0].set(-np.inf), ends], axis=-1)

    def _at(self, x: Array, y: Array) -> tuple[Array, Array]:
        j, weights = cell_weights(self.y, y)
        jets = _slice(self.jets, (j, jnp.zeros_like(j)), (2, 3)).reshape(6)
        return jets[0], jnp.sum(weights * (jets - jets[0] * _VALUE_SLOTS))


def _ends(axis: Array) -> Array:
    return jnp.stack([axis[..., 0], axis[..., -1]], axis=-1)


def _ascending(axis: Any, values: Any, xp: Any) -> tuple[Any, Any]:
    falls = axis[0] > axis[-1]
    return xp.where(falls, axis[::-1], axis), xp.where(falls, values[::-1], values)


def _build_grid(x: Any, y: Any, values: Any, xp: Any) -> tuple[Any, Any, Any]:
    y, values = _ascending(y, values, xp)
    x, columns = _ascending(x, values.T, xp)
    return x, y, node_jets(y, xp.moveaxis(node_jets(x, columns, xp), 2, 0), xp)


def _build_profile(y: Any, values: Any, smoothing: Any, xp: Any) -> tuple[Any, Any]:
    y, values = _ascending(y, values, xp)
    return y, node_jets(y, values if smoothing is None else smoothed(y, values, smoothing, xp), xp)


_trace_grid = jax.jit(functools.partial(_build_grid, xp=jnp))
_trace_profile = jax.jit(functools.partial(_build_profile, xp=jnp))
_slice = functools.partial(jax.lax.dynamic_slice, allow_negative_indices=False)


@jax.jit
def _evaluate(table: TabulatedIndex, x: Array, y: Array) -> Array:
    x, y = jnp.broadcast_arrays(x, y)
    # Only the change across the cell goes through the weights, whose slopes nearly cancel.
    node, change = jnp.vectorize(table._at)(x, y)
    index = node + change
    bounded = clamp(index, node / _OUTSIDE_FACTOR, node * _OUTSIDE_FACTOR)
    return jnp.where(table.contains(x, y), index, bounded)


def _as_real(name: str, given: Any) -> Any:
    """An array in JAX's working precision. Concrete input stays in NumPy, to be checked."""
    try:
        array = np.asarray(given) if is_concrete(given) else jnp.asarray(given)
    except (TypeError, ValueError) as error:
        raise InputError(f"the table's {name} must be a rectangular array of numbers") from error
    if array.dtype.kind not in "iuf":
        raise InputError(f"the table's {name} must be real numbers, not {array.dtype}")
    if np.ma.is_masked(given):
        raise InputError(f"the table's {name} have masked entries; fill them or crop the table")
    with np.errstate(over="ignore"):
        return array.astype(jnp.result_type(float))


def _check_axis(name: str, axis: Any) -> None:
    if axis.ndim != 1:
        raise InputError(
            f"the table's {name} has shape {axis.shape}; give the one-dimensional axis, not a mesh"
        )
    if not 2 <= len(axis) <= MAX_AXIS_NODES:
        raise InputError(
            f"the table's {name} has {len(axis):,} nodes; give from 2 to {MAX_AXIS_NODES:,}"
        )
    if not is_concrete(axis):
        return
    if not np.isfinite(axis).all():
        i = np.argmin(np.isfinite(axis))
        raise InputError(f"the table's {name}[{i}] is {axis[i]}; give finite numbers")
    signs = np.sign(np.diff(axis))
    if (wrong := signs * signs[0] <= 0).any():
        i = np.argmax(wrong)
        raise InputError(
            f"the table's {name} must rise or fall strictly, but in {axis.dtype} {name}[{i}] is "
            f"{axis[i]} and {name}[{i + 1}] is {axis[i + 1]}; sort it and remove repeats"
        )


def _check_values(values: Any, **axes: Any) -> None:
    shape = tuple(map(len, axes.values()))
    if values.shape != shape:
        remedy = "transpose them" if values.shape == shape[::-1] else "give one for each node"
        lengths = ", ".join(f"len({name})" for name in axes)
        raise InputError(
            f"the table's values have shape {values.shape}, not ({lengths}) = {shape}; {remedy}"
        )
    if values.size > MAX_GRID_NODES:
        raise InputError(
            f"the grid has {values.size:,} nodes, over the limit of {MAX_GRID_NODES:,}; "
            "crop or thin it"
        )
    if is_concrete(values) and (wrong := ~(np.isfinite(values) & (values > 0))).any():
        node = [int(k) for k in np.argwhere(wrong)[0]]
        place = f", at {_place(axes, node)}" if is_concrete(axes) else ""
        raise InputError(
            f"the index must be finite and positive, but values{node} is {values[*node]:.6g}"
            f"{place}; correct it or crop the table"
        )


def _place(axes: dict[str, Any], node: list[int]) -> str:
    """A node's position, as "y = 2" or "(x, y) = (1, 2)". The axes come in the values' order."""
    at = [f"{axis[k]:.6g}" for axis, k in zip(axes.values(), node, strict=True)]
    return f"y = {at[0]}" if len(at) == 1 else f"(x, y) = ({at[1]}, {at[0]})"
