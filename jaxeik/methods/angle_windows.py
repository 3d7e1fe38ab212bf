"""From the marches at several cut-offs to one shadow: on the whole caustic, or on windows of it."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxeik._jax import epsilon, matmul, real, side_by_side
from jaxeik.methods import displacement
from jaxeik.methods.angle_equations import Equations, Nodal, Resolution, State
from jaxeik.methods.base import Problem, Scheme, march
from jaxeik.numerics.cutoff import HOPELESS, choose, pick
from jaxeik.numerics.spectral import Basis, low_pass
from jaxeik.status import Status

_UNSOUND = 3.0  # the relative error where the march has left the range of its equations
# A finer march is worth its cost above these errors. It helps most where the steps ran out, since
# it has more, and there an index may also steepen with depth; next where the degrees ran out.
_ENOUGH, _ENOUGH_DEGREES, _ENOUGH_STEPS, _ENOUGH_STEPS_IN_MEDIA = 1e-3, 5e-5, 5e-6, 2e-7
_ENOUGH_ROUNDING = 1e4  # rounding units, as amplified by a march
_WIDTHS, _NARROWING = (1.0, 0.75, 0.5, 0.3), 2.5  # of the windows: these, and then ever less
_FADE = 1 / 8  # of a window, over which it fades out towards an end that is not the arc's own
_SHARPNESS = 4  # a window's weight is its error to minus this power


class Offsets(NamedTuple):
    """The scaled displacement on the rows of SIGMA. The first two are at the mesh's columns."""

    offset: Float[Array, "2 rows num_u"]
    error: Float[Array, "rows num_u"]
    displacement: Float[Array, "2 rows columns"]
    degree: Float[Array, " rows"]
    mean_error: Float[Array, ""]  # ranks two answers
    falls_short: Bool[Array, ""]  # whether a finer march is worth its cost


class Motion(NamedTuple):
    """dz / d(sigma^2), with each row from its best cut-off."""

    velocity: tuple[Nodal, Nodal]  # along and across
    error: Float[Array, "rows nodes"]
    degree: Float[Array, " rows"]
    enough: Float[Array, ""]  # the mean error below which a finer march is not worth its cost


def whole_caustic(
    problem: Problem, resolution: Resolution, columns: Basis, degree: Any = None
) -> Scheme:
    """The march that gives a `Offsets` from the best cut-off, or from the given `degree`."""
    scheme = _on_window(problem, resolution, (0.0, 1.0), degree)
    basis = resolution.basis(problem.table.closed)

    def finish(outputs: Any) -> Offsets:
        motion = scheme.finish(outputs)
        offset, error = _integrate(motion.velocity, motion.error)
        weights = basis.interpolation(problem.start.lazutkin).T
        return Offsets(
            offset=matmul(offset, weights),
            error=jnp.sqrt(matmul(error**2, lax.stop_gradient(weights) ** 2)),
            displacement=matmul(offset, real(basis.interpolation(columns.nodes).T)),
            degree=motion.degree,
            mean_error=_mean(error),
            falls_short=(_mean(error) > motion.enough) & (problem.table.status == Status.SUCCESS),
        )

    return scheme._replace(finish=finish)


def in_windows(problem: Problem, resolution: Resolution, columns: Basis) -> Offsets:
    """March windows of many widths along an arc, and blend them by their errors.

    Narrow windows resolve a long arc, and keep a focus or a cusp from spoiling the rest of it.
    Wide ones reach deeper.
    """
    basis, fine = resolution.basis(False), Basis(2 * columns.size - 1, periodic=False)
    starts, widths = _windows(basis.size / columns.size / 2)
    places = (fine.nodes - starts[:, None]) / widths[:, None]
    fades = np.clip(places / _FADE, 0, 1) ** (starts > 0)[:, None]
    fades *= np.clip((1 - places) / _FADE, 0, 1) ** ~np.isclose(starts + widths, 1)[:, None]

    def march_window(number: Array, problem: Problem) -> Motion:
        window = real(starts)[number], real(widths)[number]
        return march(_on_window(problem, resolution, window, None))

    @functools.partial(jax.checkpoint, prevent_cse=False)
    def add_window(blend: tuple[Array, ...], inputs: Any) -> tuple[tuple[Array, ...], None]:
        """Add to the weighted sums; to that of the squared deviations by Welford's formula."""
        motion, place, fade = inputs
        spread = basis.interpolation(place).T
        error = jnp.sqrt(matmul(lax.cummax(motion.error) ** 2, spread**2))
        weight = ((fade[None] / (error + 100 * epsilon())) ** _SHARPNESS)[None]

        velocity = matmul(jnp.stack(motion.velocity), spread)
        total = blend[0] + jnp.finfo(error.dtype).tiny
        square = jnp.sum(lax.stop_gradient(velocity - blend[1] / total) ** 2, 0, keepdims=True)
        square *= total / (total + weight)
        terms = 1, velocity, square, error[None], motion.degree[None, :, None]
        return tuple(a + weight * b for a, b in zip(blend, terms, strict=True)), None

    zero = jnp.zeros((1, displacement.NUM_ROWS, fine.size), problem.v_max.dtype)
    inputs = side_by_side(march_window, len(starts), problem), real(places.clip(0, 1)), real(fades)
    total, *sums = lax.scan(add_window, (zero, zero.repeat(2, 0), zero, zero, zero), inputs)[0]
    velocity, (variance,), (error,), (degree,) = (each / total for each in sums)
    offset, error = _integrate(velocity, error + jnp.sqrt(variance))

    lazutkin = problem.start.lazutkin
    on_mesh = fine.interpolate_locally(offset, lazutkin)
    rougher = fine.interpolate_locally(offset, lazutkin, size=8)
    between = jnp.linalg.norm(lax.stop_gradient(on_mesh - rougher), axis=0)
    return Offsets(
        offset=on_mesh,
        error=fine.interpolate_locally(error, lax.stop_gradient(lazutkin), size=2) + between,
        displacement=matmul(offset, real(fine.local_matrix(columns.nodes).T)),
        degree=jnp.round(degree.mean(axis=1)),
        mean_error=_mean(error),
        falls_short=jnp.array(False),
    )


def _windows(narrowest: float) -> np.ndarray:
    """The starts and the widths, in Lazutkin's coordinate. Neighbours overlap by half or more."""
    widths = list(_WIDTHS)
    while widths[-1] > 1.5 * narrowest:
        widths.append(max(widths[-1] / _NARROWING, narrowest))
    starts = [np.linspace(0, 1 - width, int(np.ceil(2 / width - 1.01))) for width in widths]
    return np.array([(s, w) for some, w in zip(starts, widths, strict=True) for s in some]).T


def _on_window(problem: Problem, resolution: Resolution, window: Any, degree: Any) -> Scheme:
    """The march that gives a `Motion`. A given `degree` is marched after the usual ones."""
    basis, count = resolution.basis(problem.table.closed), len(resolution.degrees)
    matrices: Any = basis.differentiation(resolution.degrees)
    if degree is not None:
        analysis, synthesis, order = map(real, basis.modes(basis.size))
        fixed = matmul(synthesis * low_pass(order, degree)[None], analysis)
        matrices = jnp.concatenate([real(matrices), fixed[None]])
    equations = Equations(problem, basis, window)
    scheme = equations.scheme(matrices, resolution.steps)

    def finish(outputs: Any) -> Motion:
        marches = scheme.finish(outputs)
        best, error = choose(marches.eps[:count], marches.delta[:count])
        state = jax.tree.map(lambda values: pick(values, best), marches)
        degrees = real(resolution.degrees)[best]
        if degree is not None:
            chosen, state = state, jax.tree.map(lambda values: values[-1], marches)
            apart = jnp.hypot(state.eps - chosen.eps, state.delta - chosen.delta)
            error += lax.stop_gradient(apart)
            degrees = jnp.full_like(degrees, degree)
        velocity, sensitivity, sound = equations.velocity(state)
        error = jnp.minimum(error * lax.stop_gradient(sensitivity), _UNSOUND)
        enough = _enough(marches, best[-1], count)
        return Motion(velocity, jnp.where(sound, error, _UNSOUND), degrees, enough)

    return scheme._replace(finish=finish)


def _enough(marches: State, best: Array, count: int) -> Float[Array, ""]:
    """The error that is not worth improving, by what limits it on the last row."""
    row = jnp.concatenate([marches.eps[:count, -1], marches.delta[:count, -1]], axis=1)
    near = lax.dynamic_slice_in_dim(lax.stop_gradient(row), best, 3)
    # The next cut-off steps by another rule, and the one after by the same.
    other_rule, same_rule = jnp.sum((near[1:] - near[:1]) ** 2, axis=1)
    in_steps = _ENOUGH_STEPS if marches.along is None else _ENOUGH_STEPS_IN_MEDIA
    enough = jnp.where(best >= count - 2, _ENOUGH_DEGREES, _ENOUGH)
    enough = jnp.where(same_rule < 0.1 * other_rule, in_steps, enough)
    return real(jnp.maximum(enough, _ENOUGH_ROUNDING * epsilon()))


def _integrate(velocity: Any, error: Array) -> tuple[Array, Array]:
    """The offset and its error. Integrated last, z is smooth across degrees."""
    offset = jnp.stack([matmul(real(displacement.mean_weights()), part) for part in velocity])
    error = matmul(real(displacement.mean_weights(2)), error)
    return offset, error + displacement.row_error(*lax.stop_gradient(velocity))


def _mean(error: Float[Array, "rows nodes"]) -> Float[Array, ""]:
    """The RMS over the shadow, with no node counted past hopeless."""
    weights = real(displacement.SIGMA[:, None] ** 2)
    return jnp.sqrt(jnp.mean(weights * jnp.minimum(error, HOPELESS) ** 2))
