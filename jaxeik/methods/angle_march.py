"""`AngleMarch`, the default method."""

import dataclasses
import functools
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike

from jaxeik.errors import check_count
from jaxeik.methods import chart
from jaxeik.methods.angle_equations import Equations
from jaxeik.methods.base import Mesh, Method, Problem
from jaxeik.methods.ladder import Ladder, choose, limited_by_steps, pick, rising_degrees
from jaxeik.numerics.spectral import Basis, low_pass
from jaxeik.numerics.transforms import einsum, epsilon, matmul, real, select, where_needed
from jaxeik.status import Status

_ROUGH_TOLERANCE = 0.3
_HOPELESS = 0.05  # an error past which a node counts no further in ranking two answers

_USUAL = 48, (7, 14, 22, 30, 38, 46), 10  # nodes, degrees, steps
_ROUGH = 20, (5, 10, 15, 19), 3
_FINE_STEPS = 24
_MAX_NODES = 1025
_TYPICAL_DEGREE = 12.0
_UNSOUND = 3.0  # the error where the march has left the range of its equations


class AngleMarch(Method):
    """March the complex angle of grad w, which is regular at the caustic and cannot overflow.

    The problem is regularised by dropping the modes above some degree: Chebyshev on an arc,
    Fourier on a closed curve. A ladder of degrees is marched at once, and each depth takes the
    rung that agrees best with its neighbours. If that leaves much error, as on a long arc or
    near a focus, a longer ladder on `max_nodes` nodes is marched too.

    Args:
        degree: None chooses it. A number up to 48 fixes the cut-off, which is smooth, so that
            `calibrate` can tune it. The ladder then only measures the error.
        max_nodes: raise it for an arc of more than about five turns. Static under jit.
    """

    degree: jax.Array | None
    max_nodes: int = eqx.field(static=True)

    bounds: ClassVar[dict[str, float]] = {"degree": float(_USUAL[0])}

    def __init__(
        self, degree: ArrayLike | None = None, *, max_nodes: int = chart.NUM_COLUMNS
    ) -> None:
        check_count("max_nodes", max_nodes, _USUAL[0], _MAX_NODES)
        self.degree = self._parameter("degree", degree)
        self.max_nodes = int(max_nodes)

    def explicit(self, num_u: int) -> "AngleMarch":
        degree = _TYPICAL_DEGREE if self.degree is None else self.degree
        return AngleMarch(degree, max_nodes=self.max_nodes)

    def march(self, problem: Problem) -> Mesh:
        closed = problem.track.closed
        fine = _fine_ladder(self.max_nodes | 1, closed)
        answer = _climb(problem, _ladder(*_USUAL, closed), fine.basis, self.degree)
        if self.degree is not None or self.max_nodes <= _USUAL[0] + 1:
            return _mesh(problem, answer)
        needed = (answer.shortfall > answer.enough) & (problem.track.status == Status.SUCCESS)
        if problem.hasty:
            return _mesh(problem, answer)._replace(unfinished=needed)
        retry = functools.partial(_climb, ladder=fine, columns=fine.basis, recompute=True)
        second = where_needed(needed, retry, problem, answer)
        return _mesh(problem, select(second.shortfall < answer.shortfall, second, answer))


def rough_march(problem: Problem) -> Mesh:
    """Two or three digits at a small part of the cost, with an error estimate to match."""
    ladder = _ladder(*_ROUGH, problem.track.closed)
    answer = _climb(problem, ladder, ladder.basis)
    return _mesh(dataclasses.replace(problem, tolerance=_ROUGH_TOLERANCE), answer)


class _Answer(NamedTuple):
    """On the chart's rows. `local` and `error` are at the mesh's columns."""

    local: jax.Array
    error: jax.Array
    chart: jax.Array
    degree: jax.Array
    shortfall: jax.Array  # one number that ranks answers: the RMS error, capped node by node
    enough: jax.Array  # the shortfall below which a finer ladder is not worth its cost


@functools.lru_cache(maxsize=16)
def _ladder(size: int, degrees: tuple[float, ...], num_steps: int, closed: bool) -> Ladder:
    return Ladder(Basis(size | closed, closed), degrees, num_steps)


def _fine_ladder(size: int, closed: bool) -> Ladder:
    return _ladder(size, rising_degrees(size), _FINE_STEPS, closed)


def _climb(
    problem: Problem, ladder: Ladder, columns: Basis, degree: Any = None, recompute: bool = False
) -> _Answer:
    """March a ladder and keep its best rung, or the given degree. The chart is on `columns`."""
    matrices = real(ladder.differentiation)
    if degree is not None:
        analysis, synthesis, order = map(real, ladder.basis.modes(ladder.basis.size))
        fixed = matmul(synthesis * low_pass(order, degree)[None], analysis)
        matrices, ladder = jnp.concatenate([matrices, fixed.T[None]]), ladder.with_spare_rung()
    equations = Equations(problem, ladder)
    rungs = equations.march(matrices, recompute)
    best, error = choose(rungs[0] if degree is None else rungs[0][:-1])
    if degree is None:
        states, degrees = [pick(values, best) for values in rungs], real(ladder.degrees)[best]
    else:
        states, degrees = [values[-1] for values in rungs], jnp.full(chart.NUM_ROWS, degree)
        error += jnp.linalg.norm(lax.stop_gradient(states[0] - pick(rungs[0], best)), axis=1)

    # Integrated last, the position stays smooth where the choice of rung changes.
    velocity, sensitivity, sound = equations.velocity(*states)
    values = einsum("wr,rcn->cwn", real(chart.mean_weights()), velocity)
    frozen, sensitivity = lax.stop_gradient((values, sensitivity))
    error = jnp.where(sound, jnp.minimum(error * sensitivity, _UNSOUND), _UNSOUND)
    error = matmul(real(chart.mean_weights(2)), error) + chart.row_error(frozen)

    # More steps or more degrees help if those ran out. Against noise they do little.
    enough = jnp.where(best[-1] >= len(rungs[0]) - 2, 3e-5, 2e-3)
    enough = jnp.where(limited_by_steps(rungs[0][:, -1], best[-1]), 5e-7, enough)

    weights = ladder.basis.interpolation(problem.start.progress).T
    depth = real(chart.SIGMA[:, None] ** 2)
    return _Answer(
        local=matmul(values, weights),
        error=jnp.sqrt(matmul(error**2, lax.stop_gradient(weights) ** 2)),
        chart=matmul(values, real(ladder.basis.interpolation(columns.nodes).T)),
        degree=degrees,
        shortfall=jnp.sqrt(jnp.mean(depth * jnp.minimum(error, _HOPELESS) ** 2)),
        enough=jnp.maximum(enough, 20 * epsilon() ** 0.5).astype(error.dtype),
    )


def _mesh(problem: Problem, answer: _Answer) -> Mesh:
    start, v_max, num_v = problem.start, problem.v_max, problem.num_v
    dx, dy = chart.to_plane(answer.local, start, problem.track.side, v_max)
    rows = chart.next_rows(num_v)
    error = answer.error * chart.unit(start, v_max)[None]
    trusted = answer.error <= problem.tolerance * jnp.linalg.norm(
        lax.stop_gradient(answer.local), axis=0
    )
    return Mesh(
        x=start.x[None] + chart.to_mesh_rows(dx, num_v),
        y=start.y[None] + chart.to_mesh_rows(dy, num_v),
        error=error[rows] * real(chart.mesh_sigma(num_v)[:, None] ** 2),
        trusted=trusted[rows],
        chart=answer.chart,
        regularisation={"degree": answer.degree[rows]},
        status=jnp.int32(Status.SUCCESS),
    )
