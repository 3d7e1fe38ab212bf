"""`AngleMarch`, the default method."""

import dataclasses
import functools
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike

from jaxeik._jax import real, select, where_needed
from jaxeik.errors import check_count
from jaxeik.methods import chart
from jaxeik.methods.angle_ladders import Answer, climb, climb_in_windows
from jaxeik.methods.base import Mesh, Method, Problem
from jaxeik.methods.ladder import Ladder, rising_degrees
from jaxeik.numerics.spectral import Basis
from jaxeik.status import Status

# Nodes, degrees and steps. A closed curve has more to resolve, and a variable index may steepen.
_ARC = 40, (7, 14, 22, 30, 38)
_LOOP = 48, (7, 16, 28, 38, 46)
_STEPS, _STEPS_IN_MEDIA = 8, 11
_ROUGH = 20, (5, 10, 15, 19), 3
_ROUGH_TOLERANCE = 0.3
_FINE_STEPS = 20
_IN_WINDOWS = 48, (3, 6, 10, 15, 22, 30, 38, 46), _FINE_STEPS
_TYPICAL_DEGREE = 12.0


class AngleMarch(Method):
    """March the complex angle of grad w, which is regular at the caustic and cannot overflow.

    The problem is regularised by dropping the modes above some degree: Chebyshev on an arc,
    Fourier on a closed curve. A ladder of degrees is marched at once, and each depth takes the
    rung that agrees best with its neighbours. If that leaves much error, as on a long arc or
    near a focus, a finer march follows: in windows along an arc, or on more nodes round a curve.

    Args:
        degree: None chooses it. A number up to 40 fixes the cut-off, which is smooth, so that
            `calibrate` can tune it. The ladder then only measures the error.
        max_nodes: the finer march's resolution; 48 turns it off. Static under jit.
    """

    degree: jax.Array | None
    max_nodes: int = eqx.field(static=True)

    bounds: ClassVar[dict[str, float]] = {"degree": float(_ARC[0])}
    can_fold: ClassVar[bool] = False  # its columns keep their order wherever it is accurate

    def __init__(
        self, degree: ArrayLike | None = None, *, max_nodes: int = chart.NUM_COLUMNS
    ) -> None:
        check_count("max_nodes", max_nodes, _LOOP[0], chart.MAX_COLUMNS)
        self.degree = None if degree is None else self._parameter("degree", degree)
        self.max_nodes = int(max_nodes)

    def explicit(self, num_u: int) -> "AngleMarch":
        degree = _TYPICAL_DEGREE if self.degree is None else self.degree
        return AngleMarch(degree, max_nodes=self.max_nodes)

    def march(self, problem: Problem) -> Mesh:
        closed = problem.track.closed
        columns = Basis(self.max_nodes | 1, closed)
        steps = _STEPS if problem.medium.uniform else _STEPS_IN_MEDIA
        answer = climb(
            problem, _ladder(*(_LOOP if closed else _ARC), steps, closed), columns, self.degree
        )
        if self.degree is not None or self.max_nodes <= _LOOP[0] + 1:
            return _mesh(problem, answer)
        needed = (answer.shortfall > answer.enough) & (problem.track.status == Status.SUCCESS)
        if problem.untraced:
            return _mesh(problem, answer)._replace(unfinished=needed)
        if closed:
            fine = _ladder(columns.size, rising_degrees(columns.size), _FINE_STEPS, closed)
            retry = functools.partial(climb, ladder=fine, columns=columns, recompute=True)
        else:
            fine = _ladder(*_IN_WINDOWS, closed)
            retry = functools.partial(climb_in_windows, ladder=fine, columns=columns)
        second = where_needed(needed, retry, problem, answer)
        return _mesh(problem, select(second.shortfall < answer.shortfall, second, answer))


def rough_march(problem: Problem) -> Mesh:
    """Two or three digits at a small part of the cost, with an error estimate to match."""
    ladder = _ladder(*_ROUGH, problem.track.closed)
    answer = climb(problem, ladder, ladder.basis)
    return _mesh(dataclasses.replace(problem, tolerance=_ROUGH_TOLERANCE), answer)


@functools.lru_cache(maxsize=16)
def _ladder(size: int, degrees: tuple[float, ...], num_steps: int, closed: bool) -> Ladder:
    return Ladder(Basis(size | closed, closed), degrees, num_steps)


def _mesh(problem: Problem, answer: Answer) -> Mesh:
    start, v_max, num_v = problem.start, problem.v_max, problem.num_v
    dx, dy = chart.to_plane(answer.local, start, problem.track.side, v_max)
    rows = chart.next_rows(num_v)
    error = answer.error * chart.unit(start, v_max)[None]
    along, across = lax.stop_gradient(answer.local)
    trusted = answer.error <= problem.tolerance * jnp.sqrt(along**2 + across**2)
    return Mesh(
        x=start.x[None] + chart.to_mesh_rows(dx, num_v),
        y=start.y[None] + chart.to_mesh_rows(dy, num_v),
        error=error[rows] * real(chart.mesh_sigma(num_v)[:, None] ** 2),
        trusted=trusted[rows],
        chart=answer.chart,
        regularisation={"degree": answer.degree[rows]},
        status=jnp.int32(Status.SUCCESS),
    )
