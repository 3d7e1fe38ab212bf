"""The result of `solve`."""

from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.typing import ArrayLike

from jaxeik._jax import over_points, real
from jaxeik.caustic.table import CurveTable
from jaxeik.errors import InputError
from jaxeik.field import inverse
from jaxeik.field.hodograph import Atlas, make_atlas
from jaxeik.field.residual import residual
from jaxeik.field.wave import Amplitude, field
from jaxeik.media.medium import Medium
from jaxeik.solution_file import Record, index_at, rays_in, write_solution
from jaxeik.storage import PathLike


class Solution(eqx.Module):
    """The shadow of a caustic: the point (x[j, i], y[j, i]) has the eikonal u[i] + i v[j].

    Attributes:
        u: (num_u,), the travel time, from 0 to the caustic's length.
        v: (num_v,), from 0 to v_max.
        x: (num_v, num_u).
        y: (num_v, num_u).
        error: (num_v, num_u), the estimated distance from the true point.
        valid: (num_v, num_u), False where the result is not to be trusted.
        status: a `Status` code.
        regularisation: what the method chose or was given, by name.
        method: the method's name.
    """

    u: jax.Array
    v: jax.Array
    x: jax.Array
    y: jax.Array
    error: jax.Array
    valid: jax.Array
    status: jax.Array
    regularisation: dict[str, jax.Array]
    method: str = eqx.field(static=True)
    _displacement: jax.Array | None = eqx.field(repr=False)
    _table: CurveTable = eqx.field(repr=False)
    _medium: Medium | Record = eqx.field(repr=False)

    def eikonal(self, x: ArrayLike, y: ArrayLike) -> jax.Array:
        """The complex w at arrays of points; NaN outside the valid part of the shadow.

        Where the shadow overlaps itself this is the sheet of least v, the least damped.
        """
        atlas = self._atlas()
        return over_points(inverse.eikonal, (atlas, inverse.cover(atlas)), x, y)

    def gradient(self, x: ArrayLike, y: ArrayLike) -> tuple[jax.Array, jax.Array]:
        """The complex derivatives of `eikonal` in x and in y. They are finite on the caustic."""
        atlas = self._atlas()
        return over_points(inverse.gradient, (atlas, inverse.cover(atlas)), x, y)

    def field(
        self, x: ArrayLike, y: ArrayLike, k: ArrayLike, amplitude: Amplitude = 1.0
    ) -> jax.Array:
        """The complex wave on both sides of the caustic; NaN where it cannot be trusted.

        It solves laplace(psi) + k^2 n^2 psi = 0 with a relative error of order 1 / k.

        Args:
            x: an array of points.
            y: broadcasts with x.
            k: the wave number where n = 1. An array broadcasts with the points, and costs little.
            amplitude: the factor of the Airy function on the caustic: a number, or a smooth
                JAX function of the scalar u. It may be complex.
        """
        return self._wave(x, y, k, amplitude, decibels=False)

    def decibels(
        self, x: ArrayLike, y: ArrayLike, k: ArrayLike, amplitude: Amplitude = 1.0
    ) -> jax.Array:
        """20 log10 |field|, without underflow deep in the shadow."""
        return self._wave(x, y, k, amplitude, decibels=True)

    def residual(self) -> jax.Array:
        """|grad w . grad w / n^2 - 1| at the nodes, by differences that no method uses.

        It is a diagnostic, not a bound: a wrong continuation can also have a small residual.
        """
        self._check_single()
        return residual(
            *map(real, (self.u, self.v, self.x, self.y, index_at(self._medium, self.x, self.y)))
        )

    def save(self, path: PathLike) -> None:
        """Write a versioned .npz file, atomically. `load` gives back all of this object."""
        write_solution(path, vars(self))

    def _wave(self, x: Any, y: Any, k: Any, amplitude: Amplitude, decibels: bool) -> jax.Array:
        atlas = self._atlas()
        return field(atlas, rays_in(self._medium, atlas.track), x, y, k, amplitude, decibels)

    def _atlas(self) -> Atlas:
        self._check_single()
        return make_atlas(
            self._table, self._displacement, self.v, (self.x, self.y, self.error, self.valid)
        )

    def _check_single(self) -> None:
        if np.ndim(self.x) != 2:
            raise InputError("this Solution is a batch; call its methods under jax.vmap")
