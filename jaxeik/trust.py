"""From a method's mesh to what can be believed: the total error, `valid` and `status`."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxeik._jax import real
from jaxeik.caustic.table import CurveTable
from jaxeik.methods.base import Mesh, Problem
from jaxeik.status import Status, first_failure

# Points pin a curve's shadow down far less well than a formula does, so the fit's uncertainty
# has a tolerance of its own: this fraction of the distance from the caustic.
FIT_TOLERANCE = 0.3
SCATTER_SHAPE = 16, 101  # the mesh on which fits are compared, whatever the size of the result
_TAME = 0.05  # the relative error past which a rival's march has broken down
_UNSEEN = 1e-6  # of the distance: the fit's rounding ripples, which a rough march does not see
_MARGIN = 1.25  # the true curve belongs to none of the fitted families
_FAR = 2.5  # times the RMS distance of the tame rivals
_MAX_TURN_PER_COLUMN = 0.5  # radians; across more, differences cannot show a fold


class Scatter(NamedTuple):
    """How far the meshes of other plausible fits lie from the best fit's, node by node."""

    position: jax.Array
    displacement: jax.Array  # the same for the offset from the caustic


class Verdict(NamedTuple):
    error: jax.Array
    valid: jax.Array
    status: jax.Array


def scatter(meshes: Mesh, tracks: CurveTable, shape: tuple[int, int]) -> Scatter:
    """RMS distances from the first of these stacked meshes to the rest, on a mesh of `shape`."""
    z = lax.complex(meshes.x, meshes.y)
    offset = z - z[:, :1]
    distance = jnp.abs(offset[:1])
    sound = (tracks.status[1:] == Status.SUCCESS)[:, None, None]
    # A ripple too small for the points to show can put a focus in a rival's shadow. Past that
    # the rival has no mesh to compare, and counts as a far one of the others.
    tame = sound & (meshes.error[1:] <= _TAME * distance + 2 * meshes.error[:1])

    def rms(gap: jax.Array) -> jax.Array:
        square = gap.real**2 + gap.imag**2
        count = tame.sum(axis=0, keepdims=True, dtype=square.dtype)
        total = jnp.sum(square, axis=0, where=tame, keepdims=True)
        ceiling = jnp.where(count > 0, _FAR**2 * total / jnp.maximum(count, 1), distance**2)
        wild = jnp.where(sound, jnp.fmin(square, ceiling), ceiling)
        return jnp.sqrt(jnp.mean(jnp.where(tame, square, wild), axis=0))

    # The fits differ in length, so equal columns are not at equal u. Either reading counts.
    gap, columns = z[1:] - z[:1], real(np.arange(z.shape[2]))[None, None]
    lag = (tracks.length[1:] / tracks.length[0] - 1)[:, None, None] * columns
    position = jnp.maximum(rms(gap), rms(gap - lag * jnp.asarray(jnp.gradient(z[:1], axis=2))))
    # If the best fit's own rough march has broken down, all that is known is the shadow's depth.
    position = jnp.minimum(position, position[:1] + jnp.abs(offset[1:]).mean(axis=0))
    coarse = _MARGIN * position + _UNSEEN * distance[0], rms(offset[1:] - offset[:1])
    return Scatter(*(_resample(_resample(a, shape[0], 2 / 3).T, shape[1], 1).T for a in coarse))


def _resample(values: jax.Array, count: int, power: float) -> jax.Array:
    """From even rows to `count` even rows, linearly in this power of the coordinate."""
    old, new = (np.linspace(0, 1, size) ** power for size in (len(values), count))
    place = np.interp(new, old, np.arange(len(old)))
    below = np.minimum(place.astype(np.int32), len(old) - 2)
    share = real(place - below)[:, None]
    return (1 - share) * values[below] + share * values[below + 1]


def judge(problem: Problem, mesh: Mesh, fit: Scatter | None, can_fold: bool) -> Verdict:
    """A node is valid if it, and every node between it and the caustic, passes every check."""
    problem, mesh, fit = lax.stop_gradient((problem, mesh, fit))
    track = problem.track
    distance = jnp.sqrt((mesh.x - mesh.x[:1]) ** 2 + (mesh.y - mesh.y[:1]) ** 2)
    error = mesh.error + track.position_error + track.angle_error * distance
    trusted = mesh.trusted
    if fit is not None:
        error += fit.position
        trusted &= fit.displacement <= FIT_TOLERANCE * distance

    sound = _first_row(~trusted[1:])
    if can_fold:
        unfolded = _first_row(_folded(problem, mesh, track.position_error))
        beside = jnp.append(unfolded[:1], unfolded), jnp.append(unfolded, unfolded[-1:])
        sound = jnp.minimum(sound, jnp.minimum(*beside))
    num_valid, left_medium = sound, jnp.array(False)
    if not problem.medium.uniform:
        inside = _first_row(~problem.medium.contains(mesh.x[1:], mesh.y[1:]))
        num_valid = jnp.minimum(sound, inside)
        left_medium = jnp.any((inside <= sound) & (inside < problem.num_v))
    status = first_failure(
        (mesh.status != Status.SUCCESS, mesh.status),
        (left_medium, Status.LEFT_MEDIUM),
        (jnp.mean(num_valid == problem.num_v) < 0.5, Status.ACCURACY_LOST),
    )
    return Verdict(error, real(np.arange(problem.num_v))[:, None] < num_valid[None], status)


def _first_row(failed: jax.Array) -> jax.Array:
    """Each column's first failure, or else the number of rows. `failed` starts at row 1."""
    rows = real(np.arange(1, len(failed) + 1))[:, None]
    return jnp.min(jnp.where(failed, rows, len(failed) + 1), axis=0)


def _folded(problem: Problem, mesh: Mesh, blur: jax.Array) -> jax.Array:
    """The cells that are turned over, by the cross product of their diagonals."""
    start = problem.start
    (falling_x, rising_x), (falling_y, rising_y) = (
        (a[1:, 1:] - a[:-1, :-1], a[1:, :-1] - a[:-1, 1:]) for a in (mesh.x, mesh.y)
    )
    area = problem.track.side * (falling_x * rising_y - falling_y * rising_x)
    rounding = 4 * blur * (abs(falling_x) + abs(falling_y) + abs(rising_x) + abs(rising_y))
    turn = jnp.maximum(start.curvature[1:], start.curvature[:-1]) * jnp.diff(start.u)
    return (area < -rounding) & (turn < _MAX_TURN_PER_COLUMN)[None]
