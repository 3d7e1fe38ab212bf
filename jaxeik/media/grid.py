"""Refractive indices given as tables: on a rectangular grid, or as a profile n(y)."""

import abc
import functools
import warnings
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Bool, Float

from jaxeik._jax import real
from jaxeik.errors import InputError, check_positive, is_concrete
from jaxeik.media.checks import (
    MAX_AXIS_NODES,
    MAX_PROFILE_NODES,
    as_real,
    check_axis,
    check_values,
    describe_defect,
)
from jaxeik.media.spline import blur, cell_weights, clamp, find_jumps, node_jets, smoothed

_OUTSIDE_FACTOR = 10.0  # outside the grid, n stays within this factor of the nearest cell's
_VALUE_SLOTS = np.arange(6) % 3 == 0  # the two values among the jets at a cell's ends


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

    kind: eqx.AbstractClassVar[str]
    y: eqx.AbstractVar[Array]
    jets: eqx.AbstractVar[Array]
    twin_jets: eqx.AbstractVar[Array]

    @property
    def twin(self) -> Self:
        """Another plausible interpolant of the same table."""
        return eqx.tree_at(lambda table: table.jets, self, self.twin_jets)

    def error(self, x: ArrayLike, y: ArrayLike) -> tuple[Array, Array]:
        """Estimates of |n - true n| and |grad n - true grad n|, in the points' shape."""
        return _compare(self, *jnp.broadcast_arrays(real(x), real(y)))

    def defect(self) -> str | None:
        """Where the table jumps or its spline rings, if it does. None under a trace."""
        if not is_concrete(self) or self.y.ndim > 1:
            return None
        return describe_defect(self.kind, jax.device_get(self._lines()))

    @property
    @abc.abstractmethod
    def box(self) -> Float[Array, "2 2"]:
        """The corners [[left, bottom], [right, top]] of the table; a profile's x is unbounded."""

    @abc.abstractmethod
    def _at(self, x: Array, y: Array) -> tuple[Array, Array]:
        """At a point, the index of a node nearby, and the spline's change from there."""

    @abc.abstractmethod
    def _lines(self) -> list[Any]:
        """For y, and for x if there is one: the axis, and the values and slopes along it."""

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

    kind: ClassVar[str] = "grid"
    x: Array
    y: Array
    jets: Array  # [j, b, i, a] is the derivative of order b in y and a in x at (x[i], y[j])
    twin_jets: Array

    def __init__(self, x: Any, y: Any, values: Any) -> None:
        x, y, values = as_real("x", x), as_real("y", y), as_real("values", values)
        check_axis("x", x)
        check_axis("y", y)
        check_values(values, y=y, x=x)
        concrete = is_concrete(x, y, values)
        built = _build_grid(x, y, values, np) if concrete else _traced(_build_grid, x, y, values)
        self.x, self.y, self.jets, self.twin_jets = jax.device_put(built)
        _warn_of_defect(self)

    @property
    def values(self) -> Float[Array, "y x"]:
        """The index at the nodes."""
        return self.jets[..., 0, :, 0]

    @property
    def box(self) -> Float[Array, "2 2"]:
        return jnp.stack([_ends(self.x), _ends(self.y)], axis=-1)

    def _lines(self) -> list[Any]:
        jets = np.asarray(self.jets)
        values = jets[:, 0, :, 0]
        return [(self.y, values, jets[:, 1, :, 0]), (self.x, values.T, jets[:, 0, :, 1].T)]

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

    kind: ClassVar[str] = "profile"
    y: Array
    jets: Array  # [j, b] is the derivative of order b at y[j]
    twin_jets: Array

    def __init__(self, y: Any, values: Any, smoothing: ArrayLike | None = None) -> None:
        y, values = as_real("y", y), as_real("values", values)
        concrete = is_concrete(y, values, smoothing)
        check_axis("y", y, MAX_PROFILE_NODES if concrete else MAX_AXIS_NODES)
        check_values(values, y=y)
        if smoothing is not None:
            check_positive("smoothing", smoothing)
            if np.ndim(smoothing):
                raise InputError("smoothing must be one length, in the units of y, not an array")
        if concrete:
            built = _build_profile(y, values, smoothing, np)
            if built[1][:, 0].min() <= 0:
                raise InputError(f"smoothing={smoothing} makes the index negative; shorten it")
        else:
            built = _traced(_build_profile, y, values, smoothing)
        self.y, self.jets, self.twin_jets = jax.device_put(built)
        _warn_of_defect(self)

    @property
    def values(self) -> Float[Array, " y"]:
        """The index at the nodes, after any smoothing."""
        return self.jets[..., 0]

    @property
    def box(self) -> Float[Array, "2 2"]:
        ends = _ends(self.y)
        return jnp.stack([jnp.full_like(ends, np.inf).at[..., 0].set(-np.inf), ends], axis=-1)

    def _lines(self) -> list[Any]:
        return [(self.y, *np.asarray(self.jets).T[:2])]

    def _at(self, x: Array, y: Array) -> tuple[Array, Array]:
        j, weights = cell_weights(self.y, y)
        jets = _slice(self.jets, (j, jnp.zeros_like(j)), (2, 3)).reshape(6)
        return jets[0], jnp.sum(weights * (jets - jets[0] * _VALUE_SLOTS))


def _ends(axis: Array) -> Array:
    return jnp.stack([axis[..., 0], axis[..., -1]], axis=-1)


def _ascending(axis: Any, values: Any, xp: Any) -> tuple[Any, Any]:
    falls = axis[0] > axis[-1]
    return xp.where(falls, axis[::-1], axis), xp.where(falls, values[::-1], values)


def _build_grid(x: Any, y: Any, values: Any, xp: Any) -> tuple[Any, ...]:
    y, values = _ascending(y, values, xp)
    x, columns = _ascending(x, values.T, xp)
    across, up = find_jumps(x, columns, xp), find_jumps(y, columns.T, xp)

    def jets(twin: bool) -> Any:
        rows = xp.moveaxis(node_jets(x, columns, across, xp, twin), 2, 0)
        return node_jets(y, rows, up[:, :, None], xp, twin)

    blurred = blur(columns, across, xp).T + blur(columns.T, up, xp)
    value = np.arange(3) == 0
    return (
        x,
        y,
        jets(False),
        jets(True) + blurred[:, None, :, None] * (value[:, None, None] & value),
    )


def _build_profile(y: Any, values: Any, smoothing: Any, xp: Any) -> tuple[Any, ...]:
    y, values = _ascending(y, values, xp)
    other = values
    if smoothing is not None:  # two lengths differ by about the noise let through, and the bias
        values, other = (smoothed(y, values, scale * smoothing, xp) for scale in (1, 1.5))
    jumps = find_jumps(y, values, xp)
    blurred = blur(values, jumps, xp)[:, None] * (np.arange(3) == 0)
    return y, node_jets(y, values, jumps, xp), node_jets(y, other, jumps, xp, twin=True) + blurred


def _warn_of_defect(table: TabulatedIndex) -> None:
    if defect := table.defect():
        warnings.warn(defect, stacklevel=5)  # past __init__ and equinox's two wrappers


@functools.partial(jax.jit, static_argnums=0)
def _traced(build: Any, *table: Any) -> tuple[Any, ...]:
    with jax.numpy_rank_promotion("allow"):  # the builders are written for NumPy too
        return build(*table, jnp)


_slice = functools.partial(jax.lax.dynamic_slice, allow_negative_indices=False)


@jax.jit
def _evaluate(table: TabulatedIndex, x: Array, y: Array) -> Array:
    x, y = jnp.broadcast_arrays(x, y)
    # Only the change across the cell goes through the weights, whose slopes nearly cancel.
    node, change = jnp.vectorize(table._at)(x, y)
    index = node + change
    bounded = clamp(index, node / _OUTSIDE_FACTOR, node * _OUTSIDE_FACTOR)
    return jnp.where(table.contains(x, y), index, bounded)


@jax.jit
def _compare(table: TabulatedIndex, x: Array, y: Array) -> tuple[Array, Array]:
    gap, slope = jax.linearize(lambda x, y: table(x, y) - table.twin(x, y), x, y)
    one, zero = jnp.ones_like(x), jnp.zeros_like(x)
    return jax.lax.stop_gradient((abs(gap), jnp.hypot(slope(one, zero), slope(zero, one))))
