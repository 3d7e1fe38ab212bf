"""From a method's mesh to what can be believed: the total error, `valid` and `status`."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxeik.methods.base import Mesh, Problem
from jaxeik.status import Status, first_failure

# Points pin a curve's shadow down far less well than a formula does, so the fit's uncertainty
# has a tolerance of its own: this fraction of the distance from the caustic.
FIT_TOLERANCE = 0.5
_MAX_TURN_PER_COLUMN = 0.5  # radians; across more, differences cannot show a fold


class Scatter(NamedTuple):
    """How far the meshes of other plausible fits lie from the best fit's, node by node."""

    position: jax.Array
    displacement: jax.Array  # the same for the offset from the caustic


class Verdict(NamedTuple):
    error: jax.Array
    valid: jax.Array
    status: jax.Array


def scatter(meshes: Mesh, sound: jax.Array) -> Scatter:
    """RMS distances from the first of these stacked meshes to the `sound` ones among the rest."""
    dx, dy = meshes.x[1:] - meshes.x[:1], meshes.y[1:] - meshes.y[:1]

    def rms(dx: jax.Array, dy: jax.Array) -> jax.Array:
        return jnp.sqrt(jnp.mean(dx**2 + dy**2, axis=0, where=sound[1:, None, None]))

    return Scatter(rms(dx, dy), rms(dx - dx[:, :1], dy - dy[:, :1]))


def judge(problem: Problem, mesh: Mesh, fit: Scatter | None) -> Verdict:
    """A node is valid if it, and every node between it and the caustic, passes every check."""
    problem, mesh, fit = lax.stop_gradient((problem, mesh, fit))
    track = problem.track
    distance = jnp.sqrt((mesh.x - mesh.x[:1]) ** 2 + (mesh.y - mesh.y[:1]) ** 2)
    error = mesh.error + track.position_error + track.angle_error * distance
    trusted = mesh.trusted & ~_folded(problem, mesh, track.position_error)
    if fit is not None:
        error += fit.position
        trusted &= fit.displacement <= FIT_TOLERANCE * distance
    inside = problem.medium.contains(mesh.x, mesh.y)

    row = np.arange(problem.num_v, dtype=np.int32)[:, None]
    num_valid = jnp.min(jnp.where((trusted & inside) | (row == 0), problem.num_v, row), axis=0)
    left_medium = jnp.any(~inside & (row == num_valid[None]))
    status = first_failure(
        (mesh.status != Status.SUCCESS, mesh.status),
        (left_medium, Status.LEFT_MEDIUM),
        (jnp.mean(num_valid == problem.num_v) < 0.5, Status.ACCURACY_LOST),
    )
    return Verdict(error, row < num_valid[None], status)


def _folded(problem: Problem, mesh: Mesh, blur: jax.Array) -> jax.Array:
    """The nodes whose cell, towards the row before and the next column, is turned over."""
    x, y, start = mesh.x, mesh.y, problem.start
    along_x, along_y = jnp.diff(x[1:] + x[:-1], axis=1), jnp.diff(y[1:] + y[:-1], axis=1)
    down_x, down_y = jnp.diff(x[:, 1:] + x[:, :-1], axis=0), jnp.diff(y[:, 1:] + y[:, :-1], axis=0)
    area = problem.track.side * (along_x * down_y - along_y * down_x)
    rounding = 4 * blur * (abs(along_x) + abs(along_y) + abs(down_x) + abs(down_y))
    turn = jnp.maximum(start.curvature[1:], start.curvature[:-1]) * jnp.diff(start.u)
    turned = (area < -rounding) & (turn < _MAX_TURN_PER_COLUMN)[None]
    return jnp.pad(turned, ((1, 0), (1, 0))) | jnp.pad(turned, ((1, 0), (0, 1)))
