"""`AngleMarch`, the default method."""

import dataclasses
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxeik._jax import compiled, select, where_needed
from jaxeik.errors import check_count
from jaxeik.methods import displacement
from jaxeik.methods.angle_equations import Resolution
from jaxeik.methods.angle_windows import Offsets, in_windows, whole_caustic
from jaxeik.methods.base import Mesh, Method, Problem, Scheme, march
from jaxeik.numerics.cutoff import rising_degrees
from jaxeik.numerics.spectral import Basis

# Past degree 40, amplified rounding spoils any march of a useful depth. Eight steps reach 1e-7.
_ARC = Resolution(nodes=40, degrees=(7, 14, 22, 30, 38), steps=8)
_CLOSED = Resolution(nodes=48, degrees=(7, 16, 28, 38, 46), steps=8)  # it turns further
_STEPS_IN_MEDIA = 11  # an index may steepen with depth
# A narrow window amplifies noise sooner, so it needs low degrees too.
_WINDOW = Resolution(nodes=48, degrees=(3, 6, 10, 15, 22, 30, 38, 46), steps=20)
_TYPICAL_DEGREE = 12.0


class AngleMarch(Method):
    """March the complex angle of grad w, which is regular at the caustic and cannot overflow.

    With grad w = n (cos, sin)(phi + i chi), the eikonal equation in a uniform medium is

        chi_v = phi_u / tanh^2 chi,    phi_v = -chi_u / tanh^2 chi.

    It is regularised by a spectral cut-off: Chebyshev on an arc, Fourier on a closed curve.
    Several cut-offs are marched at once, and each depth takes the one that agrees best with its
    neighbours. If that leaves much error, as on a long arc or near a focus, a finer march follows:
    in windows along an arc, or on more nodes round a closed curve.

    Args:
        degree: None chooses it. A number up to 40 fixes the cut-off, which is smooth, so that
            `calibrate` can tune it. The other cut-offs then only measure the error.
        max_nodes: the finer march's resolution; 48 turns it off. Static under jit.

    >>> je.AngleMarch(12.5)
    AngleMarch(degree=12.5, max_nodes=193)
    """

    degree: Float[Array, ""] | None
    max_nodes: int = eqx.field(static=True)

    bounds: ClassVar[dict[str, float]] = {"degree": float(_ARC.nodes)}
    can_fold: ClassVar[bool] = False  # its columns keep their order wherever it is accurate

    def __init__(
        self, degree: ArrayLike | None = None, *, max_nodes: int = displacement.NUM_COLUMNS
    ) -> None:
        check_count("max_nodes", max_nodes, _CLOSED.nodes, displacement.MAX_COLUMNS)
        self.degree = None if degree is None else self._parameter("degree", degree)
        self.max_nodes = int(max_nodes)

    def scheme(self, problem: Problem) -> Scheme:
        resolution = _CLOSED if problem.table.closed else _ARC
        if not problem.medium.uniform:
            resolution = dataclasses.replace(resolution, steps=_STEPS_IN_MEDIA)
        return whole_caustic(problem, resolution, self._columns(problem), self.degree)

    def refine(self, problem: Problem, result: Offsets) -> Offsets:
        if self.degree is not None or self.max_nodes <= _CLOSED.nodes + 1:
            return result
        columns = self._columns(problem)
        return where_needed(result.falls_short, _finer, problem, result, columns=columns)

    def mesh(self, problem: Problem, result: Offsets) -> Mesh:
        start, v_max, num_v = problem.start, problem.v_max, problem.num_v
        side = problem.table.side
        dx, dy = displacement.to_plane(result.offset, start, side, v_max)
        rows, unit = displacement.next_rows(num_v), displacement.unit(start, v_max)[None]
        along, across = result.offset
        return Mesh(
            x=start.x[None] + displacement.to_mesh_rows(dx, num_v),
            y=start.y[None] + displacement.to_mesh_rows(dy, num_v),
            regularisation={"degree": result.degree[rows]},
            error=unit * result.error[1:],
            stride=2 / 3 * unit * displacement.speed(along, across),
            distance=unit * jnp.sqrt(along[1:] ** 2 + across[1:] ** 2),
            rows=np.maximum(rows - 1, 0),
            displacement=result.displacement,
        )

    def explicit(self, num_u: int) -> "AngleMarch":
        degree = _TYPICAL_DEGREE if self.degree is None else self.degree
        return AngleMarch(degree, max_nodes=self.max_nodes)

    def _columns(self, problem: Problem) -> Basis:
        return Basis(self.max_nodes | 1, problem.table.closed)


def reference_mesh(problem: Problem) -> Mesh:
    """The first march alone, to measure other results by."""
    method = AngleMarch(max_nodes=_CLOSED.nodes)
    return method.mesh(problem, march(method.scheme(problem)))


@compiled
def _finer(problem: Problem, first: Offsets, *, columns: Basis) -> Offsets:
    if problem.table.closed:
        fine = Resolution(columns.size, rising_degrees(columns.size), _WINDOW.steps)
        second = jax.checkpoint(lambda: march(whole_caustic(problem, fine, columns)))()
    else:
        second = in_windows(problem, _WINDOW, columns)
    return select(second.mean_error < first.mean_error, second, first)
