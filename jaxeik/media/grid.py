"""Refractive indices given as tables: on a rectangular grid, or as a profile n(y)."""

import functools
from collections.abc import Iterable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float

from jaxeik._jax import real
from jaxeik.errors import InputError, check_positive, is_concrete, warn
from jaxeik.media.spline import clamp, find_jumps, interpolate, ringing, table_jets

MAX_AXIS_NODES = 5_000
MAX_PROFILE_NODES = 100_000  # unless traced: then the solves are dense
MAX_GRID_NODES = 10_000_000

_OUTSIDE_FACTOR = 10.0  # outside the grid, n stays within this factor of the nearest cell's
_RINGING = 0.01  # a swing against the data, over their range, that earns a warning
_LEAST_RINGING = 1e-4  # of the index; less is the rounding of a nearly uniform table


class TabulatedIndex(eqx.Module):
    """An index interpolated between nodes by a quintic spline.

    The axes may be uneven, and ascend or descend; they are kept ascending, with `values` to
    match. Marching differentiates the index and magnifies its roughness, hence the high degree.
    Outside `box` the index continues smoothly, then levels off, finite and positive; those
    values mean nothing, and `contains` tells them apart.

    `twin` is a second interpolant that fits the table about as well. It differs from this one
    by about the interpolation error: that of coarse nodes, of noise or rounding in the values,
    of ringing, and of a jump, which may lie anywhere in its cell. So `error` compares the two at
    any point, and a result's own error is how far it moves when computed in the twin.

    A jump is bridged within its cell, and leaves the other cells alone. `defect` describes a jump
    or ringing, and building a table that has either warns.
    """

    axes: tuple[Array, ...]  # y, and x if there is one
    jets: Array  # [j, b, i, a] is the derivative of order b in y and a in x at (x[i], y[j])
    twin_jets: Array
    _sound: Array | None  # Where this is False, no derivative passes back to the table.

    def __init__(self, values: Any, smoothing: ArrayLike | None, **given: Any) -> None:
        named = {name: _as_real(name, axis) for name, axis in given.items()}
        axes, values = tuple(named.values()), _as_real("values", values)
        concrete = is_concrete(axes, values, smoothing)
        most = MAX_PROFILE_NODES if concrete and len(axes) == 1 else MAX_AXIS_NODES
        for name, axis in named.items():
            _check_axis(name, axis, most)
        _check_values(values, named)
        built = (table_jets if concrete else _traced)(axes, values, smoothing)
        if concrete and smoothing is not None and built[1][:, 0].min() <= 0:
            raise InputError(f"smoothing={smoothing} makes the index negative; shorten it")
        self.axes, self.jets, self.twin_jets = jax.device_put(built)
        self._sound = None
        if defect := self.defect():
            warn(defect)

    @staticmethod
    def _of_jets(axes: tuple[Array, ...], jets: Array, twin_jets: Array) -> "TabulatedIndex":
        """A table whose spline is built already, as a file holds it."""
        ends = [0.0, 1.0]
        blank = GridIndex(ends, ends, np.ones((2, 2))) if axes[1:] else ProfileIndex(ends, [1, 1])
        return eqx.tree_at(lambda a: (a.axes, a.jets, a.twin_jets), blank, (axes, jets, twin_jets))

    @property
    def y(self) -> Float[Array, " y"]:
        """The nodes in y, ascending."""
        return self.axes[0]

    @property
    def values(self) -> Float[Array, "*nodes"]:
        """The index at the nodes, after any smoothing."""
        return self._at_nodes()

    @property
    def box(self) -> Float[Array, "2 2"]:
        """The corners [[left, bottom], [right, top]] of the table; a profile's x is unbounded."""
        y, *x = (jnp.stack([axis[..., 0], axis[..., -1]], axis=-1) for axis in self.axes)
        unbounded = jnp.full_like(y, np.inf).at[..., 0].set(-np.inf)
        return jnp.stack([x[0] if x else unbounded, y], axis=-1)

    @property
    def twin(self) -> Self:
        """Another plausible interpolant of the same table."""
        return eqx.tree_at(lambda table: table.jets, self, self.twin_jets)

    def __call__(self, x: ArrayLike, y: ArrayLike) -> Float[Array, "*points"]:
        """The index at scalars, or at arrays that broadcast together."""
        return _evaluate(self, jnp.asarray(x), jnp.asarray(y))

    def contains(self, x: ArrayLike, y: ArrayLike) -> Bool[Array, "*points"]:
        """Whether the points lie in the table, edges included."""
        x, y = jnp.broadcast_arrays(jnp.asarray(x), jnp.asarray(y))
        (left, bottom), (right, top) = self.box
        return (left <= x) & (x <= right) & (bottom <= y) & (y <= top)

    def error(self, x: ArrayLike, y: ArrayLike) -> tuple[Array, Array]:
        """Estimates of |n - true n| and |grad n - true grad n|, in the points' shape."""
        return _compare(self, *jnp.broadcast_arrays(real(x), real(y)))

    def defect(self) -> str | None:
        """Where the table jumps or its spline rings, if it does. None under a trace."""
        if not is_concrete(self) or self.y.ndim > 1:
            return None
        table = jax.device_get(self)
        axes, values, kind = table.axes, table.values, ("profile", "grid")[len(self.axes) - 1]
        for k, axis in enumerate(axes):
            if len(cells := np.argwhere(find_jumps(axis, values.swapaxes(0, k), np))):
                near = np.roll(cells[len(cells) // 2], k)
                far = near + (np.arange(len(axes)) == k)
                start, end = (f"{values[*at]:.6g} at {_place(axes, at)}" for at in (near, far))
                return (
                    f"the index {kind} jumps from {start} to {end}, and results hold only on the "
                    f"near side; crop the {kind}, or resolve the change with more nodes"
                )
        for k, axis in enumerate(axes):
            swing = ringing(axis, values.swapaxes(0, k), table._at_nodes(k).swapaxes(0, k))
            if swing.max() > max(_RINGING * np.ptp(values), _LEAST_RINGING * values.min()):
                node = np.roll(np.argwhere(swing == swing.max())[0], k)
                return (
                    f"the spline through the index {kind} rings by about {swing.max():.2g} near "
                    f"{_place(axes, node)}; smooth the values, or add nodes where they bend sharply"
                )
        return None

    def _masked(self, sound: ArrayLike) -> Self:
        both = sound if self._sound is None else self._sound & sound
        return eqx.tree_at(lambda table: table._sound, self, both, is_leaf=lambda a: a is None)

    def _at_nodes(self, slope_along: int | None = None) -> Any:
        orders = [int(k == slope_along) for k in range(len(self.axes))]
        return self.jets[..., *(part for order in orders for part in (slice(None), order))]


class GridIndex(TabulatedIndex):
    """The index with `values[j, i]` at `(x[i], y[j])`, interpolated by a quintic spline.

    The axes may be uneven, and ascend or descend. To differentiate with respect to the values,
    build the GridIndex inside the function.

    >>> index = je.GridIndex([0, 1], [0, 2], [[1.0, 1.2], [1.4, 1.6]])
    >>> print(f"{index(0.5, 1.0):.2f}", index.contains(3.0, 0.0))
    1.30 False
    """

    def __init__(self, x: Any, y: Any, values: Any) -> None:
        super().__init__(values, None, y=y, x=x)

    @property
    def x(self) -> Float[Array, " x"]:
        """The nodes in x, ascending."""
        return self.axes[1]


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

    def __init__(self, y: Any, values: Any, smoothing: ArrayLike | None = None) -> None:
        if smoothing is not None:
            check_positive("smoothing", smoothing)
            if np.ndim(smoothing):
                raise InputError("smoothing must be one length, in the units of y, not an array")
        super().__init__(values, smoothing, y=y)


@jax.jit
def _traced(axes: Any, values: Any, smoothing: Any) -> tuple[Any, ...]:
    with jax.numpy_rank_promotion("allow"):  # the builder is written for NumPy too
        return table_jets(axes, values, smoothing, jnp)


@jax.jit
def _evaluate(table: TabulatedIndex, x: Array, y: Array) -> Array:
    x, y = jnp.broadcast_arrays(x, y)
    spline = functools.partial(interpolate, table.axes, table.jets, sound=table._sound)
    node, change = jnp.vectorize(spline)(y, x)
    index = node + change
    bounded = clamp(index, node / _OUTSIDE_FACTOR, node * _OUTSIDE_FACTOR)
    return jnp.where(table.contains(x, y), index, bounded)


@jax.jit
def _compare(table: TabulatedIndex, x: Array, y: Array) -> tuple[Array, Array]:
    gap, slope = jax.linearize(lambda x, y: table(x, y) - table.twin(x, y), x, y)
    one, zero = jnp.ones_like(x), jnp.zeros_like(x)
    return jax.lax.stop_gradient((abs(gap), jnp.hypot(slope(one, zero), slope(zero, one))))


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


def _check_axis(name: str, axis: Any, most: int) -> None:
    if axis.ndim != 1:
        raise InputError(
            f"the table's {name} has shape {axis.shape}; give the one-dimensional axis, not a mesh"
        )
    if not 2 <= len(axis) <= most:
        raise InputError(f"the table's {name} has {len(axis):,} nodes; give from 2 to {most:,}")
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


def _check_values(values: Any, axes: dict[str, Any]) -> None:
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
        place = f", at {_place(axes.values(), node)}" if is_concrete(axes) else ""
        raise InputError(
            f"the index must be finite and positive, but values{node} is {values[*node]:.6g}"
            f"{place}; correct it or crop the table"
        )


def _place(axes: Iterable[Any], node: Any) -> str:
    """A node's position, as "y = 2" or "(x, y) = (1, 2)". The axes come in the values' order."""
    at = [f"{axis[k]:.6g}" for axis, k in zip(axes, node, strict=True)]
    return f"y = {at[0]}" if len(at) == 1 else f"(x, y) = ({at[1]}, {at[0]})"
